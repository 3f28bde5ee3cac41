"""The first screen: savings and lost service, for a reader who knows none of the project's terms."""

import calendar
import math
from collections.abc import Iterator

import pandas as pd

from dcenv.evaluation.verdicts import BORDERLINE, BROKE, KEPT
from dcenv.report.blocks import Answer, Block, Cell, Section, TableBlock, Tabs
from dcenv.report.peaks import peaks_panel
from dcenv.report.savings import (
    DAYS_A_YEAR,
    Saving,
    choose_baseline,
    loss_cells,
    losses,
    saving,
    saving_cell,
    worse,
)
from dcenv.report.study import Case, Row, Study, calls_leave_doubt, grounds
from dcenv.report.usage import busy_words, delay_words
from dcenv.report.wording import (
    CALLS,
    MISSING,
    WIDE_MARGIN,
    amount,
    call_count,
    has_a_wide_margin,
    listing,
    percent,
    tuning,
)
from dcenv.scenario.series import counted

_KG_A_TONNE = 1000
_YARDSTICK = "a yardstick that nobody can run"
_HOW_OFTEN = {BROKE: "too often", BORDERLINE: "perhaps too often"}


def first_screen(case: Case) -> tuple[Answer, Section]:
    """The best policy that can be run, against the baseline; then every policy, in a table."""
    study = case.study
    baseline = choose_baseline(study, case.in_order)
    best = next((one for one in case.in_order if one != baseline and one not in study.yardsticks), None)
    if best and baseline:
        headline = _headline(case, best, baseline)
        details = [_money(case, best, baseline), _service(case, best, baseline)]
    elif best := best or (baseline if baseline not in study.yardsticks else None):
        row = case.rows[best]
        cost, carbon = amount(row["total_cost"]), amount(row["carbon_kg"])
        headline = f"{best} costs {cost} {study.money_unit}, and emits {carbon} kg of carbon a day."
        details = [
            "No other policy that can be run is here to compare it with. --baseline adds one.",
            _service(case, best, None),
        ]
    else:
        why = study.advantage(*case.rows).replace("each day", "the day")
        headline, details = f"Each policy here {why}, and so is {_YARDSTICK}.", []
    details.append(
        " ".join(filter(None, [_usage(case, best or case.leader, baseline), *_cautions(case, baseline)]))
    )
    shown = [one for one in dict.fromkeys([best, baseline]) if one]
    panel = peaks_panel(case, shown or [case.leader])
    title = f"Savings against {baseline}" if baseline else "Cost and service"
    table = _savings_table(case, baseline) if baseline else _amounts_table(case)
    return Answer(headline, [text for text in details if text], panel), Section(
        title, "", [table], "Savings" * bool(baseline)
    )


def _headline(case: Case, best: str, baseline: str) -> str:
    money, carbon = (saving(case, best, baseline, metric) for metric in ("total_cost", "carbon_kg"))
    cost = f"{amount(abs(money.mean))} {case.study.money_unit}"
    if money.mean > 0:
        text = f"{best} saves {cost} against {baseline}"
    else:
        text = f"{best} costs {f'{cost} more than' if money.mean else 'the same as'} {baseline}"
    text += " (which may be chance)" * money.may_be_none
    text += " but" if money.mean * carbon.mean < 0 else " and"
    text += f" emits {_carbon(carbon, 'kg')}" + " (which may be chance)" * carbon.may_be_none + "."
    if more := worse(case, best, baseline):
        what = listing(one.more for one in more) if len(more) <= 2 else "it loses more service"
        return f"{text} {'But' if money.mean > 0 else 'Also,'} {what}."
    return text


def _money(case: Case, best: str, baseline: str) -> str:
    total = saving(case, best, baseline, "total_cost")
    if not total.mean:
        return ""
    way = math.copysign(1, total.mean)
    gap, unit = total.times(way), case.study.money_unit
    name = "saving" if way > 0 else "extra cost"
    text = (
        f"The {name} is {percent(gap.share)} of {baseline}'s cost" if gap.share > 0 else f"That is the {name}"
    )
    if not gap.interval:
        text += ", on one day, which gives no interval."
    else:
        text += f", with a 95% interval of {gap.interval} {unit}"
        text += f", which includes no {name} at all." if gap.may_be_none else "."
    bill, penalty = (saving(case, best, baseline, metric).mean for metric in ("realized_cost", "penalty"))
    if abs(penalty) >= 0.05 * gap.mean:
        left = case.study.end_charge(case.rows[baseline]) - case.study.end_charge(case.rows[best])
        lost = 0.0 if math.isclose(penalty, left) else penalty - left
        parts = [f"The bill itself is {_lower(bill)}", f"penalties for lost service are {_lower(lost)}"]
        parts += [f"the charge for what was left at the run's end is {_lower(left)}"] * bool(left)
        text += f" {', '.join(parts[:-1])}, and {parts[-1]}."
    carbon = saving(case, best, baseline, "carbon_kg").by_year(_KG_A_TONNE)
    year = f"{amount(gap.by_year().mean)} {case.study.currency}".rstrip()
    return (
        f"{text} Extrapolated from {season(case.days['day'])}, a year comes to"
        f" {year} {'saved' if way > 0 else 'more'} and {_carbon(carbon, 'tonnes')}."
    )


def _carbon(saved: Saving, unit: str) -> str:
    if not saved.mean:
        return "the same carbon"
    return f"{amount(abs(saved.mean))} {unit} {'less' if saved.mean > 0 else 'more'} carbon"


def _lower(saved: float) -> str:
    return f"{amount(abs(saved))} {'lower' if saved > 0 else 'higher'}" if saved else "the same"


def season(days: pd.Series) -> str:
    """`30 days in November and December`. Months, since a fleet's sites need not share a hemisphere."""
    dates = pd.to_datetime(days.drop_duplicates().sort_values())
    months = list(dict.fromkeys(dates.dt.month))
    names = [calendar.month_name[month] for month in months]
    count = counted(len(dates), "day")
    if len(months) == 12:
        return f"{count} across all twelve months"
    if len(months) > 2 and all((month - months[0]) % 12 == place for place, month in enumerate(months)):
        return f"{count}, {names[0]} to {names[-1]}"
    return f"{count} in {listing(names)}"


def _service(case: Case, best: str, baseline: str | None) -> str:
    ours, theirs = case.rows[best], case.rows[baseline or best]
    clauses = []
    for loss in losses(case.study):
        text, other = loss.spelled(ours, theirs), loss.spelled(theirs, ours)
        if text.split()[0].rstrip("%") != "0":
            against = f" ({baseline}: {other})" if baseline and other != MISSING else ""
            clauses.append(loss.clause.format(text) + against)
    text = f"Under {best}, {listing(clauses) or 'no service was lost'}."
    if short := _short(ours):
        text += f" It was {short}."
    if calls := call_count(ours):
        text += f" The grid made {counted(calls, 'call')} to cut power, and none failed." * (
            not ours["calls_failed"]
        )
        if calls_leave_doubt(ours):
            text += f" With so few calls, up to {percent(ours[f'{CALLS}_high'])} could fail in the long run."
    return text


def _short(row: Row) -> str:
    """A verdict other than kept, in plain words."""
    if row["verdict"] == KEPT:
        return ""
    faults = {"unable to meet a call" if name == CALLS else "short of capacity" for name in grounds(row)}
    return f"{_HOW_OFTEN[row['verdict']]} {listing(sorted(faults))}"


def _usage(case: Case, best: str, baseline: str | None) -> str:
    # The baseline tells how full the fleet is: a policy that caps or pauses makes the same work look busier.
    usual = baseline if baseline and baseline not in case.study.yardsticks else best
    return f"{delay_words(case, best, baseline)} {busy_words(case.study, usual, [case.rows[usual]])}".strip()


def _cautions(case: Case, baseline: str | None) -> Iterator[str]:
    study = case.study
    if failed := [failure["policy"] for failure in study.results.run["failures"]]:
        yield f"{listing(failed, 4)} stopped with an error, and {'have' if failed[1:] else 'has'} no results."
    if baseline and baseline in study.yardsticks:
        yield f"{baseline} {study.advantage(baseline)}: it is {_YARDSTICK}."
    if baseline and baseline != study.baseline:
        why = "which stands for common practice" if baseline == study.practice else "which came second"
        yield f"The baseline is {baseline}, {why}; --baseline names another."
    if baseline and has_a_wide_margin(case.rows[baseline]):
        yield f"{baseline} ran with {tuning(case.rows[baseline])}. {WIDE_MARGIN}"
    if not study.currency:
        yield "Money is in the unit of the scenario's prices, which it does not name."


def _name(case: Case, label: str, baseline: str | None) -> Cell:
    row = case.rows[label]
    notes = [
        "baseline" if label == baseline else "",
        _YARDSTICK if label in case.study.yardsticks else _short(row),
    ]
    return Cell.of(case.study.looks[label], "; ".join(filter(None, notes)))


def _loss_columns(study: Study) -> list[Cell]:
    return [Cell(one.title, one.unit) for one in losses(study)]


def _is_clean(case: Case, label: str, baseline: str) -> bool:
    runnable = label not in case.study.yardsticks and case.rows[label]["verdict"] == KEPT
    return runnable and not worse(case, label, baseline)


def _key(study: Study, baseline: str) -> str:
    return (
        "Money is the whole bill, with any price on carbon, plus penalties. Below 0 is a loss. Grey: 95%"
        f" interval. * May be chance: the interval includes 0. ▲ More service lost than under {baseline}."
        " Blue: a saving with no more lost."
        + " Fluid jobs: the same work, but any part of it can pause and move for free."
        * bool(study.fluid)
    )


def _savings_table(case: Case, baseline: str) -> TableBlock:
    study = case.study
    columns = [
        Cell("Policy"),
        Cell("Money saved", study.money_unit),
        Cell("Extrapolated", f"{study.currency} a year".lstrip()),
        Cell("Carbon saved", "kg a day"),
        Cell("Extrapolated", "tonnes a year"),
        *_loss_columns(study),
    ]
    rows = []
    for label in sorted(case.in_order, key=lambda one: (one in study.yardsticks, one == baseline)):
        if label == baseline:
            cost, kg = (amount(case.rows[label][metric]) for metric in ("total_cost", "carbon_kg"))
            saved = [Cell("", f"costs {cost}"), Cell(""), Cell("", f"emits {kg}"), Cell("")]
        else:
            money, carbon = (saving(case, label, baseline, name) for name in ("total_cost", "carbon_kg"))
            figures = (money, money.by_year(), carbon, carbon.by_year(_KG_A_TONNE))
            saved = [saving_cell(one, _is_clean(case, label, baseline)) for one in figures]
        rows.append([_name(case, label, baseline), *saved, *loss_cells(case, label, baseline)])
    note = (
        f"{_key(study, baseline)} A year is {DAYS_A_YEAR} times the mean of {season(case.days['day'])}; its"
        " interval allows for no other seasons or prices."
    )
    return TableBlock("", columns, rows, note)


def _amounts_table(case: Case) -> TableBlock:
    amounts = ("total_cost", "carbon_kg")
    columns = [Cell("Policy"), *(Cell(*case.study.headlines[metric]) for metric in amounts)]
    rows = [
        [
            _name(case, label, None),
            *(case.amount_cell(case.rows[label], metric) for metric in amounts),
            *loss_cells(case, label, None),
        ]
        for label in case.in_order
    ]
    left = ", and for what was left at the run's end" * case.study.open_end
    note = f"Total cost is the whole bill plus penalties for lost service{left}. 95% intervals are in grey."
    return TableBlock("", [*columns, *_loss_columns(case.study)], rows, note)


def first_screen_of_stress(study: Study) -> tuple[Answer, Section] | None:
    """The policy that held up best, against the baseline, shock by shock. None without two to compare."""
    shocked = [case for case in study.cases if case.key["shock"] != "none"] or study.cases

    def standing(label: str) -> tuple[int, float]:
        rows = [case.rows[label] for case in shocked]
        return sum(row["verdict"] != KEPT for row in rows), sum(row["total_cost"] for row in rows)

    order = sorted(study.looks, key=lambda label: (label in study.yardsticks, standing(label)))
    baseline = choose_baseline(study, order)
    others = [label for label in order if label != baseline]
    if not baseline or not others or (best := others[0]) in study.yardsticks:
        return None
    saved = [saving(case, best, baseline, "total_cost") for case in shocked]
    cheaper = [one for one in saved if one.mean > 0]
    headline = f"{best} costs less than {baseline} under {len(cheaper)} of {counted(len(shocked), 'shock')}"
    if unsure := sum(one.may_be_none for one in cheaper):
        headline += f" ({unsure} may be chance)"
    if dearer := sum(one.mean < 0 for one in saved):
        headline += f", and more under {dearer}"
    harmed = sum(bool(worse(case, best, baseline)) for case in shocked)
    headline += f". It loses more service under {harmed}." if harmed else ". It loses no more service."
    dearest = max(shocked, key=lambda case: case.rows[best]["total_cost"])
    cost, theirs = (amount(dearest.rows[label]["total_cost"]) for label in (best, baseline))
    # A surge would make the fleet look busier than it is.
    calm = next((case for case in study.cases if case.key["shock"] == "none"), dearest)
    if use := _usage(calm, best, baseline):
        use = f"With {'that' if calm is dearest else 'no'} shock, under {use.removeprefix('Under ')}"
    details = [
        f"Its dearest shock is {dearest.key['shock']}, at {cost} {study.money_unit} ({baseline}: {theirs})."
        f" With that shock, under {_service(dearest, best, baseline).removeprefix('Under ')}",
        " ".join(filter(None, [use, *_cautions(dearest, baseline)])),
    ]
    pages: list[tuple[Cell, list[Block]]] = [
        (Cell.of(study.looks[label]), [_shocks_table(study, label, baseline)]) for label in others
    ]
    section = Section(f"Savings against {baseline}", "", [Tabs(pages)], "Savings")
    panel = peaks_panel(dearest, [best, baseline])
    return Answer(headline, [text for text in details if text], panel), section


def _shocks_table(study: Study, label: str, baseline: str) -> TableBlock:
    columns = [Cell("Shock"), Cell("Money saved", study.money_unit), Cell("Carbon saved", "kg a day")]
    rows = [
        [
            Cell(case.key["shock"], _name(case, label, baseline).note),
            *(
                saving_cell(saving(case, label, baseline, metric), _is_clean(case, label, baseline))
                for metric in ("total_cost", "carbon_kg")
            ),
            *loss_cells(case, label, baseline, both=True),
        ]
        for case in study.cases
    ]
    note = f"{_key(study, baseline)} A shock strikes every test day, so nothing is extrapolated to a year."
    return TableBlock("", [*columns, *_loss_columns(study)], rows, note)
