"""Writes the reference's tables from the source, and the README's figures from the manual.

`make docs` runs it through cog.
"""

import dataclasses
import inspect
import json
import re
import textwrap
from functools import cache, partial, wraps
from pathlib import Path
from typing import get_args

import pandas as pd
import typer
from pydantic import BaseModel

import dcenv
from dcenv.benchmarking import suite as suite_of
from dcenv.benchmarking.ranking import ranking, scored
from dcenv.benchmarking.runs import read_runs
from dcenv.benchmarking.savings import score_tables, score_terms
from dcenv.cli import app
from dcenv.cli.flags import choices
from dcenv.envs.v1 import day_ahead, intraday
from dcenv.importing.options import GROUPS as IMPORT_GROUPS
from dcenv.importing.regions.atlas import read_atlas
from dcenv.model.metrics import COLUMNS
from dcenv.model.options import GROUPS
from dcenv.model.schema import KINDS
from dcenv.model.settings import flag
from dcenv.model.spec import Spec
from dcenv.report.standings import Standings
from policies import scheduling
from policies.uncertainty import sets

_KINDS = {"synthetic": ["paper", "drift", "operator"], "measured workloads": ["four-grids", "burstgpt"]}
_OWNERS = {"sites": "<site>", "training": "<class>", "inference": "<service>", "": "<series>:<label>"}


def _table(header, rows):
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(row)} |")
    print()


def _value(default):
    return "" if default in (None, "", (), {}) else f"`{json.dumps(default, default=str)}`"


def _among(values):
    return f" One of {', '.join(f'`{value}`' for value in values)}." if values else ""


def commands():
    def usage(name, command):
        arguments = [one.name.upper() for one in command.params if one.param_type_name == "argument"]
        return f"`{' '.join(['dcenv', name, *arguments])}`"

    found = typer.main.get_command(app).commands
    _table(["command", "does"], [(usage(name, one), one.help.splitlines()[0]) for name, one in found.items()])


def options():
    for title, group in GROUPS.items():
        rows = [
            (
                f"`{flag(one.name)}`" if one.name != "progress" else "`progress=`",
                _value(one.default),
                one.metadata["help"] + _among(one.metadata["choices"]),
                "yes" * bool(one.metadata["sweep"]),
            )
            for one in dataclasses.fields(group)
        ]
        _table([title.lower(), "default", "meaning", "varies"], rows)


def _fields(model, spell):
    return [
        (
            f"`{spell(name)}`",
            "required" if field.is_required() else _value(field.default),
            (field.description or "") + _among(choices(field.annotation)),
        )
        for name, field in model.model_fields.items()
        if not _nested(field.annotation)
    ]


def _nested(kind):
    if inspect.isclass(kind) and issubclass(kind, BaseModel):
        return kind
    return next(filter(None, map(_nested, get_args(kind))), None)


def keys(model=Spec, path=()):
    _table([f"`{'.'.join(path)}`" if path else "top level", "default", "meaning"], _fields(model, str))
    for name, field in model.model_fields.items():
        if inner := _nested(field.annotation):
            keys(inner, (*path, name, *["NAME"] * (field.default == {})))


def import_options():
    for title, group in IMPORT_GROUPS.items():
        _table([title.lower(), "default", "meaning"], _fields(group, flag))


def regions():
    rows = [
        (
            *(f"`{one.zone}`", one.name, one.market, one.currency, one.weather_at),
            f"{one.start:%Y-%m-%d %H:%M} to {one.end:%Y-%m-%d %H:%M}",
            one.caveat + f" No prices for {' and '.join(map(str, one.missing))}." * bool(one.missing),
        )
        for one in read_atlas().regions.values()
    ]
    _table(["zone", "region", "market", "prices in", "weather of", "hours, in UTC", "what to know"], rows)
    print(*(f"- {source.credit}" for source in read_atlas().sources.values()), "", sep="\n")


def exchange_rates():
    rates = {code: years for code, years in read_atlas().per_euro.items() if code != "EUR"}
    rows = [(str(year), *(f"{years[year]:g}" for years in rates.values())) for year in rates["USD"]]
    _table(["a euro, in", *rates], rows)


def series():
    words = {True: "yes", False: "no"}
    rows = [
        (f"`{kind}:{_OWNERS[one.of]}`", one.unit, one.meaning, words[one.known_ahead], words[one.required])
        for kind, one in KINDS.items()
    ]
    _table(["column", "unit", "meaning", "known when planning", "required"], rows)


def metrics():
    rows = [(f"`{name}`", one.unit, one.meaning, "yes" * bool(one.interval)) for name, one in COLUMNS.items()]
    _table(["column", "unit", "meaning", "interval"], rows)


def policies():
    rows = [
        (f"`{name}`", text, ", ".join(f"`{one}`" for one in settings.split(", ") if one))
        for name, text, settings in dcenv.list_policies().itertuples(index=False)
    ]
    _table(["policy", "does", "settings and their defaults"], rows)


def environment(name):
    text = inspect.getdoc(getattr(day_ahead, name, None) or getattr(intraday, name))
    print(f"\n{text}\n".replace("## Arguments", "## Further arguments").replace("\n## ", "\n### "))


def suite(version=1):
    chosen = suite_of.SUITES[version]
    shared = chosen.options["paper"]
    fixed = f"ε = {shared['epsilon']}, seed {shared['seed']} and the {shared['engine']} engine"
    print(f"\nVersion {version} has {fixed}.")
    rows = [
        (f"`{name}`", str(one["test_days"]), f"one in {one['test_every']}" if "test_every" in one else "all")
        for name, one in chosen.options.items()
    ]
    _table(["scenario", "last days held out", "of which are tested"], rows)


def scores():
    shipped = suite_of.Scores.read()
    summary = scored(
        shipped.summary, shipped.costs, shipped.costs[shipped.costs["policy"] == suite_of.YARDSTICK]
    )
    marks = summary["service_verdict"].map({"kept": "", "borderline": " ≈", "broke": " ✕"})
    cells = summary.assign(cell=summary["regret"].map("{:.0%}".format) + marks).set_index(
        ["policy", "scenario"]
    )["cell"]
    regret = summary.set_index(["policy", "scenario"])["regret"]
    rows = [
        (
            "" if pd.isna(row.rank) else str(row.rank),
            f"`{row.policy}`",
            f"{row.regret:.0%} ± {100 * (row.regret_high - row.regret):.0f}",
            *(f"{regret[row.policy][names].mean():.0%}" for names in _KINDS.values()),
            *(cells[row.policy, name] for name in suite_of.OPTIONS),
        )
        for row in ranking(summary).itertuples()
    ]
    _table(["rank", "policy", "mean regret", *_KINDS, *suite_of.OPTIONS], rows)


def suite_2_entries():
    """The names that stand for a policy with settings."""
    rows = [
        (f"`{label}`", f"`{policy}`", ", ".join(f"`{key}={value}`" for key, value in settings.items()))
        for label, (policy, settings) in suite_of.SUITES[2].entries.items()
        if settings
    ]
    _table(["name", "runs", "with"], rows)


@cache
def _standings():
    second = suite_of.SUITES[2]
    runs = read_runs(second)
    first = {run.scenario: run.outline for run in runs}
    for run in runs:
        if not suite_of.alike(run.outline, first[run.scenario]):
            raise ValueError(f"The scores of {run.scenario} come from two versions of it. Score them again.")
    names = [name for name in second.options if name in first]
    return Standings(run=score_terms(second, names), **score_tables(second, names, runs, runs))


def _of_suite_2(write):
    """`write` is given the standings, once there are any."""

    @wraps(write)
    def written(*arguments):
        if _standings().run["measured"]:
            write(_standings(), *arguments)
        else:
            print("\nNo scores of the measured scenarios ship yet.\n")

    return written


def _block(block, only=()):
    """A table of the report. With `only`, it has the ranked policies and those named."""
    header = [f"{cell.text}, {cell.note}".strip(", ").lower() for cell in block.columns]
    ranked = _standings().ranking.dropna(subset="rank")["policy"]
    rows = [
        [f"`{name.text}`", *(f"{cell.text} {cell.note}".strip() for cell in cells)]
        for name, *cells in block.rows
        if not only or name.text in (*only, *ranked)
    ]
    if header[1] == "rank":
        header, *rows = ([row[1], row[0], *row[2:]] for row in (header, *rows))
    if rows:
        _table(header, rows)


@_of_suite_2
def suite_2_scores(standings, *only):
    """The headline: every ranked policy, and those named; or all."""
    _block(standings.compact(), only)
    if standings.run["not_scored"]:
        print(standings.partial(), end="\n\n")


@_of_suite_2
def suite_2_savings(standings, *only):
    _block(standings.by_scenario(), only)


@_of_suite_2
def suite_2_rates(standings, *scenarios):
    """On each of the scenarios; by default, the measured ones."""
    for name in scenarios or standings.run["measured"]:
        print(f"\n**{name}**")
        _block(standings.rates_on(name))


@_of_suite_2
def suite_2_seeds(standings):
    _block(standings.spread())


@_of_suite_2
def suite_2_penalties(standings, *only):
    print("", *standings.penalty_order(), sep="\n")
    _block(standings.penalties(), only)


@_of_suite_2
def suite_2_synthetic(standings, *only):
    _block(standings.synthetic_part(), only)


def _page(name):
    return (Path(__file__).parent / f"{name}.md").read_text(encoding="utf-8")


def _only(found, what):
    if len(found) != 1:
        raise LookupError(f"The README quotes {what}, which must stand once. It stands {len(found)} times.")
    return found[0]


def _marked(page, mark):
    """What stands between `<!-- mark -->` and `<!-- / -->`."""
    found = re.findall(rf"<!-- {re.escape(mark)} -->(.*?)<!-- / -->", _page(page), re.S)
    return _only(found, f"the mark {mark!r} of docs/{page}.md")


def _figure(page, row, column):
    """The first number of a table's cell. `row` is its row's first cell, or that up to a colon."""
    found = []
    for table in re.findall(r"(?:^\|.*\n)+", _page(page), re.M):
        header, *rows = ([cell.strip() for cell in line[1:-1].split("|")] for line in table.splitlines())
        if column in header:
            found += [cells[header.index(column)] for cells in rows if cells[0].partition(":")[0] == row]
    cell = _only(found, f"row {row!r} and column {column!r} of docs/{page}.md")
    return re.search(r"\d+(?:[,.]\d+)*(?:%| million| s\b)?", cell)[0]


def latency():
    error, poisson = partial(_figure, "validation"), "Only the four Poisson stages"
    first, between = "TTFT below capacity", "TBT below capacity"
    print(f"""
`--engine batching` serves requests as vLLM does, from a profile
[fitted to your own benchmark](docs/how-to/fit-your-model.md). These are the median errors on
[measurements of Llama-3.1-8B](docs/validation.md) that the fit had not seen:

| model | requests | time to first token | time between tokens |
|---|---|--:|--:|
| batching | evenly spaced, below capacity | {error("batching", first)} | {error("batching", between)} |
| a single-server queue | the same | {error("M/M/1", first)} | {error("M/M/1", between)} |
| batching | Poisson, as a fleet meets them | {error(poisson, "TTFT")} | {error(poisson, "TBT")} |

The last row rests on only four loads of one shape. The top rate ran {error(poisson, "top rate")} high there,
and up to {_marked("validation", "top rate")} high on other shapes.
""")


def speed():
    figure, day = partial(_figure, "performance"), "Every request of a day (35 million)"
    few, many = "A plan for 3 sites", "A plan for 100 sites"
    largest = figure("seconds for `oracle`'s plan, the mean of three days", "1,000")
    growth = figure("`mpc`, 3", "30 over 3")
    v0, v1 = (figure(f"`Intraday-{version}`", "256") for version in ("v0", "v1"))
    print(f"""
- Joined days grow in step with the fleet: `mpc` takes {growth} times as long on 30 sites as on 3.
- {figure(day, "dcenv")} requests simulated a second, {figure(day, "ratio")} times as many as with a SimPy
  process for each.
- A plan for three sites in {figure(few, "dcenv")}. That is {figure(few, "ratio")} times as fast as HiGHS on
  the whole-number program, stopped at a 1% gap.
- A plan for 1,000 sites in {largest} s. HiGHS takes {figure(many, "peer")} on the plain program for 100.
- A vector of 256 copies of `Intraday-v0` takes {v0} times as many steps a second as one copy of Gymnasium's
  `Pendulum-v1`, and a vector of `Intraday-v1` {v1} times. One copy of either is slower than Pendulum.
""")


def _signature(name, value):
    parameters = [one.replace(annotation=one.empty) for one in inspect.signature(value).parameters.values()]
    return f"{name}{inspect.Signature([one for one in parameters if one.name != 'self'])}"


def _describe(name, value):
    print(f"\n## `{name}`\n")
    if inspect.isfunction(value):
        print(
            "```text",
            *textwrap.wrap(_signature(name, value), 100, subsequent_indent="    "),
            "```\n",
            sep="\n",
        )
    print(inspect.getdoc(value))
    if not inspect.isclass(value) or issubclass(value, Exception | dcenv.Settings):
        return
    # A field's axes stand in a comment beside it, and its meaning in a string below it.
    found = re.findall(
        r'^    ([a-z]\w*): [^#\n]*(?:# (.*))?\n(?:    """((?s:.*?))""")?', inspect.getsource(value), re.M
    )
    rows = [
        (f"`{field}`", " ".join(f"{axes}{'. ' * bool(axes and text)}{text}".split()))
        for field, axes, text in found
    ]
    for member, code in vars(value).items():
        if (
            not member.startswith("_")
            and isinstance(code, property) | inspect.isfunction(code)
            and code.__doc__
        ):
            shown = _signature(member, code) if inspect.isfunction(code) else member
            rows.append((f"`{shown}`", inspect.getdoc(code).splitlines()[0]))
    if rows:
        _table(["member", "axes and meaning"], rows)


def python_api():
    named = {f"dcenv.{name}": getattr(dcenv, name) for name in sorted(dcenv.__all__, key=str.lower)}
    named |= {f"policies.scheduling.{name}": getattr(scheduling, name) for name in scheduling.__all__}
    named |= {f"policies.uncertainty.sets.{kind.__name__}": kind for kind in get_args(sets.UncertaintySet)}
    for name, value in named.items():
        value = (
            inspect.unwrap(value) if callable(value) and not inspect.isclass(value) else value
        )  # if cached
        if inspect.isfunction(value) or (inspect.isclass(value) and name != "dcenv.Array"):
            _describe(name, value)
