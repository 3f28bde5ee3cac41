"""What a sizing found, in sentences. The command prints them, and its page opens with them."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from dcenv.evaluation.intervals import TAIL
from dcenv.evaluation.sizing.scoring import RATES, over
from dcenv.evaluation.sizing.search import HOPED, NONE
from dcenv.evaluation.verdicts import BROKE, KEPT
from dcenv.report.wording import amount, listing, money_unit, percent, setting, span
from dcenv.scenario.series import counted

Row = Mapping[Any, Any]

_NUMBERS = [
    "no",
    "one",
    "two",
    "three",
    "four",
    "five",
    "six",
    "seven",
    "eight",
    "nine",
    "ten",
    "eleven",
    "twelve",
]
_WORRYING_LATENESS = 0.05
"""As a share of the training work."""


def figure(value: float) -> str:
    return f"{value:,.10g}".replace("-", "−")


def sentences(row: Row, tried: pd.DataFrame, run: Row) -> list[str]:
    """The answer for one row of `size.csv`, and then what qualifies it."""
    own = tried[(tried["policy"] == row["policy"]) & (tried["period"] == "search") & tried["called"]]
    if row["outcome"] == NONE:
        return _nothing_keeps(row, own.iloc[0].to_dict(), run)
    found = [_answer(row, run), _limit(row, run), *_evidence(row, run), *_price(row, run)]
    if others := [name for name in over(row, RATES) if name not in run["size"]["judge"]]:
        found.append(f"Not judged, and above ε on the later days: {_rates(row, others)}.")
    if row["calls"] > row["calls_judged"]:
        share = percent(row["violation_call"], row["epsilon"])
        found.append(
            f"Only this site's calls were judged. Of all sites' calls on the days that ran, {share} failed."
        )
    if pd.notna(row["usual_kw"]):
        found.append(
            f"The usual draw is {amount(row['usual_kw'])} kW: the site's mean draw from the grid on those"
            f" days, had it not been called. Its peak was then {amount(row['usual_peak_kw'])} kW."
        )
    if run["policies"][row["policy"]]["hindsight"]:
        fluid = ", and runs any whole jobs as a fluid" * run["policies"][row["policy"]]["fluid_jobs"]
        found.append(f"{row['policy']} knows each day in advance{fluid}, so no site can count on its value.")
    return found


def _epsilon(run: Row) -> str:
    return f"ε = {setting(run['settings']['epsilon'])}"


def _rates(row: Row, names: list[str], intervals: bool = False) -> str:
    def one(name: str) -> str:
        column = RATES[name]
        ends = span(percent(row[f"{column}_low"]), percent(row[f"{column}_high"])) if intervals else ""
        share = percent(row[column], row["epsilon"]) + (f" (95% interval {ends})" if ends else "")
        return f"{share} of calls lost service" if name == "call" else f"the {name} rate was {share}"

    return listing(map(one, names))


def _nothing_keeps(row: Row, safe: Row, run: Row) -> list[str]:
    binding = row["binding"].split()
    found = [
        f"{row['policy']} does not keep {_epsilon(run)} even at the safe end, {row['path']} ="
        f" {figure(run['size']['safe'])}, so it has no value.",
        f"On the search days, {_rates(safe, binding)}.",
    ]
    if "call" in row["judged"].split() and "call" not in binding:
        return [*found, "Its calls kept ε there. To size for the calls alone, add --judge call."]
    return [*found, "Start from a safer value, or name the rates that matter with --judge."]


def _answer(row: Row, run: Row) -> str:
    firm, value = run["size"]["firm"], figure(row["value"])
    if ("call" in row["binding"].split() and not row["distinct_calls"]) or pd.isna(row["judged_verdict"]):
        return f"The search chose {row['path']} = {value} for {row['policy']}, but no later call tested it."
    if row["judged_verdict"] != KEPT:
        doubt = "do not bear that out" if row["judged_verdict"] == BROKE else "do not confirm that"
        return f"The search chose {row['path']} = {value} for {row['policy']}, but the later days {doubt}."
    if not (firm and row["distinct_calls"] and "call" in row["judged"].split()):
        return f"{row['policy']} keeps {_epsilon(run)} at {row['path']} = {value}."
    share = f", {row['value'] / row['usual_kw']:.0%} of its usual draw," if row["usual_kw"] > 0 else ""
    often = f"{firm['hours']:,.0f} hours in {counted(firm['days'], 'day')}"
    if firm["days"] >= 364:
        often = f"{firm['hours'] / max(round(firm['days'] / 365.25, 1), 1):,.0f} hours a year"
    if row["call_loss"] > 0:
        tenths = math.floor(10 * (1 - row["call_loss"]) + 1e-9)
        spared = f"{_NUMBERS[tenths]} call{'s' * (tenths != 1)} of ten"
        if row["epsilon"] < 0.1:
            spared = f"{math.floor(100 * (1 - row['call_loss']) + 1e-9)} calls of 100"
    else:
        count = int(row["distinct_calls"])
        spared = f"any of the {count:,} calls that tested it" if count > 1 else "the one call that tested it"
    lost = "no more requests than usual" if row["calls_short"] > row["calls_lost"] else "no request"
    site = "each site" if firm["site"] == "*" else firm["site"]
    return (
        f"With {_notice(*firm['notice_minutes'])} and {row['policy']}, {site} can hold {value} kW{share} for"
        f" {often}, and lose {lost} in {spared}."
    )


def _notice(least: float, most: float) -> str:
    if not least:
        return "at times no notice" if most else "no notice"
    minutes, unit = next(
        (size, unit)
        for size, unit in ((1440, "day"), (60, "hour"), (0, "minute"))
        if not size or least % size == 0
    )
    count = least / (minutes or 1)
    number = _NUMBERS[int(count)] if count in range(len(_NUMBERS)) else f"{count:g}"
    owner = f"{unit}'s" if count == 1 else f"{unit}s'"
    return f"{'at least ' * (most > least)}{number} {owner} notice"


def _limit(row: Row, run: Row) -> str:
    if row["outcome"] == HOPED:
        beyond = ", so the limit may lie beyond it" * (row["value"] != 0)
        return f"That is the hoped-for end, which kept ε on the search days{beyond}."
    names = row["binding"].split()
    rates = f"the {listing(names)} rate{'s' * (len(names) > 1)}"
    return f"What binds is {rates}, above ε at {figure(row['next_value'])} on the search days."


def _evidence(row: Row, run: Row) -> list[str]:
    later, judged = run["size"]["later"], row["judged"].split()
    shown = over(row, judged) or row["binding"].split() or judged
    if later["calls"] and "call" in judged:
        shown = list(dict.fromkeys([*shown, "call"]))
    elif "call" in shown:
        shown = [name for name in judged if name != "call"]
    if not shown:
        return ["The calls all end on one day, so they could not be shared between the two periods."]
    found = [f"On the later days, {later['first_day']} to {later['last_day']}, {_rates(row, shown, True)}."]
    if row["judged_verdict"] != KEPT:
        how = "by more than chance" if row["judged_verdict"] == BROKE else "though it may be by chance"
        found[0] += f" That is above {_epsilon(run)}, {how}. Choose a value nearer the safe end."
    searched = run["size"]["search"]["calls"]
    if "call" not in run["size"]["judge"] or not (searched or later["calls"]):
        return found
    if not (searched and later["calls"]):
        missing = "No call chose this value" if later["calls"] else "No later call tested this value"
        return [*found, f"{missing}: the calls could not be shared between the two periods."]
    repeats = f", each met with {later['repeats']} weeks' workloads" if later["repeats"] > 1 else ""
    count = f"They hold {counted(later['calls'], 'distinct call')}{repeats}; the search had {searched:,}."
    needed = math.ceil(math.log(TAIL) / math.log1p(-row["epsilon"]))
    if later["calls"] < needed:
        count += f" That is too few to tell: showing a rate within ε takes {needed:,} calls with no loss."
    elif row["judged_verdict"] == KEPT and row["call_loss_high"] > row["epsilon"]:
        count += " They are too few to tell that the true rate is within ε."
    return [*found, count]


def baseline_name(run: Row) -> str:
    return "not being called" if run["size"]["firm"] else f"the safe end, {figure(run['size']['safe'])}"


def _price(row: Row, run: Row) -> list[str]:
    ends = span(*(amount(row[f"total_cost_change_{end}"], signed=True) for end in ("low", "high")))
    days = " around the calls" * (run["size"]["judge"] == ["call"])
    change = amount(row["total_cost_change"], signed=True)
    text = (
        f"Against {baseline_name(run)}, the total cost changes by {change}"
        f" {money_unit(run['scenario']['currency'])}{days}"
        + (f" ({ends})" if ends else "")
        + f", to {amount(row['total_cost'])}."
    )
    if not row["gpu_hours"] > 0:
        return [text]
    late, more = row["late_gpu_hours"], row["late_gpu_hours_change"]
    text += f" Late training changes by {amount(more, signed=True)} GPU-hours a day, to {amount(late)}."
    if more <= _WORRYING_LATENESS * row["gpu_hours"]:
        return [text]
    share = percent(more / row["gpu_hours"])
    return [text, f"Training pays for this value: the added late work is {share} of all that arrives."]
