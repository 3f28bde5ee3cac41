"""The reports of `stress` and `sweep`, which run the policies under several shocks or settings."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dcenv.evaluation.summary import setting_differences
from dcenv.evaluation.verdicts import BORDERLINE, BROKE, KEPT
from dcenv.model.arrays import Array
from dcenv.model.metrics import METRICS
from dcenv.model.options import SWEEP_AXES
from dcenv.report.answer import answer
from dcenv.report.blocks import (
    Answer,
    Block,
    Cell,
    Chart,
    Estimate,
    Estimates,
    Key,
    Section,
    TableBlock,
    Tabs,
)
from dcenv.report.charts import EPSILON_LINE, Plot
from dcenv.report.scales import Scale, linear_scale, rate_scale, step_scale
from dcenv.report.study import Case, Row, Study, calls_cell, calls_leave_doubt, ends, too_few, worst_cell
from dcenv.report.usage import busy_words, figures_of, usage_section
from dcenv.report.wording import (
    CALLS,
    HEADLINES,
    MISSING,
    RATES,
    amount,
    call_count,
    change,
    change_from,
    give_or_take,
    listing,
    percent,
    setting,
)
from dcenv.scenario.series import counted


def _verdict_grids(study: Study) -> list[TableBlock]:
    grids = [_grid(study, "Highest judged violation rate", worst_cell, study.tints)]
    return grids + [_grid(study, "Failed calls", calls_cell, study.tints)] * study.has_calls


def usage_by_case(study: Study) -> Section:
    pages = [
        (Cell(one.title), [_grid(study, f"{one.title}, {one.unit}", one.cell)]) for one in figures_of(study)
    ]
    return usage_section(study, [Tabs(pages)] if pages else [])


def _cfe_grid(study: Study) -> TableBlock:
    return _grid(study, "Carbon-free share of energy", lambda row: Cell(percent(row["cfe_share"])))


def _miss_grid(study: Study) -> TableBlock:
    return _grid(study, "Requests that missed their SLO", lambda row: Cell(percent(row["slo_miss_share"])))


def _amount_grid(study: Study, metric: str, base: Case | None, base_name: str) -> TableBlock:
    """A cost or carbon, with its change from the same policy's in `base`."""

    def cell(row: Row) -> Cell:
        before = base.rows.get(row["policy"]) if base else None
        notes = [f"{percent(row['uncovered'])} uncovered"] if row.get("uncovered", 0) > 0 else []
        if row["policy"] in study.incomparable(metric):
            notes.append("commitment only")
        if before and before is not row and before[metric]:
            notes.insert(0, change_from(before[metric], row[metric]))
        return Cell(amount(row[metric]), "; ".join(notes))

    return _grid(
        study,
        ", ".join(study.headlines[metric]),
        cell,
        f"In grey, the change from {base_name}." if base else "",
    )


def _case_heading(case: Case) -> Cell:
    return Cell(", ".join(map(setting, case.key.values())))


def _grid(study: Study, title: str, cell: Callable[[Row], Cell], note: str = "") -> TableBlock:
    return TableBlock(
        title,
        [Cell(", ".join(study.groups)), *map(Cell.of, study.looks.values())],
        [
            [
                _case_heading(case),
                *(cell(case.rows[label]) if label in case.rows else Cell(MISSING) for label in study.looks),
            ]
            for case in study.cases
        ],
        note,
    )


_SEARCHES = {
    "surge": ("Demand surge", "demand, as a multiple of the real day's", 1.0),
    "drought": ("Renewable drought", "share of renewables lost", 0.0),
}


def unshocked(study: Study) -> Case | None:
    return next((case for case in study.cases if case.key["shock"] == "none"), None)


def stress_answer(study: Study) -> Answer:
    """Who kept ε under the most shocks, then the answer without any."""
    calm = unshocked(study)
    shocked = [case for case in study.cases if case is not calm]
    if not shocked:
        return answer(study.cases[0])
    if len(shocked) == 1:
        only = answer(shocked[0])
        return Answer(f"Under {shocked[0].key['shock']}: {only.headline}", only.details)
    ranked = [label for label in study.looks if label not in study.yardsticks]
    survived = {label: sum(label in case.ranked(KEPT) for case in shocked) for label in ranked}
    most = max(survived.values(), default=0)
    toughest = listing((label for label, count in survived.items() if count == most), 4)
    promise = f"ε = {setting(shocked[0].epsilon)}"
    if most:
        feat = "held up best, keeping" if min(survived.values()) < most else "kept"
        headline = f"{toughest} {feat} {promise} under {most} of {len(shocked)} shocks."
    else:
        headline = f"No ranked policy kept {promise} under any of the {len(shocked)} shocks."
    details = []
    if most and (fatal := [case.key["shock"] for case in shocked if not case.ranked(KEPT)]):
        details.append(f"No ranked policy kept it under {listing(fatal, 6)}.")
    if most:
        details.append(_dearest(max(survived, key=survived.__getitem__), shocked))
    if calls := _calls_at(shocked, "shock"):
        details.append(calls)
    if calm:
        details.append(f"With no shock: {answer(calm).headline}")
    return Answer(headline, details)


def shocks(study: Study) -> Section:
    cost = _amount_grid(study, "total_cost", unshocked(study), "the same policy with no shock")
    return Section(
        "Policies against shocks",
        "Day-ahead plans stay as they were made, and a shock changes the day that they meet. Some shocks,"
        " such as a price spike or bursty arrivals, leave the violation rates alone and still raise cost or"
        " SLO misses.",
        [*_verdict_grids(study), cost, _miss_grid(study), *([_cfe_grid(study)] if study.has_cfe else [])],
    )


def breaking_points(study: Study) -> Section:
    table = study.results.tables.get("breaking_points")
    points = (
        [] if table is None else [row for row in table.to_dict("records") if row["policy"] in study.looks]
    )
    blocks = []
    for shock, (title, unit, start) in _SEARCHES.items():
        if rows := [row for row in points if row["shock"] == shock]:
            estimates = [_breaking_point(study, row, start) for row in rows]
            scale = linear_scale(
                [start, start + 0.1, *(end for each in estimates for end in (each.value, each.high))],
                zero=False,
            )
            ticks = {tick: _size(shock, tick) for tick in scale.ticks}
            blocks.append(Estimates(title, Scale(scale.low, scale.high, ticks, unit), estimates))
    return Section(
        "Breaking points",
        "The smallest shock at which a violation rate passes ε, and the constraint that gives way. The bar"
        " is the range over which the policy held."
        + " Failed calls are no part of this search."
        * study.has_calls,
        blocks,
    )


def _dearest(label: str, shocked: list[Case]) -> str:
    """A policy can keep ε under a shock that costs it dearly."""
    case = max(shocked, key=lambda case: case.rows[label]["total_cost"])
    cost = amount(case.rows[label]["total_cost"])
    return f"{label}'s total cost was highest under {case.key['shock']}, at {cost} a day."


def _breaking_point(study: Study, row: Row, start: float) -> Estimate:
    look, point = study.looks[row["policy"]], row["breaking_point"]
    constraint = RATES.get(row["constraint"], "")
    if row["broken_unshocked"]:
        return Estimate(look, "already above ε", start, note=constraint)
    if math.isnan(point):
        return Estimate(
            look, f"held to {_size(row['shock'], row['searched_to'])}", math.nan, start, row["searched_to"]
        )
    return Estimate(look, _size(row["shock"], point), point, start, row["held_at"], constraint)


def _size(shock: str, value: float) -> str:
    return f"×{value:.4g}" if shock == "surge" else percent(value).replace(".0%", "%")


# Seeds have no order, and each further nine of a percentile is one step.
_STEPPED = ("capacity_model", "seed", "slo_percentile", "percentile")


def sweep_answer(study: Study) -> Answer:
    """Who was most often the cheapest to keep ε."""
    cases = study.cases
    if len(cases) == 1:
        return answer(cases[0])
    wins = Counter(case.leader for case in cases if case.ranked(KEPT))
    varied = f"{len(cases)} settings of {listing(study.groups)}"
    leaders = [case.rows[case.leader] for case in cases]
    more = [
        text
        for text in (_calls_at(cases), busy_words(study, "the best policy at each setting", leaders))
        if text
    ]
    if not wins:
        return Answer(f"No ranked policy kept ε at any of the {varied}.", more)
    (best, most), *others = wins.most_common()
    feat = "was the cheapest policy that kept ε" if len(study.looks) > 1 else "kept ε"
    headline = f"{best} {feat} at {'all' if most == len(cases) else f'{most} of'} {varied}"
    details = ["Cheapest is by total cost: the whole bill, plus penalties."]
    if others:
        headline += f"; {listing((f'{label} at {count}' for label, count in others), 3)}"
    if close := [case.label for case in cases if case.ranked(KEPT) and case.close_rivals]:
        details.append(f"The lead is within sampling error at {_places(close)}.")
    if undercut := [case for case in cases if _is_undercut(case)]:
        few = too_few(case.rows[case.ranked(BORDERLINE)[0]] for case in undercut)
        places = _places([case.label for case in undercut])
        details.append(f"A cheaper policy was above ε, on too few {few} to tell, at {places}.")
    if unmet := [case.label for case in cases if not case.ranked(KEPT)]:
        details.append(f"No ranked policy kept ε at {_places(unmet)}.")
    return Answer(f"{headline}.", [" ".join(details), *more])


def _calls_at(cases: Sequence[Case], kind: str = "setting") -> str:
    """How many calls the verdicts rest on, and where those of the best policy broke ε or leave a doubt."""
    leaders = {case.label: case.rows[case.leader] for case in cases}
    fewest, most = (pick(map(call_count, leaders.values())) for pick in (min, max))
    if not most:
        return ""
    count = f"{fewest:,} to " * (fewest < most) + counted(most, "call")
    text = f"The share of calls that fail is held to ε too, over {count}."
    if broke := [label for label, row in leaders.items() if row[f"{CALLS}_verdict"] == BROKE]:
        text += f" At {_places(broke, kind)}, too many failed under the best policy."
    if unsure := [label for label, row in leaders.items() if calls_leave_doubt(row)]:
        text += f" At {_places(unsure, kind)}, they are too few to tell whether the best policy keeps it."
    return text


def sweep_sections(study: Study) -> list[Section]:
    first = study.cases[0]
    amounts = [
        (Cell(title), [_amount_grid(study, metric, first, "the first row")])
        for metric, (title, _) in HEADLINES.items()
    ]
    amounts += [(Cell("Carbon-free"), [_cfe_grid(study)])] if study.has_cfe else []
    grids: list[Block] = [*_verdict_grids(study), Tabs([*amounts, (Cell("SLO misses"), [_miss_grid(study)])])]
    return [
        Section("Cheapest at each setting", "", [_leaders(study)]),
        _changes(study),
        *(_trends(study, name) for name in study.groups),
        Section("Every setting", "Daily means. Their intervals are in summary.csv.", grids),
        usage_by_case(study),
    ]


def _changes(study: Study) -> Section:
    changes = setting_differences(study.results.days, study.groups)
    blocks = []
    for metric in ("total_cost", "planned_cost", "carbon_kg"):
        shown = changes[(changes["metric"] == metric) & ~changes["policy"].isin(study.incomparable(metric))]
        if len(shown):
            blocks.append(_changes_in(study, shown.to_dict("records"), metric))
    return Section(
        "What each setting changes",
        f"Each policy minus itself at {study.cases[0].label}, day by day, on the days that both ran. A 95%"
        " interval that crosses the dotted mark does not tell the two apart. These are running costs: nothing"
        " is charged for building what was varied.",
        blocks,
    )


def _changes_in(study: Study, changes: list[Row], metric: str) -> Estimates:
    title, unit = study.headlines[metric]
    estimates = []
    for row in changes:
        look, values = study.looks[row["policy"]], ", ".join(setting(row[name]) for name in study.groups)
        text = give_or_take(row["difference"], row["difference_high"] - row["difference"])
        look = replace(look, label=f"{look.label} at {values}")
        estimates.append(
            Estimate(look, text, row["difference"], *ends(row, "difference"), change(row["percent"]))
        )
    scale = linear_scale([(each.value, each.low, each.high) for each in estimates], f"difference, {unit}")
    return Estimates(title, scale, estimates, reference=0)


def _places(labels: list[str], kind: str = "setting") -> str:
    return "; ".join(labels) if len(labels) <= 4 else counted(len(labels), kind)


def _is_undercut(case: Case) -> bool:
    return bool(case.ranked(KEPT)) and case.ranked(KEPT, BORDERLINE)[0] != case.leader


def _lead(case: Case) -> str:
    if case.close_rivals:
        return "lead within sampling error"
    return "clear lead" if case.leads else ""


def _leaders(study: Study) -> TableBlock:
    prose = ("Cheapest that kept ε", "Also kept ε", f"Too few days{' or calls' * study.has_calls} to tell")
    cheapest, also, near = (Cell(title, tone="words") for title in prose)
    columns = [
        Cell(", ".join(study.groups)),
        cheapest,
        Cell("SLO misses", "of requests"),
        Cell(*study.headlines["total_cost"]),
        Cell(*study.headlines["planned_cost"]),
        also,
        near,
    ]
    rows = []
    for case in study.cases:
        leader = [Cell("none", tone="words"), *[Cell(MISSING)] * 3]
        if kept := case.ranked(KEPT):
            row = case.rows[kept[0]]
            name = Cell.of(study.looks[kept[0]], _lead(case))
            leader = [name, Cell(percent(row["slo_miss_share"]))]
            leader += [case.amount_cell(row, metric) for metric in ("total_cost", "planned_cost")]
        rest = [
            Cell(listing(labels) or MISSING, tone="words") for labels in (kept[1:], case.ranked(BORDERLINE))
        ]
        rows.append([_case_heading(case), *leader, *rest])
    return TableBlock("", columns, rows, "Daily means, with 95% intervals in grey.")


def _trends(study: Study, name: str) -> Section:
    """Charts along one setting, with the others at their first values."""
    held = {other: setting(value) for other, value in study.cases[0].key.items() if other != name}
    cases = [case for case in study.cases if all(setting(case.key[other]) == held[other] for other in held)]
    cases.sort(key=lambda case: -np.inf if pd.isna(case.key[name]) else case.key[name])
    title = f"Against {name}"
    if len(cases) < 2:
        return Section(title, "", [])
    values = [case.key[name] for case in cases]
    key = name.rpartition(".")[2]
    caption = SWEEP_AXES.get(name, "multiple" if name.startswith("scale.") else key)
    if key in _STEPPED or pd.isna(values).any():
        x, scale = np.arange(len(values)), step_scale(list(map(setting, values)), caption)
    else:
        x, scale = np.array(values), linear_scale(values, caption, zero=False)
    metrics = ["total_cost", "planned_cost", "carbon_kg", *study.rates]
    metrics = [metric for metric in metrics if set(study.looks) - set(study.incomparable(metric))]
    if name in ("ttft_slack", "slo_percentile", "capacity_model") or name.startswith("inference."):
        metrics.append("slo_miss_share")
    fixed = f" Here {listing(f'{other} = {value}' for other, value in held.items())}." if held else ""
    return Section(
        title,
        f"Daily means, with 95% intervals on the rates.{fixed}",
        [
            Key([*study.looks.values(), EPSILON_LINE]),
            *(_trend(cases, metric, x, scale) for metric in metrics),
        ],
    )


def _trend(cases: Sequence[Case], metric: str, x: Array, x_scale: Scale) -> Chart:
    looks = cases[0].study.looks
    epsilons = [case.epsilon for case in cases]
    series = {
        label: np.array(
            [
                (row[metric], *ends(row, metric)) if (row := case.rows.get(label)) else (np.nan,) * 3
                for case in cases
            ]
        )
        for label in looks
        if label not in cases[0].study.incomparable(metric)
    }
    figures = np.array(list(series.values()))
    if metric in HEADLINES:
        title, unit = cases[0].study.headlines[metric]
        y_scale = linear_scale(figures[..., 0], unit, zero=False)
    elif metric in RATES:
        title = RATES[metric].capitalize() + " violations" * (metric != CALLS)
        y_scale = rate_scale(figures, max(epsilons), METRICS[metric].unit)
    else:
        title, y_scale = "SLO misses", rate_scale(figures, unit="share of requests")
    plot = Plot(x_scale, y_scale)
    if metric in RATES:
        plot.line(x, epsilons, EPSILON_LINE, width=1.1)
    for place, (label, points) in enumerate(series.items()):
        plot.series(x, points[:, 0], looks[label])
        if metric not in HEADLINES:
            # Side by side, or one policy's interval would hide the next.
            nudge = 0.04 * ((place + 0.5) / len(series) - 0.5) * (x_scale.high - x_scale.low)
            for at, point in zip(x + nudge, points, strict=True):
                plot.whisker(at, point[1:], looks[label])
    return plot.chart(title)
