"""The sections that set policies side by side on the same days."""

from dcenv.evaluation.summary import paired_differences
from dcenv.evaluation.verdicts import BROKE, VERDICT_WORDS, judged
from dcenv.model.metrics import VIOLATIONS
from dcenv.report.blocks import Cell, Estimate, Estimates, Section, TableBlock, Tabs
from dcenv.report.scales import linear_scale
from dcenv.report.study import NOT_JUDGED, SIGNS, TINTS, Case, Row, ends, rate_cell
from dcenv.report.wording import CONSTRAINTS, HEADLINES, MISSING, change, give_or_take, percent, tuning


def scoreboard(case: Case, title: str = "") -> TableBlock:
    """A row per policy: those that kept ε first, and the cheapest first among them."""
    amounts = ("total_cost", "planned_cost", "carbon_kg")
    columns = [
        Cell("Policy"),
        Cell("Verdict on ε"),
        Cell("SLO misses", "of requests"),
        *(Cell(*case.study.headlines[metric]) for metric in amounts),
        *(Cell(name.capitalize(), "violation rate") for name in CONSTRAINTS.values()),
        Cell("Worst constraint", "violation rate"),
        Cell("Planning", "s a day"),
    ]
    rows = []
    for label in case.in_order:
        row = case.rows[label]
        rows.append(
            [
                Cell.of(case.study.looks[label], _caveats(case, row)),
                Cell(f"{SIGNS[row['verdict']]} {VERDICT_WORDS[row['verdict']]}", tone=row["verdict"]),
                Cell(percent(row["slo_miss_share"])),
                *(case.amount_cell(row, metric) for metric in amounts),
                *(_rate(row, name) for name in VIOLATIONS),
                _worst_constraint(row),
                Cell(f"{row['plan_seconds']:,.2f}" if row["plan_seconds"] >= 0.005 else "<0.01"),
            ]
        )
    note = (
        f"Daily means, with 95% intervals in grey. {TINTS} The verdict rests on averages over constraints."
        " The worst single constraint is tinted only if it is above ε by more than chance among so many."
    )
    if any(label in case.study.unbought for label in case.rows):
        note += (
            " A policy that replans, or that gives a commitment of its own, can declare any draw without"
            " buying it. So its power rate is not judged, and its planned cost is not compared."
        )
    return TableBlock(title, columns, rows, note)


def _rate(row: Row, name: str) -> Cell:
    if name not in judged(row):
        return Cell(percent(row[name]), NOT_JUDGED)
    return rate_cell(row[name], row[f"{name}_verdict"], row["epsilon"])


def _worst_constraint(row: Row) -> Cell:
    if not row.get("worst_rate", 0) > 0:
        return Cell("0%" if "worst_rate" in row else MISSING)
    cell = rate_cell(row["worst_rate"], row["worst_rate_verdict"], row["epsilon"])
    text, tone = (cell.text, BROKE) if cell.tone == BROKE else (percent(row["worst_rate"]), "")
    return Cell(text, row["worst_constraint"], f"{tone} wrapped")


def differences(case: Case) -> Section:
    """Every policy minus a baseline that the reader picks, the leader to begin with."""
    pairs = [
        pair
        for pair in paired_differences(case.days, []).to_dict("records")
        if {pair["policy"], pair["baseline"]}.isdisjoint(case.study.incomparable(pair["metric"]))
    ]
    pages = []
    for baseline in dict.fromkeys([case.leader, *case.rows]):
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
