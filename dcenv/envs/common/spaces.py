"""The spaces of observations and actions, and the checks on an action that comes from outside.

Saved models hold these classes. If one moves, add its old place to `_MOVED` in `dcenv.envs`.
"""

import copy
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from dcenv.envs.common.series import stacked
from dcenv.model.arrays import Array
from dcenv.model.contract import History
from dcenv.model.errors import InputError
from dcenv.model.fleet import Fleet

LIMIT = 10.0
_NONE = 1e-9


@dataclass(frozen=True, eq=False)
class Scaling:
    """Means over the training days. None depends on a term that a sweep can vary."""

    scenario: str
    dates: Array
    price: float
    carbon: float
    series: Array  # stacked

    @classmethod
    def of(cls, history: History) -> "Scaling":
        def size(values: Array, axis: tuple[int, ...] | None = None) -> Array:
            mean = np.abs(values if len(history) else np.zeros((1, *values.shape[1:]))).mean(axis=axis)
            return np.where(mean > _NONE, mean, 1.0)

        price, carbon = float(size(history.price)), float(size(history.carbon))
        return cls(history.fleet.spec.name, history.dates, price, carbon, size(stacked(history), (0, 2)))


class Observations(Box):
    """A Box that remembers where it is from. A model keeps its space, and so its scaling goes with it."""

    days: tuple[str, ...] = ()
    """Those that its environment draws. A space that an earlier release pickled has none."""

    def __init__(self, names: Iterable[str], scaling: Scaling, days: Iterable[str], day_ahead: bool) -> None:
        self.names, self.days, self.day_ahead = tuple(names), tuple(days), day_ahead
        self.scaling = copy.deepcopy(scaling)  # the environment goes on using its own
        super().__init__(-LIMIT, LIMIT, (len(self.names),), np.float32)

    def origins(self) -> list[tuple[Scaling, tuple[str, ...]]]:
        """For each of its environment's scenarios, the scaling and the days that are drawn."""
        return [(self.scaling, self.days)]


class Actions(Box):
    """A Box that keeps its environment's observation space, for a model whose wrappers replace that one."""

    def __init__(self, names: tuple[str, ...], observations: Box) -> None:
        self.observations = observations
        super().__init__(-1.0, 1.0, (len(names),), np.float32)


def checked_action(action: Any, names: tuple[str, ...], count: int | None = None) -> Array:
    """An action, or `count` of them, as floats clipped to [−1, 1]."""
    shape = (len(names),) if count is None else (count, len(names))
    try:
        values = np.array(action, float, order="C")
    except (TypeError, ValueError):
        raise InputError(
            f"The action is a {type(action).__name__} that is not an array of numbers. "
            f"Give an array of shape {shape}, with values from -1 to 1."
        ) from None
    if values.shape != shape:
        raise InputError(
            f"The action has shape {values.shape}; it must be {shape}. `action_names` lists its entries."
        )
    if np.abs(values).max() <= 1:  # the usual case, which a NaN fails too
        return values
    if not np.isfinite(values).all():
        at = tuple(np.argwhere(~np.isfinite(values))[0])
        whose = "The action" if count is None else f"The action of environment {at[0]}"
        what = "NaN" if np.isnan(values[at]) else "infinite"
        raise InputError(
            f"{whose} is {what} at entry {at[-1]} ({names[at[-1]]}). "
            "Every entry must be a number from -1 to 1; check whether the agent has diverged."
        )
    return values.clip(-1.0, 1.0)


def for_each_slot(fleet: Fleet, names: Collection[str]) -> tuple[str, ...]:
    """A whole day's entries, from those of one slot."""
    return tuple(f"{name}@{slot}" for slot in range(fleet.slots) for name in names)
