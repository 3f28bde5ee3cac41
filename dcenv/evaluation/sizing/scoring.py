"""A trial's days as one row. Repeats meet the same calls and workloads again, and are not new evidence.

So an interval is worked out twice: with the repeats of each workload day as one, and with those of each grid
day as one. The wider stands, and a rate breaks ε only if it does so both ways.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dcenv.evaluation.constraints import VIOLATED, worst_constraints
from dcenv.evaluation.intervals import mean_interval, rate_interval
from dcenv.evaluation.summary import summarize
from dcenv.evaluation.verdicts import BORDERLINE, BROKE, KEPT, VERDICTS, exceeds, rate_verdict, verdict
from dcenv.model.arrays import Array
from dcenv.model.fleet import Fleet
from dcenv.model.metrics import VIOLATIONS

RATES = {name.removeprefix("violation_"): name for name in VIOLATIONS} | {"call": "call_loss"}
"""The column of each rate that a sizing can judge."""
COMPARED = ("total_cost", "late_gpu_hours", "done_gpu_hours")

_OF_CALLS = {"violation_call": ("calls_failed", "calls"), "call_loss": ("calls_lost", "calls_judged")}
_VIEWS = ("day", "grid_day")


def scored(days: pd.DataFrame, fleet: Fleet) -> dict[str, Any]:
    """The summary's columns, from a row for each repeat and day."""
    plain = days.drop(columns=["repeat", VIOLATED])
    row: dict[str, Any] = summarize(plain, []).iloc[0].to_dict() | {"days": days["day"].nunique()}
    # Single constraints have only a yes or a no for a day, so they are taken from the days as they were.
    row |= worst_constraints(days[days["repeat"] == days["repeat"].min()], [], [fleet]).iloc[0].to_dict()
    views = _VIEWS if days["repeat"].nunique() > 1 else ()
    if others := [_summary_by(plain, by) for by in views]:
        for name in (column.removesuffix("_low") for column in others[0] if column.endswith("_low")):
            row |= _widest(name, row[name], [(one[f"{name}_low"], one[f"{name}_high"]) for one in others])
        for name in VIOLATIONS:
            row[f"{name}_verdict"] = _mildest(row, name, [one[f"{name}_verdict"] for one in others])
    for name, (count, out_of) in _OF_CALLS.items():
        trials = [_call_shares(days, count, out_of, by) for by in views or ["grid_day"]]
        row[name] = days[count].sum() / (days[out_of].sum() or 1)
        row |= _widest(name, row[name], [rate_interval(shares) for shares in trials])
        row[f"{name}_verdict"] = _mildest(row, name, [rate_verdict(one, row["epsilon"]) for one in trials])
    return row | {"verdict": verdict(row)}


def changes(days: pd.DataFrame, baseline: pd.DataFrame) -> dict[str, float]:
    """Each compared metric's mean change from the baseline's on the same days, with its interval."""
    keys, found = ["repeat", *_VIEWS], dict[str, float]()
    gaps = (days.set_index(keys)[list(COMPARED)] - baseline.set_index(keys)[list(COMPARED)]).dropna()
    for metric, gap in gaps.items():
        ends = [mean_interval(gap.groupby(by).mean().to_numpy()) for by in _VIEWS]
        found |= {f"{metric}_change": gap.mean()} | _widest(f"{metric}_change", gap.mean(), ends)
    return found


def in_force(row: Mapping[str, Any], rates: Iterable[str]) -> list[str]:
    """Those of the rates that can be judged on the row's days."""
    absent = {"power": row["power_judged"] < 1, "call": row["calls_judged"] == 0}
    return [name for name in rates if not absent.get(name)]


def over(row: Mapping[str, Any], rates: Iterable[str]) -> list[str]:
    """Those of the rates that are judged and above ε."""
    return [name for name in in_force(row, rates) if exceeds(row[RATES[name]], row["epsilon"])]


def verdict_on(row: Mapping[str, Any], rates: Iterable[str]) -> str | None:
    """The worst verdict on these rates. None if the row's days can judge none of them."""
    found = [row[f"{RATES[name]}_verdict"] for name in in_force(row, rates)]
    return max(found, key=VERDICTS.index, default=None)


def _summary_by(days: pd.DataFrame, by: str) -> dict[str, Any]:
    means = days.groupby(["policy", by], as_index=False).mean(numeric_only=True).rename(columns={by: "day"})
    return summarize(means.assign(epsilon=days["epsilon"].iloc[0]), []).iloc[0].to_dict()


def _call_shares(days: pd.DataFrame, count: str, out_of: str, by: str) -> Array:
    """For each call, the share of its repeats that went wrong; by workload day, that of the day's calls."""
    called = days[days[out_of] > 0].groupby(by)
    wrong, calls, repeats = called[count].sum(), called[out_of].sum(), called.size()
    if by == "day":
        return (wrong / calls).to_numpy(float)
    each = (
        np.clip(bad / times - np.arange(round(total / times)), 0, 1)
        for bad, total, times in zip(wrong, calls, repeats, strict=True)
    )
    return np.concatenate([np.zeros(0), *each])


def _widest(name: str, mean: float, intervals: list[tuple[float, float]]) -> dict[str, float]:
    lows, highs = zip(*intervals, strict=True)
    return {f"{name}_low": float(np.min([mean, *lows])), f"{name}_high": float(np.max([mean, *highs]))}


def _mildest(row: Mapping[str, Any], name: str, verdicts: list[str]) -> str:
    if not exceeds(row[name], row["epsilon"]):
        return KEPT
    return BROKE if set(verdicts) == {BROKE} else BORDERLINE
