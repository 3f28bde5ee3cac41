"""Works out a scenario's `Tables` as its days are first drawn, once for all the environments of a process."""

import calendar
import pickle
from collections.abc import Iterable, Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from dcenv.envs.v1.episodes import DayPool
from dcenv.envs.v1.forecast import stacked
from dcenv.envs.v1.outlook import DayView, commitment_features
from dcenv.envs.v1.rules import rules_for
from dcenv.envs.v1.stepping import CALENDAR, Tables
from dcenv.model.arrays import Array
from dcenv.model.state import FleetState
from dcenv.sim.conditions import apply_shocks

_in_use: WeakValueDictionary[Any, "DayCache"] = WeakValueDictionary()


class DayCache:
    """Row `day × shocks + shock` is that day's under that shock. Rows never filled take no memory."""

    def __init__(self, pool: DayPool) -> None:
        self._pool, self._rules = pool, rules_for(pool.fleet)
        days, shocks, sample = pool.scenario.days, len(pool.shocks), pool.pool[0]
        self._filled = np.zeros((days, shocks), bool)
        self._by_row = _blank(days * shocks, self._as_it_goes(sample, 0))
        self._by_day = _blank(days, self._ahead(sample))
        self.tables = Tables(*self._by_row, *self._by_day)

    def __reduce__(self) -> tuple[Any, ...]:
        return cache_for, (self._pool,)

    def _ahead(self, day: int) -> Sequence[Array]:
        view, date = (
            DayView(self._pool.recent_briefing(day, lead=True), self._rules),
            self._pool.fleet.calendar_day(self._pool.scenario.date_of(day)),
        )
        ahead, month = (
            view.ahead(),
            np.array((date.day, calendar.monthrange(date.year, date.month)[1]), CALENDAR),
        )
        return *ahead[:-1], commitment_features(ahead)[None], view.arrivals, month

    def _as_it_goes(self, index: int, shock: int) -> Sequence[Array]:
        pool, day = self._pool, self._pool.scenario.day(index)
        met = apply_shocks(pool.fleet, day, pool.shocks[shock], FleetState.first(pool.fleet, day.date, None))
        outlook = DayView(pool.recent_briefing(index, lead=False), self._rules).as_it_goes(stacked(met.day))
        return met.conditions, met.day.training, met.inference, *outlook

    def fill(self, days: Array, shocks: Array) -> None:
        """The arrays broadcast together."""
        days, shocks = np.broadcast_arrays(days, shocks)
        new = ~self._filled[days, shocks]
        for day, shock in set(zip(days[new].tolist(), shocks[new].tolist(), strict=True)):
            if not self._filled[day].any():
                _enter(self._by_day, day, self._ahead(day))
            _enter(self._by_row, day * len(self._pool.shocks) + shock, self._as_it_goes(day, shock))
            self._filled[day, shock] = True


def _blank(rows: int, sample: Iterable[Array]) -> list[Array]:
    return [np.zeros((rows, *part.shape), part.dtype) for part in sample]


def _enter(tables: list[Array], row: int, parts: Iterable[Array]) -> None:
    for table, part in zip(tables, parts, strict=True):
        table[row] = part


def cache_for(pool: DayPool) -> DayCache:
    key = pool.scenario.digest(), pickle.dumps(pool.shocks)
    cache = _in_use[key] = _in_use.get(key) or DayCache(pool)
    return cache
