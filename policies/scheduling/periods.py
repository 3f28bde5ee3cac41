"""Runs of the program's slots that share one variable. Jobs last for hours, so they need few."""

import numpy as np

from dcenv import Array
from policies.scheduling.problem import Problem

_TODAY_HOURS, _LATER_HOURS = 4, 12
_NEAR_SLOTS = 2
"""So many slots stand alone in a plan that is made again each slot."""
_SPIKE = 2.0
"""A price that rises or falls by so many of the day's mean tariffs begins a period."""


class Periods:
    """Arrays that go in or come out end in the program's slots, or in the periods."""

    def __init__(self, problem: Problem, begins: Array | None = None) -> None:
        """`begins` marks each period's first slot. Without it, each slot is a period."""
        self.begins = begins = np.ones(problem.slots, bool) if begins is None else begins
        self.firsts, self._of_slot, self._slot_width = (
            np.flatnonzero(begins),
            begins.cumsum() - 1,
            problem.width,
        )
        self.lasts = np.append(self.firsts[1:], problem.slots) - 1
        self.width = self.total(problem.width)
        """In the fleet's slots."""

    @classmethod
    def for_jobs(cls, problem: Problem) -> "Periods":
        """They begin at sudden changes, and at fixed times, so that one plan's basis suits the next."""
        hour = (problem.start.slot + problem.width.cumsum() - problem.width) * problem.fleet.slot_hours
        block = np.where(problem.is_today, hour // _TODAY_HOURS, -1 - hour // _LATER_HOURS)
        begins = np.diff(block, prepend=np.inf) != 0
        begins[: 1 + _NEAR_SLOTS * problem.start.round_first_only] = True
        cost = problem.along(problem.briefing.energy_cost, problem.later.energy_cost)
        spikes = np.abs(np.diff(cost)).max(axis=0) > _SPIKE * np.abs(cost).mean()
        begins[1:] |= spikes & problem.is_today[1:]
        for limit in (problem.facilities.grid_max_kw, problem.training_gpus):
            begins[1:] |= np.diff(limit).any(axis=0)
        return cls(problem, begins | problem.has_rules)  # a rule may be about any one slot

    def __len__(self) -> int:
        return len(self.firsts)

    def by_slot(self, values: Array) -> Array:
        return values[..., self._of_slot]

    def total(self, values: Array) -> Array:
        return np.add.reduceat(values, self.firsts, axis=-1)

    def most(self, values: Array) -> Array:
        return np.maximum.reduceat(values, self.firsts, axis=-1)

    def mean(self, values: Array) -> Array:
        return self.total(values * self._slot_width) / self.width
