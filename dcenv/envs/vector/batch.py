"""Intraday episodes side by side. The single environment is a batch of one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dcenv.envs.actions import slot_action_names
from dcenv.envs.decoding.slot_decoder import SlotDecoder
from dcenv.envs.decoding.v0_rules import DispatchRules, rules_for
from dcenv.envs.episodes import Episode, Episodes
from dcenv.envs.observations import Observations
from dcenv.envs.threads import Threads
from dcenv.envs.vector.episode_cache import cache_for
from dcenv.envs.vector.stepping import PROGRESS, StepResults, advance
from dcenv.model.arrays import Array
from dcenv.model.contract import Outcome, SlotBriefing, SlotDecision
from dcenv.model.metrics import METRICS, day_metrics
from dcenv.sim.day import operate
from dcenv.sim.settlement.state import (
    Decision,
    State,
    blank_decision,
    hardware_of,
    new_states,
    places_of,
    restart,
)


class EpisodeBatch:
    def __init__(self, episodes: Episodes, count: int, threads: int = 1) -> None:
        fleet = episodes.fleet
        self.episodes = episodes
        self.action_names = slot_action_names(fleet)
        self.seeds = [0] * count
        """For the engines that simulate single requests."""
        # The dispatcher uses one config for each service and site, so the settlement need look at no other.
        places = places_of(np.arange(len(fleet.sites)), rules_for(fleet, day_ahead=False).servers["config"])
        self._hardware = hardware_of(fleet, intraday=True)._replace(places=places)
        self._states = new_states(fleet, count)
        self._threads = Threads(
            count,
            threads,
            lambda: (rules_for(fleet, day_ahead=False), blank_decision(fleet), self._states.pools.copy()),
        )
        self._progress = np.zeros(count, PROGRESS)
        self._progress["slot"] = fleet.slots
        self._actions = np.zeros((fleet.slots, count, len(self.action_names)))  # as taken, for `outcome`
        self._cache = cache_for(episodes)
        names = self._cache.observation_names
        self.space = Observations(names, episodes.scaling, episodes.days, day_ahead=False)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_cache"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._cache = cache_for(self.episodes)
        self._cache.fill([self.episode(index).day for index in range(len(self.seeds))])

    @property
    def slots(self) -> Array:
        """How many slots each episode has settled."""
        return self._progress["slot"]

    def episode(self, index: Any) -> Episode:
        return Episode(*divmod(int(self._progress["row"][index]), len(self.episodes.shocks)))

    def describe(self, which: Any = slice(None)) -> dict[str, Any]:
        return self.episodes.describe(*divmod(self._progress["row"][which], len(self.episodes.shocks)))

    def begin(self, which: Array, chosen: Sequence[Episode] | Array) -> None:
        """Start the chosen episodes at these positions."""
        days, shocks = np.array(chosen, int).reshape(-1, 2).T
        self._cache.fill(days.tolist())
        self._progress["row"][which] = days * len(self.episodes.shocks) + shocks
        self._progress["slot"][which] = self._progress["violations"][which] = 0
        restart(self.episodes.fleet, self._states, which)

    def advance(self, actions: Array, moving: Array) -> StepResults:
        """Settle a slot of the `moving` episodes with checked actions."""
        count = len(moving)
        step = StepResults(
            np.empty((count, len(self.space.names)), np.float32), np.zeros(count), np.zeros(count)
        )
        given = (
            self._cache.tables,
            self.episodes.scaling.series,
            actions,
            moving,
            self._progress,
            self._actions,
        )

        def work(first: int, stop: int, space: tuple[DispatchRules, Decision, Array]) -> None:
            rules, decision, pools = space
            advance(
                first, stop, self._hardware, rules, *given, State(*self._states[:-1], pools), decision, step
            )

        self._threads.run(work)
        return step

    def observe(self) -> Array:
        return self.advance(self._actions[0], np.zeros(len(self.seeds), bool)).observations

    def metrics(self, over: Array) -> dict[str, Array]:
        """By episode, the metrics of those that are `over`, and zero for the rest."""
        if self.episodes.options.engine == "analytic":
            metrics = day_metrics(self._states.totals[..., 0])
            return metrics if over.all() else {name: values * over for name, values in metrics.items()}
        metrics = {name: np.zeros(len(over)) for name in METRICS}
        for index in np.flatnonzero(over):
            for name, value in self.outcome(index, self.episodes.options.engine).metrics.items():
                metrics.setdefault(name, np.zeros(len(over)))[index] = value
        return metrics

    def outcome(self, index: Any, engine: str) -> Outcome:
        """An episode's actions run again as `compare` would run them. Slots still to come get zeros."""
        episodes, (day, shock) = self.episodes, self.episode(index)
        briefing = episodes.short_briefing(day)
        decoder, actions = SlotDecoder(briefing, episodes.scaling), self._actions[:, index].copy()
        actions[self.slots[index] :] = 0

        def decide(now: SlotBriefing) -> SlotDecision:
            decoder.observe(now)
            return decoder.decide(actions[now.slot])

        return operate(
            briefing,
            episodes.scenario.day(day),
            decoder.commitment,
            decide,
            engine=engine,
            seed=self.seeds[index],
            shocks=episodes.shocks[shock],
            every_request=episodes.options.every_request and engine != "analytic",
        )
