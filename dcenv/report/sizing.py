"""The page of a sizing: each policy's value, and what every value that was tried did."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from dcenv.evaluation.sizing.scoring import RATES, in_force
from dcenv.evaluation.sizing.search import NONE
from dcenv.evaluation.verdicts import BORDERLINE, BROKE, KEPT, exceeds
from dcenv.model.colours import INK, MUTED
from dcenv.report.blocks import Answer, Block, Cell, Chart, Facts, Key, Section, Symbol, TableBlock, page
from dcenv.report.blocks import policy_looks as looks_of
from dcenv.report.charts import EPSILON_LINE, Plot
from dcenv.report.page import provenance, tags, with_origin
from dcenv.report.scales import Scale, linear_scale, log_scale, rate_scale
from dcenv.report.sizing_words import Row, baseline_name, figure, sentences
from dcenv.report.wording import MISSING, amount, listing, money_unit, percent, span
from dcenv.scenario.series import counted

_CHOSEN = Symbol("the chosen value", INK, "dashes")
_LATER = Symbol("that value on the later days, with its 95% interval", INK, "D")
_STOPPED = Symbol("stopped once it had to fail", MUTED, "v")
_TITLES = {name: f"{name.capitalize()} violations" for name in RATES} | {"call": "Failed calls"}
_HELD = {KEPT: "kept ε", BORDERLINE: "above ε, too few to tell", BROKE: "broke ε"}
_TERMS = {
    "Failed calls": "Those in which jobs were stopped or load was shed, or in which requests were lost that"
    " would have been served without the call.",
    "Repeats": "The same days again, with the grid's series and calls moved by whole weeks against the"
    " workloads. They stay within their period, and the intervals do not count them as new evidence.",
    "Intervals": "95% intervals. They cover the luck of these days and calls, not of the seed or the year.",
}


def sizing_page(size: pd.DataFrame, tried: pd.DataFrame, run: dict[str, Any]) -> str:
    rows, policies = size.to_dict("records"), run["policies"]
    looks = looks_of(policies, [label for label, about in policies.items() if about["hindsight"]])
    said = {row["policy"]: sentences(row, tried, run) for row in rows}
    first = min(rows, key=lambda row: _rank(row, run))["policy"]
    others = [words[0] for label, words in said.items() if label != first]
    opening = Answer(said[first][0], [*said[first][1:], *others])
    sections = [Section("On the later days", _lead(run, "later"), [_answers(rows, looks, run)])]
    for row in rows:
        label = row["policy"]
        own = tried[(tried["policy"] == label) & (tried["period"] == "search") & tried["called"]]
        own = own.sort_values("value")
        blocks: list[Block] = [] if label == first else [Answer(said[label][0], said[label][1:])]
        blocks += [*_charts(row, own, looks[label], run), _tried(row, own, run)]
        sections.append(Section(f"The search for {label}", _lead(run, "search"), blocks, label))
    sections.append(Section("About this run", "", [Facts(_TERMS), Facts(provenance(run))]))
    title, sites = f"dcenv size · {run['scenario']['name']}", len(run["scenario"]["sites"])
    return page(title, with_origin(opening, run), sections, tags(run, sites))


def _rank(row: Row, run: Row) -> tuple[bool, bool, bool, float]:
    """The page opens with the boldest value that held, of a policy that a site could run."""
    gap = np.inf if row["outcome"] == NONE else abs(row["value"] - run["size"]["hoped"])
    return run["policies"][row["policy"]]["hindsight"], gap == np.inf, row["judged_verdict"] != KEPT, gap


def _lead(run: Row, name: str) -> str:
    period = run["size"][name]
    parts = [
        counted(period["days"], "day"),
        *[counted(period["calls"], "distinct call")] * bool(period["calls"]),
    ]
    parts += [f"{period['repeats']} repeats"] * (period["repeats"] > 1)
    only = " Only the days around the calls were run." * (run["size"]["judge"] == ["call"])
    return f"{period['first_day']} to {period['last_day']}: {listing(parts)}.{only}"


def _ranged(row: Row, column: str, show: Callable[[float], str]) -> Cell:
    return Cell(show(row[column]), span(show(row[f"{column}_low"]), show(row[f"{column}_high"])))


def _figures(row: Row, rates: list[str]) -> list[Cell]:
    def rate(name: str) -> Cell:
        if name not in in_force(row, rates):
            return Cell(MISSING)
        cell = _ranged(row, RATES[name], percent)
        above = exceeds(row[RATES[name]], row["epsilon"])
        return Cell(cell.text, cell.note, row[f"{RATES[name]}_verdict"] if above else "")

    changed = ("total_cost_change", "late_gpu_hours_change")
    return [*map(rate, rates), *(_ranged(row, name, lambda x: amount(x, signed=True)) for name in changed)]


def _columns(rates: list[str], run: Row) -> list[Cell]:
    cost = Cell("Change in cost", money_unit(run["scenario"]["currency"]))
    return [
        *(Cell(_TITLES[name]) for name in rates),
        cost,
        Cell("Change in late training", "GPU-hours a day"),
    ]


def _answers(rows: list[dict[Any, Any]], looks: dict[str, Symbol], run: Row) -> TableBlock:
    rates = [name for name in RATES if any(name in row["judged"].split() for row in rows)]
    lines = []
    for row in rows:
        cells = [Cell("none"), Cell("the safe end broke ε", tone=BROKE), *[Cell(MISSING)] * (len(rates) + 2)]
        if row["outcome"] != NONE:
            held = Cell("no later call")
            if row["judged_verdict"] in _HELD:
                held = Cell(_HELD[row["judged_verdict"]], tone=row["judged_verdict"])
            cells = [Cell(figure(row["value"])), held, *_figures(row, rates)]
        lines.append([Cell.of(looks[row["policy"]]), *cells])
    columns = [Cell("Policy"), Cell("Value", run["size"]["path"]), Cell("Verdict"), *_columns(rates, run)]
    return TableBlock("", columns, lines, f"Changes are against {baseline_name(run)}, on the same days.")


def _tried(answer: Row, own: pd.DataFrame, run: Row) -> TableBlock:
    rates, lines = answer["judged"].split(), []
    for row in own.to_dict("records"):
        chosen = answer["outcome"] != NONE and row["value"] == answer["value"]
        verdict = (
            Cell("kept ε", tone=KEPT) if row["kept"] else Cell("above ε", "stopped" * row["stopped_early"])
        )
        lines.append([Cell(figure(row["value"]), "chosen" * bool(chosen)), verdict, *_figures(row, rates)])
    note = "A value that was stopped has the figures of the days that it had run, and its rates lean high."
    columns = [Cell("Value"), Cell("Verdict"), *_columns(rates, run)]
    return TableBlock("Every value tried", columns, lines, note * bool(own["stopped_early"].any()))


def _value_scale(own: pd.DataFrame, chosen: float, run: Row) -> Scale:
    """In a wide range, the values that matter would all stand at one end of an even scale."""
    values, unit = own["value"].to_numpy(float), "firm draw, kW" if run["size"]["firm"] else "value"
    wide = values.min() >= 0 and 0 < chosen < values.max() / 20
    return log_scale(values, unit) if wide else linear_scale(values, unit, zero=False)


def _charts(answer: Row, own: pd.DataFrame, look: Symbol, run: Row) -> list[Block]:
    if answer["outcome"] == NONE:
        return []
    chosen, epsilon, judged = answer["value"], answer["epsilon"], answer["judged"].split()
    x = _value_scale(own, chosen, run)
    own = own[own["value"] >= x.low] if x.log else own
    stopped, values = own["stopped_early"].to_numpy(bool), own["value"].to_numpy(float)

    def chart(title: str, column: str, scale: Callable[[Any], Scale], level: float | None = None) -> Chart:
        found, ends = own[column].to_numpy(float), [answer[f"{column}_{end}"] for end in ("low", "high")]
        plot = Plot(x, y := scale([*found, *ends, answer[column]]))
        if level is not None:
            plot.level(level)
        plot.line([chosen, chosen], [y.low, y.high], _CHOSEN, width=1, opacity=0.6)
        # The cost of a few days does not compare with that of them all.
        joined = ~stopped | (level is not None)
        plot.line(values[joined], found[joined], look)
        plot.points(values[~stopped], found[~stopped], look, size=6)
        plot.points(values[stopped], found[stopped], _STOPPED, size=6)
        plot.whisker(chosen, ends, _LATER)
        plot.points([chosen], [answer[column]], _LATER)
        return plot.chart(title)

    shown = [name for name in judged if name == "call" or name in answer["binding"].split()] or judged
    charts = [
        chart(_TITLES[name], RATES[name], lambda y: rate_scale(y, epsilon), epsilon)
        for name in reversed(shown)
    ]
    unit = money_unit(run["scenario"]["currency"])
    charts.append(chart("Change in total cost", "total_cost_change", lambda y: linear_scale(y, unit)))
    if answer["gpu_hours"] > 0:
        late = "late_gpu_hours_change"
        charts.append(chart("Change in late training", late, lambda y: linear_scale(y, "GPU-hours a day")))
    searched = Symbol("the search days", look.colour, look.shape)
    return [Key([searched, *[_STOPPED] * bool(stopped.any()), _CHOSEN, _LATER, EPSILON_LINE]), *charts]
