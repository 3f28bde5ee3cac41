"""An episode's decisions, which the simulator runs again when its flows or its single requests are wanted."""

from dataclasses import replace
from typing import Any

import numpy as np

from dcenv.envs.v1.episodes import Episode, EpisodeSource
from dcenv.model.contract import Outcome, Plan
from dcenv.sim.run import CALM
from dcenv.sim.settlement.state import Decision, blank_decision, slot_decision


class Logbook:
    def __init__(self, source: EpisodeSource, episode: Episode, seed: int) -> None:
        pool = source.pools[episode.scenario]
        self._run, self._shocks = pool.run(episode.day, source.episode_days, seed), pool.shocks[episode.shock]
        self._fleet, self._first, self._slots = pool.fleet, episode.day, pool.fleet.slots
        self._waiting: list[Decision] = []
        """Those since the last day that was run again."""
        self._last: Outcome | None = None

    @property
    def days(self) -> int:
        """How many have ended."""
        return self._run.index - self._first + len(self._waiting) // self._slots

    def add(self, decision: Decision) -> None:
        self._waiting.append(Decision(*map(np.ndarray.copy, decision)))

    def snapshot(self) -> dict[str, Any]:
        run = self._run
        return {
            "run": (run.options.seed, run.index, run.state),
            "waiting": list(self._waiting),
            "last": self._last,
        }

    def restore(self, kept: dict[str, Any]) -> None:
        seed, index, state = kept["run"]
        self._run = replace(
            self._run, options=replace(self._run.options, seed=seed), index=index, state=state
        )
        self._waiting, self._last = list(kept["waiting"]), kept["last"]

    def last_outcome(self) -> Outcome:
        while len(self._waiting) >= self._slots:
            self._last, self._waiting = self._step(self._waiting[: self._slots]), self._waiting[self._slots :]
            self._run.midnight(self._last.plan, {CALM: self._last})
        assert self._last is not None
        return self._last

    def so_far(self) -> tuple[Outcome | None, int]:
        """The day that was last stepped, and how many of its slots have happened."""
        last = self.last_outcome() if self.days else None
        if not self._waiting:
            return last, self._slots * (last is not None)
        idle = [blank_decision(self._fleet)] * (self._slots - len(self._waiting))
        return self._step(self._waiting + idle, "analytic"), len(self._waiting)

    def _step(self, decisions: list[Decision], engine: str | None = None) -> Outcome:
        committed_kw = np.transpose([decision.committed_kw for decision in decisions])
        commitment = replace(Plan.empty(self._fleet), grid_kw=committed_kw)
        return self._run.step(
            commitment, lambda now: slot_decision(decisions[now.slot]), shocks=self._shocks, engine=engine
        )
