"""The report of `sweep`: how cost, carbon and violations move with each varied setting."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dcenv.evaluation.verdicts import BORDERLINE, KEPT
from dcenv.model.arrays import Array
from dcenv.model.metrics import METRICS
from dcenv.model.options import SWEEP_AXES
from dcenv.report.answer import answer
from dcenv.report.blocks import Answer, Block, Cell, Chart, Key, Section, TableBlock, Tabs
from dcenv.report.charts import EPSILON_LINE, Plot
from dcenv.report.grids import amount_grid, case_heading, miss_grid, violation_grid
from dcenv.report.scales import Scale, linear_scale, rate_scale, step_scale
from dcenv.report.study import Case, Study, ends
from dcenv.report.wording import CONSTRAINTS, HEADLINES, MISSING, listing, percent, setting

# Seeds have no order, and each further nine of a percentile is one step.
_STEPPED = ("capacity_model", "seed", "slo_percentile")


def sweep_answer(study: Study) -> Answer:
    """Who was most often the cheapest to keep ε."""
    cases = study.cases
    if len(cases) == 1:
        return answer(cases[0])
    wins = Counter(case.leader for case in cases if case.ranked(KEPT))
    varied = f"{len(cases)} settings of {listing(study.groups)}"
    if not wins:
        return Answer(f"No ranked policy kept ε at any of the {varied}.")
    (best, most), *others = wins.most_common()
    feat = "was the cheapest policy that kept ε" if len(study.looks) > 1 else "kept ε"
    headline = f"{best} {feat} at {'all' if most == len(cases) else f'{most} of'} {varied}"
    details = ["Cheapest is by total cost: the energy really drawn, plus penalties."]
    if others:
        headline += f"; {listing((f'{label} at {count}' for label, count in others), 3)}"
    if close := [case.label for case in cases if case.ranked(KEPT) and case.close_rivals]:
        details.append(f"The lead is within sampling error at {_places(close)}.")
    if undercut := [case.label for case in cases if _is_undercut(case)]:
        details.append(f"A cheaper policy was above ε, on too few days to tell, at {_places(undercut)}.")
    if unmet := [case.label for case in cases if not case.ranked(KEPT)]:
        details.append(f"No ranked policy kept ε at {_places(unmet)}.")
    return Answer(f"{headline}.", [" ".join(details)])


def sweep_sections(study: Study) -> list[Section]:
    first = study.cases[0]
    amounts = [
        (Cell(title), [amount_grid(study, metric, first, "the first row")])
        for metric, (title, _) in HEADLINES.items()
    ]
    grids: list[Block] = [violation_grid(study), Tabs([*amounts, (Cell("SLO misses"), [miss_grid(study)])])]
    return [
        Section("Cheapest at each setting", "", [_leaders(study)]),
        *(_trends(study, name) for name in study.groups),
        Section("Every setting", "Daily means. Their intervals are in summary.csv.", grids),
    ]


def _places(labels: list[str]) -> str:
    return "; ".join(labels) if len(labels) <= 4 else f"{len(labels)} settings"


def _is_undercut(case: Case) -> bool:
    return bool(case.ranked(KEPT)) and case.ranked(KEPT, BORDERLINE)[0] != case.leader


def _lead(case: Case) -> str:
    if case.close_rivals:
        return "lead within sampling error"
    return "clear lead" if case.leads else ""


def _leaders(study: Study) -> TableBlock:
    prose = ("Cheapest that kept ε", "Also kept ε", "Too few days to tell")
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
        rows.append([case_heading(case), *leader, *rest])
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
    if name in _STEPPED or pd.isna(values).any():
        x, scale = np.arange(len(values)), step_scale(list(map(setting, values)), SWEEP_AXES.get(name, ""))
    else:
        x, scale = np.array(values), linear_scale(values, SWEEP_AXES.get(name, ""), zero=False)
    metrics = ["total_cost", "planned_cost", "carbon_kg", *CONSTRAINTS]
    metrics = [metric for metric in metrics if set(study.looks) - set(study.incomparable(metric))]
    if name in ("ttft_slack", "slo_percentile", "capacity_model"):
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
    elif metric in CONSTRAINTS:
        title = f"{CONSTRAINTS[metric].capitalize()} violations"
        y_scale = rate_scale(figures, max(epsilons), METRICS[metric].unit)
    else:
        title, y_scale = "SLO misses", rate_scale(figures, unit="share of requests")
    plot = Plot(x_scale, y_scale)
    if metric in CONSTRAINTS:
        plot.line(x, epsilons, EPSILON_LINE, width=1.1)
    for place, (label, points) in enumerate(series.items()):
        plot.series(x, points[:, 0], looks[label])
        if metric not in HEADLINES:
            # Side by side, or one policy's interval would hide the next.
            nudge = 0.04 * ((place + 0.5) / len(series) - 0.5) * (x_scale.high - x_scale.low)
            for at, point in zip(x + nudge, points, strict=True):
                plot.whisker(at, point[1:], looks[label])
    return plot.chart(title)
