"""An episode's decisions, which the simulator runs again when its flows or its single requests are wanted."""

from dataclasses import replace
from typing import Any

import numpy as np

from dcenv.envs.decoding.v0_rules import blank_decision
from dcenv.envs.v1.episodes import Episode, EpisodeSource
from dcenv.model.contract import Outcome, Plan, SlotDecision
from dcenv.model.state import FleetState
from dcenv.sim.day import operate
from dcenv.sim.settlement.state import Decision


class Logbook:
    def __init__(self, source: EpisodeSource, episode: Episode, seed: int) -> None:
        self._pool, self._episode, self._seed = source.pools[episode.scenario], episode, seed
        self._length, self._slots = source.episode_days, source.fleet.slots
        self._waiting: list[Decision] = []
        """Those since the last day that was run again."""
        self._days_run = 0
        self._last: Outcome | None = None

    @property
    def days(self) -> int:
        """How many have ended."""
        return self._days_run + len(self._waiting) // self._slots

    def add(self, decision: Decision) -> None:
        self._waiting.append(Decision(*map(np.ndarray.copy, decision)))

    def snapshot(self) -> dict[str, Any]:
        return {
            "seed": self._seed,
            "waiting": list(self._waiting),
            "days": self._days_run,
            "last": self._last,
        }

    def restore(self, kept: dict[str, Any]) -> None:
        self._seed, self._days_run, self._last = kept["seed"], kept["days"], kept["last"]
        self._waiting = list(kept["waiting"])

    def last_outcome(self) -> Outcome:
        while len(self._waiting) >= self._slots:
            self._last = self._run(self._waiting[: self._slots], self._pool.options.engine)
            self._waiting, self._days_run = self._waiting[self._slots :], self._days_run + 1
        assert self._last is not None
        return self._last

    def so_far(self) -> tuple[Outcome | None, int]:
        """The day that was last stepped, and how many of its slots have happened."""
        last = self.last_outcome() if self.days else None
        if not self._waiting:
            return last, self._slots * (last is not None)
        idle = [blank_decision(self._pool.fleet)] * (self._slots - len(self._waiting))
        return self._run(self._waiting + idle, "analytic"), len(self._waiting)

    def _run(self, decisions: list[Decision], engine: str) -> Outcome:
        pool, first = self._pool, self._episode.day
        start = self._last.end if self._last else None
        if pool.fleet.spec.carry_over and not start:
            start = FleetState.first(
                pool.fleet, *map(pool.scenario.date_of, (first, first + self._length - 1))
            )
        committed_kw = np.transpose([decision.committed_kw for decision in decisions])
        return operate(
            pool.recent_briefing(first + self._days_run, False, start),
            pool.scenario.day(first + self._days_run),
            replace(Plan.empty(pool.fleet), grid_kw=committed_kw),
            lambda now: SlotDecision(*decisions[now.slot][1:]),
            engine=engine,
            seed=self._seed,
            shocks=pool.shocks[self._episode.shock],
            every_request=pool.options.every_request and engine != "analytic",
        )
