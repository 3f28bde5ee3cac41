"""A policy's breaking point: the smallest surge or drought at which a violation rate passes ε."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dcenv.evaluation.verdicts import exceeds, judged
from dcenv.model.arrays import Array
from dcenv.model.fleet import Fleet
from dcenv.model.metrics import VIOLATIONS
from dcenv.sim.shocks import Shock, parse_shock

_FINE = {"surge": np.arange(100, 301) / 100, "drought": np.arange(101) / 100}
# A policy that reacts must run its whole day again at each level.
_COARSE = {
    "surge": np.array([1, 1.05, 1.1, 1.2, 1.35, 1.5, 2, 3]),
    "drought": np.array([0, 0.1, 0.25, 0.5, 0.75, 1]),
}

Settle = Callable[[tuple[Shock, ...]], dict[str, float]]


def _curve(settle: Settle, fleet: Fleet, kind: str, reacts: bool) -> list[list[float]]:
    levels = (_COARSE if reacts else _FINE)[kind]

    def measure(step: int) -> list[float]:
        metrics = settle(parse_shock(f"{kind}={levels[step]:g}", fleet))
        return [metrics[name] for name in VIOLATIONS]

    if reacts:
        return [measure(step) for step in range(len(levels))]

    # A fixed plan's violations only grow with the shock, so they are constant between two equal ones.
    def between(low: int, at_low: list[float], high: int, at_high: list[float]) -> list[list[float]]:
        if at_low == at_high or high - low == 1:
            return [at_low] * (high - low)
        middle = (low + high) // 2
        at_middle = measure(middle)
        return between(low, at_low, middle, at_middle) + between(middle, at_middle, high, at_high)

    last = measure(len(levels) - 1)
    return [*between(0, measure(0), len(levels) - 1, last), last]


def violation_curves(settle: Settle, fleet: Fleet, reacts: bool) -> dict[str, list[list[float]]]:
    """For each kind of shock, one day's three violation rates at each level of it."""
    return {kind: _curve(settle, fleet, kind, reacts) for kind in _FINE}


def breaking_point(
    kind: str, curves: list[Array], epsilon: float, reacts: bool, power_judged: bool
) -> dict[str, Any]:
    """A row of `breaking_points.csv`, from the days' curves for one kind of shock."""
    levels = (_COARSE if reacts else _FINE)[kind]
    rates = np.mean(curves, axis=0) * np.isin(VIOLATIONS, judged({"power_judged": power_judged}))
    broken = np.flatnonzero(exceeds(rates.max(axis=1), epsilon))
    first = broken[0] if len(broken) else len(levels)
    return {
        "shock": kind,
        "breaking_point": levels[first] if len(broken) else np.nan,
        "held_at": levels[first - 1] if first else np.nan,
        "constraint": VIOLATIONS[rates[first].argmax()] if len(broken) else "",
        "searched_to": levels[-1],
        "broken_unshocked": bool(first == 0),
    }
