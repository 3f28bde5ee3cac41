"""What safety costs: every policy's total cost against its highest violation rate, in one chart."""

import numpy as np

from dcenv.evaluation.verdicts import BORDERLINE, BROKE, KEPT, judged
from dcenv.report.blocks import Point, Scatter, Section
from dcenv.report.scales import linear_scale, log_scale, rate_scale
from dcenv.report.study import Case, ends, worst
from dcenv.report.wording import CONSTRAINTS, amount, percent

_LABEL_PX, _LEAST_PX = 42, 280


def safety(case: Case) -> Section:
    rows = sorted(case.rows.values(), key=lambda row: row["total_cost"])
    costs = np.array([(row["total_cost"], *ends(row, "total_cost")) for row in rows])
    x = rate_scale(
        [(row[worst(row)], *ends(row, worst(row))) for row in rows],
        case.epsilon,
        "highest judged violation rate",
    )
    # One policy's penalties can dwarf the gaps between all the others.
    apart = 0 < 8 * costs[0, 0] < costs[-1, 0]
    y = (
        log_scale(costs[:, 0], case.study.money_unit)
        if apart
        else linear_scale(costs, case.study.money_unit, zero=False)
    )
    height = max(_LEAST_PX, _LABEL_PX * len(rows))
    points = []
    for row, cost, at in zip(
        rows, costs, _spread(y.place(costs[:, 0]).tolist(), _LABEL_PX / height), strict=True
    ):
        name = worst(row)
        rate = f"{CONSTRAINTS[name]} {percent(row[name], case.epsilon)}" if row[name] > 0 else "no violations"
        if not row[name] and any(row[other] for other in CONSTRAINTS if other not in judged(row)):
            rate = "none judged"
        across = np.clip([row[name], *ends(row, name)], x.low, x.high)
        note = f"{amount(cost[0])} · {rate}"
        points.append(
            Point(
                case.study.looks[row["policy"]], note, across.tolist(), cost.clip(y.low, y.high).tolist(), at
            )
        )
    note = "Down and to the left is better, and the shaded side keeps ε. Whiskers are 95% intervals."
    return Section(
        "What safety costs", _finding(case), [Scatter("Total cost", x, y, points, case.epsilon, height, note)]
    )


def _spread(heights: list[float], gap: float) -> list[float]:
    """The nearest places between 0 and 1 that are `gap` apart, for heights in rising order."""
    runs: list[list[float]] = []  # labels that touch; each holds where its members would have it start
    for rank, height in enumerate(heights):
        runs.append([height - rank * gap])
        while len(runs) > 1 and np.mean(runs[-2]) > np.mean(runs[-1]):
            runs[-2:] = [runs[-2] + runs[-1]]
    starts = np.clip([np.mean(run) for run in runs for _ in run], 0, 1 - (len(heights) - 1) * gap)
    return (starts + gap * np.arange(len(heights))).tolist()


def _finding(case: Case) -> str:
    """The cheapest that kept ε against the cheapest that did not; or else the safest against the cheapest."""
    kept, above = case.ranked(KEPT), case.ranked(BORDERLINE, BROKE)
    if kept and above:
        safe, rival, roles = kept[0], above[0], ("the cheapest that kept ε", "the cheapest above it")
    elif len(every := kept or above) > 1:
        safe = min(every, key=lambda label: case.rows[label][worst(case.rows[label])])
        rival, roles = every[0], ("the safest", "the cheapest")
    else:
        return ""
    if safe == rival:
        return f"No ranked policy is cheaper than {safe}, penalties included, and none is safer."
    gap = case.rows[safe]["total_cost"] - case.rows[rival]["total_cost"]
    by = f"{amount(abs(gap))} {case.study.money_unit} {'less' if gap < 0 else 'more'}"
    return f"With penalties, {safe}, {roles[0]}, costs {by} than {rival}, {roles[1]}."
