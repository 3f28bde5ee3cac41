"""The report of `reproduce`: the claims first, then a section for each experiment."""

import math
from collections.abc import Iterator

import pandas as pd

from dcenv.evaluation.experiment import describe_failure
from dcenv.evaluation.verdicts import BORDERLINE, BROKE, KEPT, exceeds
from dcenv.model.metrics import VIOLATIONS
from dcenv.report.blocks import Answer, Block, Cell, Facts, Notice, Section, TableBlock, page
from dcenv.report.page import TERMS, provenance, tags, with_origin
from dcenv.report.study import Row
from dcenv.report.wording import CONSTRAINTS, MISSING, amount, listing, percent, span
from dcenv.reproduction.claims import (
    BESIDE,
    DIRECTION_HELD,
    GROWTHS,
    INCLUDES_ZERO,
    NOT_HELD,
    NOT_JUDGED,
    SEEDS_DISAGREE,
    SIZE_HELD,
    SIZE_SHARE,
)
from dcenv.reproduction.design import BASE
from dcenv.reproduction.sections import arrivals, carbon_price, reliability, timing, ttft_slack
from dcenv.scenario.series import counted

_PAPER = {
    "The paper": "Yang, Weng and Chen, “Contextual Robust Optimization for AI Data Center Scheduling with"
    " Statistical Guarantees”. Its data is not this scenario's, so compare changes and not amounts.",
    "Uncovered": "The share of days on which the fleet was too small for all that a method wanted to guard"
    " against. The plan then covers what it can, so its cost is capped, and ε is no longer promised.",
}


def render(run: Row, tables: dict[str, pd.DataFrame]) -> str:
    """One self-contained HTML page, from the tables of a `Reproduction` by name."""
    opening = with_origin(_claims_answer(tables["claims"]), run)
    terms = _PAPER | {name: TERMS[name] for name in ("ε", "Planned cost", "Total cost", "Intervals")}
    counts = {"seed": len(run["seeds"]), "sample": run["settings"]["samples"]}
    extent = [counted(number, noun) for noun, number in counts.items() if number]
    return page(
        f"dcenv reproduce · {run['scenario']['name']}",
        opening,
        [
            _claims_section(run, tables["claims"]),
            arrivals(tables["arrivals"], tables["service_shares"]),
            reliability(run, tables["reliability"]),
            timing(run, tables["timing"]),
            carbon_price(run, tables["carbon_price"], tables["load_profiles"]),
            ttft_slack(run, tables["ttft_slack"], tables["instances"]),
            Section("About this run", "", [Facts(terms), Facts(provenance(run))]),
        ],
        [*tags(run, len(run["scenario"]["sites"])), *extent, *(["quick run"] if run["quick"] else [])],
        list(_notices(run, tables["skipped"], tables["days"])),
    )


def _notices(run: Row, skipped: pd.DataFrame, days: pd.DataFrame) -> Iterator[Notice]:
    if failures := run["failures"]:
        yield Notice("A method failed.", "Those results are left out.", list(map(describe_failure, failures)))
    if len(skipped):
        items = [
            f"{row['experiment'].capitalize()}, {row['what'] or 'all of it'}. {row['reason']}"
            for row in skipped.to_dict("records")
        ]
        yield Notice("Some of the study could not be run.", "skipped.csv lists the same.", items)
    if "uncovered" in days:
        shares = days.groupby("policy", sort=False)["uncovered"].mean()
        if capped := [f"{policy} on {percent(share)}" for policy, share in shares.items() if share > 0]:
            text = "On those days a plan covers what it can, which caps its cost. Of all days planned:"
            yield Notice("The fleet could not cover every set.", f"{text} {', '.join(capped)}.")


_MARKS = {SIZE_HELD: ("✓✓", KEPT), DIRECTION_HELD: ("✓", KEPT), NOT_HELD: ("✕", BROKE), NOT_JUDGED: ("?", "")}
_RULES = {
    "Direction held": "Every seed shows a change of the paper's sign, and the 95% interval of the paired"
    " daily differences excludes zero. Where the paper gives no figure, this is the best verdict.",
    "Size held": f"The direction held, and the mean change is at least {SIZE_SHARE:.0%} of the paper's.",
    "Solve time": "Time is fitted as size to the power k. "
    + " ".join(
        f"Against {one.against}, the size holds up to k = {one.size_holds_to:g} and the direction up to"
        f" {one.direction_holds_to:g}."
        for one in GROWTHS
    ),
}


def figure(value: float, unit: str) -> str:
    """A claim's figure, to the paper's two decimals."""
    if not math.isfinite(value):
        return MISSING
    return (f"{value:+.2f}%" if unit == "percent" else f"k = {round(value, 2) + 0:.2f}").replace("-", "−")


def _claims_answer(claims: pd.DataFrame) -> Answer:
    count = claims["verdict"].value_counts().reindex(list(_MARKS), fill_value=0)
    judged, held = len(claims) - count[NOT_JUDGED], count[SIZE_HELD] + count[DIRECTION_HELD]
    if not judged:
        return Answer("This run judges none of the paper's claims.")
    headline = f"{held} of {counted(judged, 'claim')} from the paper held here"
    details = []
    if held:
        headline += f": {count[SIZE_HELD]} in size, and {count[DIRECTION_HELD]} in direction"
    failed = claims[claims["verdict"] == NOT_HELD]
    for uncertain, rows in failed.groupby(failed["reason"].isin([SEEDS_DISAGREE, INCLUDES_ZERO])):
        opening = "Of the paper's sign, but too uncertain to hold" if uncertain else "Not held"
        details.append(f"{opening}: {'; '.join(rows['statement'])}.")
    if count[NOT_JUDGED]:
        details.append(f"{count[NOT_JUDGED]} more could not be judged.")
    above = claims[exceeds(claims[list(VIOLATIONS)].astype(float), BASE.epsilon).any(axis=1)]
    if len(above):
        methods = listing(above["policy"].unique())
        details.append(f"Read the costs beside the violations: {methods} had a rate above ε on these days.")
    return Answer(f"{headline}.", details)


def _claims_section(run: Row, claims: pd.DataFrame) -> Section:
    columns = [
        Cell("Claim"),
        Cell("Verdict", tone="words"),
        Cell("Paper"),
        Cell("dcenv", "95% interval"),
        Cell("Over seeds"),
        *(Cell(name.capitalize(), "violations") for name in CONSTRAINTS.values()),
        Cell("Uncovered", "days"),
    ]
    note = (
        "Under each rate is the baseline's. ▲ marks one above ε. drcc is set against the method that comes"
        " closest to it. The figures are in claims.csv."
    )
    rows = list(map(_row, claims.to_dict("records")))
    blocks: list[Block] = [TableBlock("", columns, rows, note), Facts(_RULES)]
    lead = (
        f"At ε = {BASE.epsilon:g}, over {counted(len(run['seeds']), 'seed')}. As in the paper, cost"
        " and carbon are those of the plan. The rules under the table are the same for every run."
    )
    return Section("The claims", lead, blocks if rows else [])


def _row(claim: Row) -> list[Cell]:
    def ends(low: str, high: str) -> str:
        return span(figure(claim[low], claim["unit"]), figure(claim[high], claim["unit"]))

    sign, tone = _MARKS[claim["verdict"]]
    baseline = str(claim["baseline"]).replace(f"{claim['policy']} at ", "")
    means = f"{amount(claim['policy_mean'])} against {amount(claim['baseline_mean'])} for {baseline}"
    return [
        Cell(claim["statement"], means if math.isfinite(claim["policy_mean"]) else ""),
        Cell(f"{sign} {claim['verdict']}", claim["reason"], f"words {tone}"),
        Cell(figure(claim["paper"], claim["unit"])),
        Cell(figure(claim["dcenv"], claim["unit"]), ends("interval_low", "interval_high")),
        Cell("", ends("seed_min", "seed_max") if claim["seeds"] > 1 else MISSING),
        *(_rate(claim[name], claim[f"baseline_{name}"], name in VIOLATIONS) for name in BESIDE),
    ]


def _rate(ours: float, theirs: float, limited: bool) -> Cell:
    def marked(rate: float) -> str:
        return ("▲ " if limited and exceeds(rate, BASE.epsilon) else "") + percent(rate, BASE.epsilon)

    if math.isnan(ours):
        return Cell(MISSING)
    alarming = exceeds(ours, BASE.epsilon if limited else 0)
    return Cell(marked(ours), marked(theirs), BORDERLINE if alarming else "")
