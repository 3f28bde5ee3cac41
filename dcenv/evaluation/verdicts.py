"""The verdict on ε: whether a violation rate is above it, and whether by more than chance.

One more violation never improves a verdict. That is why it is not read off the rate's interval: failures in a
block widen the interval, so a policy could reach back down to ε by failing more.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcenv.evaluation.intervals import TAIL, wave_count
from dcenv.model.arrays import Array
from dcenv.model.metrics import VIOLATIONS

KEPT, BORDERLINE, BROKE = VERDICTS = "kept", "borderline", "broke"
VERDICT_WORDS = {KEPT: "kept", BORDERLINE: "too few days to tell", BROKE: "broke"}
GATE_PASSED, GATE_FAILED, GATE_INCOMPLETE = "passed", "failed", "incomplete"
"""The second suite judges the rates as they were observed, and on every one of its scenarios."""

_BEYOND_DOUBT = 1e-3


def exceeds(rate: Any, epsilon: Any) -> Any:
    """Whether a rate is above ε by more than rounding: the mean of three 0.1s is above 0.1 in floats."""
    return rate > epsilon + 1e-12


def judged(row: Mapping[str, Any]) -> tuple[str, ...]:
    """The rates that a verdict rests on. A draw that is declared but not bought proves nothing."""
    return VIOLATIONS if row.get("power_judged", 1) == 1 else VIOLATIONS[1:]


def judged_with_calls(row: Mapping[str, Any]) -> tuple[str, ...]:
    """Those, and `violation_call` if the row's days had any call."""
    return (*judged(row), "violation_call") if row.get("calls", 0) > 0 else judged(row)


def verdict(row: Mapping[Any, Any]) -> str:
    """The worst of the verdicts on a summary row's judged rates, and on its calls."""
    return max((_verdict_on(row, name) for name in judged_with_calls(row)), key=VERDICTS.index)


def _verdict_on(row: Mapping[Any, Any], name: str) -> str:
    """A row that an earlier release wrote has none. Its interval stands in, and its count as one block."""
    if isinstance(found := row.get(f"{name}_verdict"), str):
        return found
    if exceeds(row[f"{name}_low"], row["epsilon"]):
        return BROKE
    days = row.get("days", 1)
    return rate_verdict(np.clip(row[name] * days - np.arange(days), 0, 1), row["epsilon"])


def hides_a_constraint(row: Mapping[Any, Any]) -> bool:
    """Whether one constraint is above ε by more than chance, though the verdict does not say so."""
    return row["verdict"] != BROKE and row.get("worst_rate_verdict") == BROKE


def rate_verdict(shares: Array, epsilon: float, among: int = 1) -> str:
    """The verdict on each day's share of violated constraints, oldest first.

    For a rate that was picked from `among` others, it takes that much more to break ε (Bonferroni).
    """
    if not len(shares) or not exceeds(shares.mean(), epsilon):
        return KEPT
    by_day = among * chance(shares, epsilon)
    if by_day < _BEYOND_DOUBT:
        return BROKE
    # Neighbouring days are alike, so weaker evidence must also hold in as few pieces as an interval has.
    stretches = np.array([one.mean() for one in np.array_split(shares, wave_count(len(shares)) or 1)])
    return BROKE if max(by_day, among * chance(stretches, epsilon)) < TAIL else BORDERLINE


def chance(shares: Array, epsilon: float) -> float:
    """The chance of shares this high, were they independent with a mean of ε (Gaffke's test).

    It is the chance that their mean is below ε under random weights, with one more share of 0 among them.
    That falls as any share rises. Where each is 0 or 1, it is the binomial tail of their count.
    """
    over, under = shares[shares > epsilon] - epsilon, epsilon - np.append(shares[shares < epsilon], 0.0)
    # The weights are exponential, so this is a race between two sums of exponential times, stage by stage.
    # `reached[i]` is the chance that i stages of `over` are done, once `done` of both are.
    reached = np.append(1.0, np.zeros(len(over)))
    for done in range(len(over) + len(under) - 1):
        at = np.arange(max(0, done - len(under) + 1), min(done + 1, len(over)))
        onward = reached[at] * under[done - at] / (over[at] + under[done - at])
        reached[at] -= onward
        reached[at + 1] += onward
    return float(reached[-1])
