"""The space of observations. Saved models hold these classes, so they keep their names and this module."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from gymnasium.spaces import Box

from dcenv.model.arrays import Array
from dcenv.model.contract import History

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

        series = np.concatenate([history.renewable_kw, history.training, history.inference], axis=1)
        price, carbon = float(size(history.price)), float(size(history.carbon))
        return cls(history.fleet.spec.name, history.dates, price, carbon, size(series, (0, 2)))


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
