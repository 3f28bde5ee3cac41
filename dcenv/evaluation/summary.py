"""From a row per day to a row per policy: means, intervals, the verdict on ε, and paired differences."""

from collections.abc import Iterator, Sequence
from itertools import combinations, permutations
from typing import Any

import numpy as np
import pandas as pd

from dcenv.evaluation.intervals import mean_interval, rate_interval
from dcenv.evaluation.verdicts import rate_verdict, verdict
from dcenv.model.arrays import Array
from dcenv.model.metrics import COLUMNS, VIOLATIONS

PAIRED = ("planned_cost", "total_cost", "planned_carbon_kg")
WORST_COLUMNS = (
    *("constraints", "worst_constraint", "worst_rate"),
    *("worst_rate_low", "worst_rate_high", "worst_rate_verdict"),
)
_JUDGED = (*VIOLATIONS, "violation_call")
_VERDICT_COLUMNS = tuple(f"{name}_verdict" for name in _JUDGED)

_INTERVALS = {name: metric.interval for name, metric in COLUMNS.items() if metric.interval}
_DIFFERENCE_COLUMNS = ("days", "difference", "difference_low", "difference_high", "percent")


def summarize(days: pd.DataFrame, groups: list[str]) -> pd.DataFrame:
    """A row per policy and group: daily means, `_low` and `_high` 95% intervals, and the `verdict` on ε."""
    keys = list(dict.fromkeys(["policy", *groups, "epsilon"]))
    numeric = [name for name in days.select_dtypes(["number", "bool"]) if name not in keys]
    bounded = [name for name in numeric if name in _INTERVALS]
    rows = []
    for key, part in split(days, keys):
        part = part.sort_values("day", kind="stable")
        row = key | {"days": len(part)}
        for name in numeric:
            row[name], values = _mean_and_trials(part, name)
            if name in bounded:
                row[f"{name}_low"], row[f"{name}_high"] = _interval(name, values)
            if name in _JUDGED:
                row[f"{name}_verdict"] = rate_verdict(values, row["epsilon"])
        rows.append(row | {"verdict": verdict(row)})
    ends = [f"{name}_{end}" for name in bounded for end in ("low", "high")]
    return pd.DataFrame(rows, columns=[*keys, "days", "verdict", *numeric, *ends, *_VERDICT_COLUMNS])


def _mean_and_trials(days: pd.DataFrame, name: str) -> tuple[float, Array]:
    """A metric's mean, and the values that its interval comes from: the days', or a 0 or 1 for each call."""
    values = days[name].dropna().to_numpy(float)
    per = COLUMNS[name].per if name in COLUMNS else ""
    if per not in days:
        return values.mean() if len(values) else np.nan, values
    weights = days[per][days[name].notna()].to_numpy(float)
    mean = values @ weights / (weights.sum() or 1)
    if name in _JUDGED:
        trials = (
            np.arange(count) < round(count * share) for count, share in zip(weights, values, strict=True)
        )
        values = np.concatenate([np.zeros(0), *trials])
    return mean, values


def paired_differences(
    days: pd.DataFrame, groups: list[str], metrics: Sequence[str] = PAIRED
) -> pd.DataFrame:
    """`policy` minus `baseline` on the days both ran, for each pair in a group, in both orders."""
    rows = []
    for key, part in split(days, groups):
        by_day = {m: part.pivot(index="day", columns="policy", values=m) for m in metrics if m in part}
        for one, other in combinations(part["policy"].unique(), 2):
            for metric, table in by_day.items():
                pair = {name: table[name].to_numpy(float) for name in (one, other)}
                rows += [key | {"metric": metric} | row for row in _both_ways(pair)]
    return pd.DataFrame(rows, columns=[*groups, "policy", "baseline", "metric", *_DIFFERENCE_COLUMNS])


def setting_differences(days: pd.DataFrame, groups: list[str]) -> pd.DataFrame:
    """Each policy at each later setting of a sweep, minus itself at the first, on the days that both ran."""
    rows = []
    for policy, own in split(days, ["policy"]):
        (_, first), *later = split(own, groups)
        for key, part in later:
            ours, base = part.set_index("day").align(first.set_index("day"), join="outer", axis=0)
            for metric in (*PAIRED, "carbon_kg"):
                if figures := _difference(ours[metric].to_numpy(float), base[metric].to_numpy(float)):
                    rows.append(policy | key | {"metric": metric} | figures)
    return pd.DataFrame(rows, columns=["policy", *groups, "metric", *_DIFFERENCE_COLUMNS])


def split(table: pd.DataFrame, columns: list[str]) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    """Each distinct setting of `columns` with its rows, in order of first appearance. Empty values count."""
    if not columns:
        yield {}, table
        return
    for _, part in table.groupby(columns, sort=False, dropna=False):
        yield {name: part[name].iloc[0] for name in columns}, part


def is_derived(column: str) -> bool:
    """Whether the summary has a column of this name that is no daily mean."""
    metric, _, end = column.rpartition("_")
    bounded = end in ("low", "high") and metric in _INTERVALS
    return bounded or column in ("days", "verdict", *_VERDICT_COLUMNS, *WORST_COLUMNS)


def _interval(metric: str, values: Array) -> tuple[float, float]:
    if _INTERVALS[metric] == "rate":
        return rate_interval(values)
    low, high = mean_interval(values)
    return (0.0 if _INTERVALS[metric] == "positive" and low < 0 <= values.min() else low), high


def _both_ways(pair: dict[str, Array]) -> Iterator[dict[str, Any]]:
    for policy, baseline in permutations(pair):
        if figures := _difference(pair[policy], pair[baseline]):
            yield {"policy": policy, "baseline": baseline} | figures


def _difference(values: Array, base: Array) -> dict[str, Any]:
    """`values` minus `base`, which are by day. Empty if no day has both."""
    common = ~np.isnan(values - base)
    if not common.any():
        return {}
    gaps = (values - base)[common]
    # Negative prices can make a cost negative; the percent still has the sign of the difference.
    scale = abs(base[common].mean())
    figures = len(gaps), gaps.mean(), *mean_interval(gaps), 100 * gaps.mean() / scale if scale else np.nan
    return dict(zip(_DIFFERENCE_COLUMNS, figures, strict=True))
