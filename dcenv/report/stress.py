"""The report of `stress`: policies against shocks, and where each one breaks."""

import math

from dcenv.evaluation.verdicts import KEPT
from dcenv.report.answer import answer
from dcenv.report.blocks import Answer, Estimate, Estimates, Section
from dcenv.report.grids import amount_grid, miss_grid, violation_grid
from dcenv.report.scales import Scale, linear_scale
from dcenv.report.study import Case, Row, Study
from dcenv.report.wording import CONSTRAINTS, amount, listing, percent, setting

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
    ranked = [label for label in study.looks if label not in study.hindsight]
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
    if calm:
        details.append(f"With no shock: {answer(calm).headline}")
    return Answer(headline, details)


def shocks(study: Study) -> Section:
    cost = amount_grid(study, "total_cost", unshocked(study), "the same policy with no shock")
    return Section(
        "Policies against shocks",
        "Day-ahead plans stay as they were made, and a shock changes the day that they meet. Some shocks,"
        " such as a price spike or bursty arrivals, leave the violation rates alone and still raise cost or"
        " SLO misses.",
        [violation_grid(study), cost, miss_grid(study)],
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
        " is the range over which the policy held.",
        blocks,
    )


def _dearest(label: str, shocked: list[Case]) -> str:
    """A policy can keep ε under a shock that costs it dearly."""
    case = max(shocked, key=lambda case: case.rows[label]["total_cost"])
    cost = amount(case.rows[label]["total_cost"])
    return f"{label}'s total cost was highest under {case.key['shock']}, at {cost} a day."


def _breaking_point(study: Study, row: Row, start: float) -> Estimate:
    look, point = study.looks[row["policy"]], row["breaking_point"]
    constraint = CONSTRAINTS.get(row["constraint"], "")
    if row["broken_unshocked"]:
        return Estimate(look, "already above ε", start, note=constraint)
    if math.isnan(point):
        return Estimate(
            look, f"held to {_size(row['shock'], row['searched_to'])}", math.nan, start, row["searched_to"]
        )
    return Estimate(look, _size(row["shock"], point), point, start, row["held_at"], constraint)


def _size(shock: str, value: float) -> str:
    return f"×{value:.4g}" if shock == "surge" else percent(value).replace(".0%", "%")
