"""Results as tables in the terminal, and text for an output that lacks some characters."""

import codecs
import io
import unicodedata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    import pandas as pd

    from dcenv.api.experiments import Results
    from dcenv.api.size import Sizing

_SUMMARY = {
    "planned_cost": ("planned\ncost", "{:,.1f}"),
    "total_cost": ("total\ncost", "{:,.1f}"),
    "carbon_kg": ("carbon\nkg", "{:,.0f}"),
    "violation_power": ("power\nviol.", "{:.3f}"),
    "violation_training": ("train.\nviol.", "{:.3f}"),
    "violation_inference": ("infer.\nviol.", "{:.3f}"),
    "worst_rate": ("worst\nconstr.", "{:.3f}"),
    "slo_miss_share": ("SLO\nmisses", "{:.3f}"),
}
_OF_CALLS = {"violation_call": ("calls\nfailed", "{:.3f}"), "calls": ("of\ncalls", "{:,.0f}")}
_OF_JOBS = {
    "job_wait_s": ("mean\nwait, s", "{:,.0f}"),
    "job_pauses": ("pauses\na day", "{:,.1f}"),
    "late_gpu_hours": ("late GPU-\nhours a day", "{:,.1f}"),
}
_COMPARED = {name: _SUMMARY[name][0] for name in ("total_cost", "carbon_kg")}


def print_table(title: str, frame: "pd.DataFrame", formats: dict[str, tuple[str, str]] | None = None) -> None:
    """`formats` gives a numeric column its heading and its format."""
    formats = formats or {}
    table = Table(title=Text(title, "bold"), title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False)
    table.collapse_padding = True
    for name in frame.columns:
        if name in formats:
            table.add_column(formats[name][0], justify="right", no_wrap=True)
        else:
            heading = Text(name.replace(".", ".\n"))  # a path is long, and holds users' names
            table.add_column(heading, overflow="fold", no_wrap=name == frame.columns[0])

    def cell(name: str, value: Any) -> Text:
        if value is None or value != value:
            return Text("-")
        return Text(formats[name][1].format(value) if name in formats else str(value))

    for row in frame.to_dict("records"):
        table.add_row(*(cell(name, value) for name, value in row.items()))
    console = Console()
    Console(width=console.width if console.is_terminal else 140).print(table)


def print_results(results: "Results", out: str) -> None:
    """Print the summary and where the report is. Exit with 1 if a policy failed."""
    from dcenv.evaluation.verdicts import VERDICT_WORDS, hides_a_constraint
    from dcenv.report.wording import WIDE_MARGIN, has_a_wide_margin, setting, tuning, without_false_settings

    run, summary = results.run, results.summary
    epsilon = "" if "epsilon" in run["groups"] else f", epsilon {run['settings']['epsilon']:g}"
    days = " to ".join(map(str, dict.fromkeys([summary["days"].min(), summary["days"].max()])))
    title = f"{run['scenario']['title']}: daily means over {days} test days{epsilon}"
    shown = summary[["policy", *run["groups"], *_SUMMARY]]
    print_table(title, shown.assign(verdict=summary["verdict"].map(VERDICT_WORDS)), _SUMMARY)
    _print_calls_and_jobs(results)
    if "differences" in results.tables:
        first = ", ".join(f"{name} = {setting(summary[name].iloc[0])}" for name in run["groups"])
        changes = results.tables["differences"]
        _print_differences(f"Change a day from {first}", changes, ["policy", *run["groups"]], "+")
    if baseline := run["options"]["baseline"]:
        _print_savings(results, baseline)
    if modelled := run["scenario"]["modelled"]:
        print(f"Modelled, not measured: {', '.join(modelled)}.")
    for policy in summary.loc[summary["power_judged"] < 1, "policy"].unique():
        why = "replans" if run["policies"][policy]["intraday"] else "buys other power than it declares"
        print(f"{policy} {why}, so its power rate is not judged and its planned cost does not compare.")
    for row in filter(hides_a_constraint, summary.to_dict("records")):
        under = "".join(f", {name} {row[name]}" for name in run["groups"])
        print(
            f"{row['policy']}{under}: {row['worst_constraint']} is violated on {row['worst_rate']:.0%} of"
            f" days, too often for chance among {row['constraints']:,} constraints."
        )
    tuned = without_false_settings(summary, run)
    for row in tuned.drop_duplicates(["policy", *({"headroom", "target"} & set(tuned))]).to_dict("records"):
        if chosen := tuning(row):
            print(f"{row['policy']} ran with {chosen}." + f" {WIDE_MARGIN}" * has_a_wide_margin(row))
    if "breaking_points" in results.tables:
        points = results.tables["breaking_points"]
        print_table(
            "Breaking points", points[["policy", "shock", "breaking_point", "constraint", "searched_to"]]
        )
    if "uncovered" in results.days:
        for policy, share in results.days.groupby("policy", sort=False)["uncovered"].mean().items():
            if share > 0:
                print(f"{policy}: on {share:.0%} of days the fleet could not cover all that it planned for.")
    name_report(out, run)


def _print_calls_and_jobs(results: "Results") -> None:
    """They have a table of their own, as the summary already fills a terminal's width."""
    run, summary = results.run, results.summary
    has_jobs = results.fleet.spec.has_jobs
    parts = {"calls": _OF_CALLS} if summary["calls"].any() else {}
    parts |= {"whole jobs": _OF_JOBS} if has_jobs else {}
    if not (formats := {name: one for part in parts.values() for name, one in part.items()}):
        return
    shown = summary.assign(calls=summary["calls"] * summary["days"])
    fluid = [
        label for label in summary["policy"].unique() if has_jobs and run["policies"][label]["fluid_jobs"]
    ]
    shown.loc[shown["policy"].isin(fluid), ["job_wait_s", "job_pauses"]] = float("nan")
    print_table(" and ".join(parts).capitalize(), shown[["policy", *run["groups"], *formats]], formats)
    for label in fluid:
        print(f"{label} runs the jobs as a fluid, which never waits for room or restarts.")


def print_sizing(sizing: "Sizing", out: str) -> None:
    """Print each policy's value, its sentences, and where the report is. Exit with 1 if a policy failed."""
    from dcenv.evaluation.verdicts import VERDICT_WORDS

    run, found = sizing.run, sizing.size
    formats = {"value": ("value", "{:,.10g}")} | _SUMMARY | {"call_loss": _OF_CALLS["violation_call"]}
    formats["late_gpu_hours"] = _OF_JOBS["late_gpu_hours"]
    columns = ["policy", "value", "binding", "total_cost", "late_gpu_hours"]
    columns += [
        "violation_training",
        "violation_inference",
        *["call_loss"] * bool(run["size"]["later"]["calls"]),
    ]
    shown = found.astype({"value": float})[columns].assign(verdict=found["judged_verdict"].map(VERDICT_WORDS))
    title = f"{run['scenario']['title']}: {run['size']['path']}, and daily means on the later days"
    print_table(title, shown, formats)
    for lines in sizing.sentences.values():
        print(*lines, sep="\n  ", end="\n\n")
    if modelled := run["scenario"]["modelled"]:
        print(f"Modelled, not measured: {', '.join(modelled)}.")
    name_report(out, run)


def _print_savings(results: "Results", baseline: str) -> None:
    from dcenv.evaluation.summary import paired_differences

    groups = results.run["groups"]
    pairs = paired_differences(results.days, groups, list(_COMPARED))
    pairs = pairs[pairs["baseline"] == baseline]
    saved = pairs.assign(
        difference=-pairs["difference"],
        difference_low=-pairs["difference_high"],
        difference_high=-pairs["difference_low"],
        percent=-pairs["percent"],
    )
    _print_differences(f"Saved a day against {baseline}; below 0 is a loss", saved, ["policy", *groups], "")


def _print_differences(title: str, pairs: "pd.DataFrame", keys: list[str], sign: str) -> None:
    """A row for each value of `keys`, with each of the compared metrics, its interval and its percent."""
    import pandas as pd

    from dcenv.evaluation.summary import split

    rows = []
    formats: dict[str, tuple[str, str]] = {}
    for key, part in split(pairs[pairs["metric"].isin(_COMPARED)], keys):
        for pair in part.to_dict("records"):
            metric, figure = pair["metric"], f"{{:{sign}z,.1f}}"
            ends = pair["difference_low"], pair["difference_high"]
            key |= {
                metric: pair["difference"],
                f"{metric} interval": None if pd.isna(ends[0]) else " to ".join(map(figure.format, ends)),
                f"{metric} percent": pair["percent"],
            }
            formats |= {
                metric: (_COMPARED[metric], figure),
                f"{metric} interval": ("95%\ninterval", "{}"),
                f"{metric} percent": ("", f"{figure}%"),
            }
        rows.append(key)
    if rows:
        print_table(title, pd.DataFrame(rows), formats)


def name_report(out: str, run: dict[str, Any]) -> None:
    """A command's last line. It exits with 1 if a policy failed."""
    print(f"Report: {(Path(out) / 'report.html').resolve()}")
    if run["failures"]:
        raise typer.Exit(1)


def print_plan(tables: "dict[str, pd.DataFrame]", out: str) -> None:
    facts = tables["energy"].attrs
    planned, committed = (
        f"{facts[name]:,.2f} {facts['currency']}".strip() for name in ("planned_cost", "committed_cost")
    )
    hours = f"from {facts['starts']} to {facts['ends']} UTC"
    print(f"{facts['scenario']}: {facts['policy']} plans {facts['day']}, {hours}.")
    print(f"It buys {facts['committed_kwh']:,.0f} kWh a day ahead, for {committed}.")
    if sites := facts["realtime_sites"]:
        print(
            f"Nothing is bought ahead at {', '.join(sites)}, where the price is a forecast of the real one."
        )
    print(
        f"Its planned cost is {planned}: the grid energy that it is ready to draw, with the carbon priced in."
    )
    print("Neither is the expected bill, which follows what is really drawn. `dcenv compare` measures that.")
    if not facts["currency"]:
        print("Amounts are in the currency of the prices. Set `currency` in the scenario to name it.")
    if "gap" in facts:
        print(f"The plan is within {facts['gap']:.2%} of its program's lower bound.")
    if facts.get("uncovered"):
        print("The fleet cannot cover all that the policy planned for. The plan covers as much as it can.")
    print(f"Plan files: {Path(out).resolve()}")
    if "state" in facts:
        print(f"Plan the next day with --state {facts['state']}")


_SIGNS = {"×": "x", "−": "-", "–": "-", "…": "...", "≤": "<=", "≥": ">=", "→": "->", "±": "+/-", "€": "EUR"}


def _spelled(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith("GREEK SMALL LETTER "):
        return name.split()[3].lower()
    return _SIGNS.get(character, character.encode("ascii", "backslashreplace").decode())


def _spell_out(error: Any) -> tuple[str, int]:
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


def spell_out_on(*streams: object) -> None:
    """Make these streams write a character that they cannot encode as its name or its escape."""
    codecs.register_error("dcenv-spell-out", _spell_out)
    for stream in streams:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="dcenv-spell-out")
