"""Numbers and lists as a reader would write them."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from dcenv.model.metrics import METRICS, MONEY, VIOLATIONS

MISSING = "–"

CONSTRAINTS = {name: METRICS[name].label.lower() for name in VIOLATIONS}
CALLS = "violation_call"
RATES = CONSTRAINTS | {CALLS: "failed calls"}
"""All that a verdict can rest on."""


def money_unit(currency: str) -> str:
    """`USD a day`, or just `a day` where the scenario names no currency."""
    return f"{currency} a day".lstrip()


def headlines(currency: str) -> dict[str, tuple[str, str]]:
    """The label and unit of each amount that a report shows."""
    shown = {name: METRICS[name] for name in ("total_cost", "planned_cost", "carbon_kg", "planned_carbon_kg")}
    return {
        name: (one.label, money_unit(currency) if one.unit == MONEY else one.unit)
        for name, one in shown.items()
    }


HEADLINES = headlines("")


def amount(value: float, signed: bool = False) -> str:
    """Three significant digits, or all of a larger number's whole digits."""
    if not math.isfinite(value):
        return MISSING
    if abs(value) < 1e-9:
        return "0"
    decimals = max(0, 2 - math.floor(math.log10(abs(value))))
    return f"{value:{'+' if signed else ''},.{decimals}f}".replace("-", "−")


def duration(seconds: float) -> str:
    """In seconds, minutes or hours, whichever keeps the number small."""
    if not math.isfinite(seconds):
        return MISSING
    if seconds < 99.5:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 3570 else f"{seconds / 3600:,.{int(seconds < 36e4)}f} h"


def call_count(row: Mapping[Any, Any], metric: str = "calls") -> int:
    """On all the days of a summary's row, which has their mean."""
    return round(row.get(metric, 0) * row["days"])


def failed_calls(row: Mapping[Any, Any]) -> str:
    """`2 of 14`."""
    return f"{call_count(row, 'calls_failed'):,} of {call_count(row):,}"


def give_or_take(value: float, margin: float) -> str:
    """A signed difference with its interval's half-width, if it has one."""
    return amount(value, signed=True) + (f" ± {amount(margin)}" if math.isfinite(margin) else "")


def percent(share: float, beside: float | None = None) -> str:
    """A share in percent. It never rounds to none or all, nor to the limit it stands `beside`."""
    if not math.isfinite(share):
        return MISSING
    if abs(share) < 1e-12 or abs(share - 1) < 1e-12:
        return f"{abs(share):.0%}"
    decimals = 1
    if beside is not None and abs(share - beside) > 1e-12:
        while decimals < 5 and f"{share:.{decimals}%}" == f"{beside:.{decimals}%}":
            decimals += 1
    text = f"{share:.{decimals}%}"
    return {"0.0%": "<0.1%", "100.0%": ">99.9%"}.get(text, text)


def change(percentage: float) -> str:
    """A relative change, given in percent, with its sign."""
    if not math.isfinite(percentage):
        return MISSING
    if abs(percentage) < 0.005:
        return "±0%"
    return f"{percentage:+,.{1 if abs(percentage) >= 1 else 2}f}%".replace("-", "−")


def change_from(base: float, value: float) -> str:
    """Nothing, where the base is 0."""
    return change(100 * (value - base) / abs(base)) if base else ""


def span(low: str, high: str) -> str:
    """An interval's ends, or nothing where there were too few days for one."""
    return "" if MISSING in (low, high) else f"{low} to {high}"


def setting(value: Any) -> str:
    """A setting's value. An empty one means that the scenario or the policy decides."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return "default"
    return f"{value:.10g}" if isinstance(value, float) else str(value)


WIDE_MARGIN = (
    "So wide a margin means that a fixed one suits this fleet badly, and savings against it are overstated."
)


_TUNED_BY = {"headroom": "policies.headroom.Headroom", "target": "policies.autoscale.Autoscale"}


def without_false_settings(summary: pd.DataFrame, run: Mapping[str, Any]) -> pd.DataFrame:
    """For `tuning` to read. Any policy may write a note named as a baseline's setting, and mean another."""
    classes = summary["policy"].map({label: one["class"] for label, one in run["policies"].items()})
    notes = {note: summary[note].where(classes == by) for note, by in _TUNED_BY.items() if note in summary}
    return summary.assign(**notes)


def tuning(row: Mapping[Any, Any]) -> str:
    """The one setting of `headroom` or `autoscale` in a summary's row. Savings against them rest on it."""
    texts = {"headroom": "a margin of {:.0%}", "target": "a target utilization of {:.0%}"}
    return "".join(text.format(row[note]) for note, text in texts.items() if pd.notna(row.get(note)))


def has_a_wide_margin(row: Mapping[Any, Any]) -> bool:
    """Whether `headroom` set aside more than twice the forecast."""
    return bool(row.get("headroom", 0) > 1)


def listing(names: Iterable[str], most: int = 12) -> str:
    """`a, b and c`; past `most` names, the rest are counted."""
    shown = list(names)
    if len(shown) > most:
        shown = [*shown[: most - 1], f"{len(shown) - most + 1} more"]
    return f"{', '.join(shown[:-1])} and {shown[-1]}" if shown[1:] else "".join(shown)
