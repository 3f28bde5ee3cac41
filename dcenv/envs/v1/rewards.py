"""What a step costs, and the reward that is made of it."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.errors import InputError, suggest
from dcenv.model.metrics import BILL, METRICS

TERMS = (*BILL, "penalty")
MEASURES = ("carbon_kg", "water_l", "slo_misses", "peak_rent", "training_kwh", "banked_kwh")
COSTS = ("power", "training", "inference")
AMOUNTS = (*TERMS, *MEASURES, *COSTS, "call")
"""The order in which a step's amounts are kept. The last is a cost too, where a scenario has calls."""
TOTALLED = tuple(name for name in AMOUNTS if name in METRICS)
"""Those that are also a day's metrics, and fields of the kernels' totals."""


class Reward:
    """Minus a weighted sum of a step's amounts, or a function of them."""

    def __init__(self, given: Mapping[str, float] | Callable[[dict[str, float]], float] | None) -> None:
        self._function = given if callable(given) else None
        weights = dict.fromkeys(AMOUNTS, 0.0) | dict.fromkeys(TERMS, 1.0)
        if not (given is None or callable(given) or isinstance(given, Mapping)):
            raise InputError(f"reward is {given!r}; give weights, as in {{'carbon_kg': 0.5}}, or a function.")
        for name, weight in given.items() if isinstance(given, Mapping) else ():
            if name not in weights:
                raise InputError(f"reward has no term {name!r}. {suggest(name, AMOUNTS)}")
            if not isinstance(weight, Real) or not math.isfinite(weight):
                raise InputError(f"reward's weight for {name} is {weight!r}; it must be a finite number.")
            weights[name] = float(weight)
        self._weights = -np.array(list(weights.values()))

    def __call__(self, amounts: Array) -> Array:
        """The rewards of amounts by step and kind."""
        if self._function is None:
            return np.vecdot(amounts, self._weights)
        return np.array([self._ask(self._function, row) for row in amounts.tolist()])

    @staticmethod
    def _ask(function: Callable[[dict[str, float]], float], row: list[float]) -> float:
        reward = function(dict(zip(AMOUNTS, row, strict=True)))
        if not isinstance(reward, Real) or not math.isfinite(reward):
            raise InputError(f"The reward function returned {reward!r}; it must return a finite number.")
        return float(reward)


def shown(metrics: Mapping[str, Any], has_jobs: bool) -> dict[str, Any]:
    """A day's metrics as `info` has them. The work that arrived would tell the run times of whole jobs."""
    return {name: value for name, value in metrics.items() if not (has_jobs and name == "gpu_hours")}


def entries(amounts: Sequence[Any] | Array, calls: bool) -> dict[str, Any]:
    """A step's amounts as `info` has them."""
    first, last = len(TERMS), len(TERMS) + len(MEASURES)
    return {
        "terms": dict(zip(TERMS, amounts[:first], strict=True)),
        **dict(zip(MEASURES, amounts[first:last], strict=True)),
        "costs": dict(zip(AMOUNTS[last : None if calls else -1], amounts[last:], strict=False)),
        "cost": amounts[-4] + amounts[-3] + amounts[-2] + amounts[-1],
    }
