"""The sections that set policies side by side on the same days."""

import math
from itertools import product

import numpy as np

from dcenv.evaluation.summary import paired_differences
from dcenv.evaluation.verdicts import BORDERLINE, BROKE, KEPT, VERDICT_WORDS, judged
from dcenv.model.metrics import PERCENTILES, VIOLATIONS, latency_column
from dcenv.model.spec import InferenceService
from dcenv.report.blocks import Cell, Estimate, Estimates, Point, Scatter, Section, TableBlock, Tabs
from dcenv.report.scales import linear_scale, log_scale, rate_scale
from dcenv.report.study import (
    NOT_JUDGED,
    SIGNS,
    Case,
    Row,
    Study,
    calls_cell,
    ends,
    rate_cell,
    rate_words,
    too_few,
    worst,
)
from dcenv.report.wording import (
    CONSTRAINTS,
    HEADLINES,
    MISSING,
    amount,
    change,
    give_or_take,
    percent,
    tuning,
)


def scoreboard(case: Case, title: str = "") -> TableBlock:
    """A row per policy: those that kept ε first, and the cheapest first among them."""
    amounts = ("total_cost", "planned_cost", "carbon_kg")
    columns = [
        Cell("Policy"),
        Cell("Verdict on ε"),
        Cell("SLO misses", "of requests"),
        *(Cell(*case.study.headlines[metric]) for metric in amounts),
        *[Cell("Carbon-free", "of energy")] * case.study.has_cfe,
        *(Cell(name.capitalize(), "violation rate") for name in CONSTRAINTS.values()),
        *[Cell("Failed calls", "of calls")] * case.study.has_calls,
        Cell("Worst constraint", "violation rate"),
        Cell("Planning", "s a day"),
    ]
    rows = []
    for label in case.in_order:
        row = case.rows[label]
        rows.append(
            [
                Cell.of(case.study.looks[label], _caveats(case, row)),
                _verdict(row),
                Cell(percent(row["slo_miss_share"])),
                *(case.amount_cell(row, metric) for metric in amounts),
                *([Cell(percent(row["cfe_share"]))] if case.study.has_cfe else []),
                *(_rate(row, name) for name in VIOLATIONS),
                *([calls_cell(row)] if case.study.has_calls else []),
                _worst_constraint(row),
                Cell(f"{row['plan_seconds']:,.2f}" if row["plan_seconds"] >= 0.005 else "<0.01"),
            ]
        )
    note = (
        f"Daily means, with 95% intervals in grey. {case.study.tints} The verdict rests on averages over"
        " constraints. The worst single constraint is tinted only if it is above ε by more than chance among"
        " so many."
    )
    if any(label in case.study.unbought for label in case.rows):
        note += (
            " A policy that replans, or that gives a commitment of its own, can declare any draw without"
            " buying it. So its power rate is not judged, and its planned cost is not compared."
        )
    return TableBlock(title, columns, rows, note)


def _verdict(row: Row) -> Cell:
    words = VERDICT_WORDS[row["verdict"]].replace("days", too_few([row]))
    return Cell(f"{SIGNS[row['verdict']]} {words}", tone=row["verdict"])


def _rate(row: Row, name: str) -> Cell:
    if name not in judged(row):
        return Cell(percent(row[name]), NOT_JUDGED)
    return rate_cell(row[name], row[f"{name}_verdict"], row["epsilon"])


def _worst_constraint(row: Row) -> Cell:
    if not row.get("worst_rate", 0) > 0:
        return Cell("0%" if "worst_rate" in row else MISSING)
    cell = rate_cell(row["worst_rate"], row["worst_rate_verdict"], row["epsilon"])
    text, tone = (cell.text, BROKE) if cell.tone == BROKE else (percent(row["worst_rate"]), "")
    return Cell(text, row["worst_constraint"], tone)


def differences(case: Case) -> Section:
    """Every policy minus a baseline that the reader picks: at first the one asked for, or the leader."""
    pairs = [
        pair
        for pair in paired_differences(case.days, []).to_dict("records")
        if {pair["policy"], pair["baseline"]}.isdisjoint(case.study.incomparable(pair["metric"]))
    ]
    pages = []
    for baseline in dict.fromkeys([case.study.baseline or case.leader, *case.rows]):
        if against := [pair for pair in pairs if pair["baseline"] == baseline]:
            metrics = {pair["metric"] for pair in against}
            blocks = [_differences_in(case, against, metric) for metric in HEADLINES if metric in metrics]
            pages.append((Cell.of(case.study.looks[baseline]), blocks))
    return Section(
        "Paired differences",
        "Each policy minus the one you pick, day by day, which takes out the swings in prices and demand that"
        " both met. A 95% interval that crosses the dotted mark does not tell the two apart.",
        [Tabs(pages)] if pages else [],
    )


def _caveats(case: Case, row: Row) -> str:
    label, study = row["policy"], case.study
    caveats = {
        "hindsight: not ranked": label in study.hindsight,
        "not ranked": label in study.fluid and label not in study.hindsight,
        "replans during the day": label in study.intraday,
        tuning(row): bool(tuning(row)),
        "has a commitment of its own": label in study.unbought and label not in study.intraday,
        f"uncovered on {percent(row.get('uncovered', 0))} of days": row.get("uncovered", 0) > 0,
    }
    return "; ".join(text for text, applies in caveats.items() if applies)


def _differences_in(case: Case, pairs: list[Row], metric: str) -> Estimates:
    title, unit = case.study.headlines[metric]
    estimates = [
        Estimate(
            case.study.looks[pair["policy"]],
            give_or_take(pair["difference"], pair["difference_high"] - pair["difference"]),
            pair["difference"],
            *ends(pair, "difference"),
            note=change(pair["percent"]),
        )
        for pair in pairs
        if pair["metric"] == metric
    ]
    scale = linear_scale([(each.value, each.low, each.high) for each in estimates], f"difference, {unit}")
    return Estimates(title, scale, estimates, reference=0)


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
        rate = rate_words(row, name) if row[name] > 0 else "no violations"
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


_KINDS = {"ttft": "First token", "tbt": "Between tokens"}


def latency(study: Study) -> Section:
    pages = [
        (Cell(service.name), [_table(study, service)])
        for service in study.results.fleet.spec.inference
        if latency_column("ttft", PERCENTILES[0], service.name) in study.results.summary
    ]
    return Section(
        "Latency by service",
        "Each day's percentiles, averaged over the days. They cover the requests that were served: one that"
        " was dropped is an SLO miss, and has no latency.",
        [Tabs(pages)] if pages else [],
    )


def _ms(seconds: float) -> str:
    return MISSING if math.isnan(seconds) else f"{1000 * seconds:,.{int(seconds < 0.1)}f}"


def _table(study: Study, service: InferenceService) -> TableBlock:
    figures = list(product(_KINDS, PERCENTILES))
    columns = [
        Cell("Policy", ", ".join(study.groups)),
        *(Cell(_KINDS[kind], f"{percent}th, ms") for kind, percent in figures),
    ]
    rows = [
        [
            Cell.of(study.looks[label], case.label),
            *(Cell(_ms(row[latency_column(*figure, service.name)])) for figure in figures),
        ]
        for case in study.cases
        for label, row in case.rows.items()
    ]
    note = "A request's time between tokens is the mean over its own output."
    return TableBlock("", columns, rows, note)
