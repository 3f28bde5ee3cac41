"""The verdict on ε in sentences, and the warnings that qualify it."""

import math
from collections.abc import Iterator

from dcenv.evaluation.verdicts import BORDERLINE, BROKE, KEPT, hides_a_constraint, judged
from dcenv.report.blocks import Answer, Notice
from dcenv.report.study import Case, Row, Study, calls_leave_doubt, ends, grounds, rate_words, too_few
from dcenv.report.wording import (
    CALLS,
    CONSTRAINTS,
    WIDE_MARGIN,
    amount,
    call_count,
    has_a_wide_margin,
    listing,
    percent,
    setting,
    tuning,
)
from dcenv.scenario.series import counted

_CLIPPED_ERROR = 400


def answer(case: Case) -> Answer:
    """Which policies kept ε, which of those is cheapest, and how sure that is."""
    details = [" ".join(_standing(case)), " ".join(_others(case)), _calls(case)]
    return Answer(_headline(case) + _misses(case), [text for text in details if text])


def notices(study: Study) -> list[Notice]:
    """Failures, and days whose cost does not mean what it seems to."""
    found = [
        Notice(
            "Failed.", "These policies stopped with an error, and have no results.", list(_failures(study))
        ),
        Notice(
            "One constraint is well above ε.",
            "The verdict averages over constraints, and hides these. Each is above ε by more than chance,"
            " allowing for how many there are.",
            list(_hidden(study)),
        ),
        Notice(
            "Some plans could not cover their uncertainty set.",
            "The fleet's limits capped what they provisioned, and so their cost."
            " ε is not promised on those days.",
            list(_flagged(study, "uncovered")),
        ),
        Notice("A baseline has a very wide margin.", WIDE_MARGIN, _wide_margins(study)),
        Notice(
            "Some solves hit the time limit.",
            "Their plans may cost more than the best one.",
            list(_flagged(study, "timed_out")),
        ),
    ]
    return [notice for notice in found if notice.items]


def _headline(case: Case) -> str:
    promise = f"ε = {setting(case.epsilon)}"
    kept, near = case.ranked(KEPT), case.ranked(BORDERLINE)
    if not case.ranked(KEPT, BORDERLINE, BROKE):
        reason = case.study.advantage(*case.rows) + (
            " or failed" if case.study.results.run["failures"] else ""
        )
        return f"No policy is ranked: each one {reason}."
    if len(kept) > 1:
        names = listing(kept) if len(kept) <= 4 else f"{len(kept)} policies"
        if tied := [pair["baseline"] for pair in case.leads if pair["difference"] == 0]:
            return f"{names} kept {promise}; {listing([kept[0], *tied], 4)} tie for the lowest total cost."
        close = listing(case.close_rivals, 3)
        doubt = f", though its lead over {close} is within sampling error" if close else ""
        return f"{names} kept {promise}; {kept[0]} is the cheapest of them in total cost{doubt}."
    alone = len(case.rows) == 1
    if kept:
        only = "" if alone or near or _kept_unranked(case) else "Only "
        cost = amount(case.rows[kept[0]]["total_cost"])
        return f"{only}{kept[0]} kept {promise}, at a total cost of {cost} {case.study.money_unit}."
    few = too_few(case.rows[label] for label in near)
    if alone:
        return f"{case.leader} " + (
            f"was above {promise}, but the {few} are too few to tell." if near else f"broke {promise}."
        )
    nobody = f"No {'ranked ' if _kept_unranked(case) else ''}policy kept {promise}"
    if near:
        return f"{nobody}; for {listing(near, 4)}, the {few} are too few to tell."
    return f"{nobody}."


def _misses(case: Case) -> str:
    """ε is about capacity, and says nothing of how many requests were slow."""
    row = case.rows[case.leader]
    if row["verdict"] == BROKE or not case.ranked(row["verdict"]) or not row["slo_miss_share"] > 0:
        return ""
    return f" Under {case.leader}, {percent(row['slo_miss_share'])} of requests missed their SLO."


def _kept_unranked(case: Case) -> bool:
    return sum(row["verdict"] == KEPT for row in case.rows.values()) > len(case.ranked(KEPT))


def _standing(case: Case) -> Iterator[str]:
    verdict = case.rows[case.leader]["verdict"]
    rivals = case.ranked(verdict)
    if not rivals or (verdict == BROKE and rivals[1:]):
        return
    best, row = rivals[0], case.rows[rivals[0]]
    if len(rivals) > 4:
        yield f"They are {listing(rivals)}."
    unbought = best in case.study.unbought
    unit = case.study.money_unit
    planned = (
        f"{best}'s" if unbought else f"{best} planned to spend {amount(row['planned_cost'])} {unit}; its"
    )
    yield (
        f"{planned} total cost, which is the whole bill plus penalties,"
        f" was {amount(row['total_cost'])}{f' {unit}' * unbought}."
    )
    if case.leads and case.leads[0]["difference"]:
        yield _lead(case.leads[0], unit)
    if unbought:
        why = "replans during the day" if best in case.study.intraday else "buys other power than it declares"
        yield f"It {why}, so its power rate is not judged."
    else:
        on_paper = case.ranked(verdict, by="planned_cost")[0]
        if (cost := case.rows[on_paper]["planned_cost"]) < row["planned_cost"]:
            yield f"By planned cost alone, {on_paper} is cheaper, at {amount(cost)}."
    if row.get("uncovered", 0) > 0:
        yield f"On {percent(row['uncovered'])} of days {best} could not cover its set, which capped its cost."
    highest = max(judged(row), key=lambda name: row[f"{name}_high"])
    if verdict == KEPT and (high := row[f"{highest}_high"]) > case.epsilon:
        yield (
            f"With {counted(row['days'], 'day')} to go on, {best}'s long-run {CONSTRAINTS[highest]}"
            f" violation rate could be as high as {percent(high, case.epsilon)}."
        )


def _lead(pair: Row, unit: str) -> str:
    low, high = ends(pair, "difference")
    share = f" ({percent(abs(pair['percent']) / 100)})" if math.isfinite(pair["percent"]) else ""
    text = f"That is {amount(-pair['difference'])} {unit}{share} below {pair['baseline']}"
    if math.isnan(low):
        return f"{text}, on a single day, which gives no interval."
    return f"{text}, with a 95% interval of {amount(-high)} to {amount(-low)}."


def _others(case: Case) -> Iterator[str]:
    def rates(labels: list[str]) -> str:
        if len(labels) > 3:
            return listing(labels)
        return listing(f"{label} ({_grounds(case.rows[label])})" for label in labels)

    kept = case.ranked(KEPT)
    if near := case.ranked(BORDERLINE):
        few = too_few(case.rows[label] for label in near)
        yield f"Above ε, but the {few} are too few to tell: {rates(near)}."
        if kept and (cost := case.rows[near[0]]["total_cost"]) < case.rows[kept[0]]["total_cost"]:
            yield f"{near[0]} is cheaper, at a total cost of {amount(cost)}."
    if broke := case.ranked(BROKE):
        yield f"Broke ε: {rates(broke)}."
    for label in case.study.yardsticks:
        if label in case.rows:
            cost = amount(case.rows[label]["total_cost"])
            why = case.study.advantage(label) if label in case.study.fluid else "plans in hindsight"
            yield f"{label} {why}, so its total cost of {cost} is a yardstick and is not ranked."


def _grounds(row: Row) -> str:
    """The highest of the daily rates that give it its verdict, and its calls if they do."""
    daily = [name for name in grounds(row) if name != CALLS]
    return "; ".join(rate_words(row, name) for name in grounds(row) if name not in daily[1:])


def _calls(case: Case) -> str:
    row = case.rows[case.leader]
    if not call_count(row):
        return "No call ended on these days, so the verdict says nothing of calls." * bool(
            case.study.results.fleet.spec.calls
        )
    text = f"The share of calls that fail is held to ε too. Under {case.leader}, {rate_words(row, CALLS)}."
    if calls_leave_doubt(row):
        low, high = (percent(end, case.epsilon) for end in ends(row, CALLS))
        text += " The calls are too few to tell whether it keeps ε in the long run:"
        text += f" the 95% interval is {low} to {high}."
    return text


def _failures(study: Study) -> Iterator[str]:
    for failure in study.results.run["failures"]:
        when, error = f" on {failure['day']}" if failure["day"] else "", failure["error"]
        more = "… (the rest is in run.json)" if error[_CLIPPED_ERROR:] else ""
        yield f"{failure['policy']}{when}: {error[:_CLIPPED_ERROR]}{more}"


def _hidden(study: Study) -> Iterator[str]:
    for case in study.cases:
        for label, row in case.rows.items():
            if hides_a_constraint(row):
                yield (
                    f"{label}{f' ({case.label})' if case.label else ''}: {row['worst_constraint']}, on"
                    f" {percent(row['worst_rate'])} of days; the worst of {row['constraints']:,}"
                )


def _wide_margins(study: Study) -> list[str]:
    rows = filter(has_a_wide_margin, (row for case in study.cases for row in case.rows.values()))
    return list(dict.fromkeys(f"{row['policy']} ran with {tuning(row)}" for row in rows))


def _flagged(study: Study, column: str) -> Iterator[str]:
    days = study.results.days
    if column not in days:
        return
    for label, part in days.groupby("policy", sort=False):
        if flagged := part.loc[part[column] > 0, "day"].nunique():
            varied = " at one setting or more" if study.results.run["command"] == "sweep" else ""
            yield f"{label}: {flagged:,} of {counted(part['day'].nunique(), 'day')}{varied}"
