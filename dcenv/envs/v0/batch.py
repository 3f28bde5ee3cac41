"""Intraday episodes side by side, in one compiled loop. The single environment is a batch of one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dcenv.envs.common.days import DayCache, DayPool
from dcenv.envs.common.series import stacked
from dcenv.envs.common.spaces import Observations
from dcenv.envs.common.vector import Threads, check_count
from dcenv.envs.v0.decoder import SlotDecoderV0, commit
from dcenv.envs.v0.dispatch import DispatchRules, dispatch, rules_for, slot_action_names
from dcenv.envs.v0.episodes import DayPoolV0
from dcenv.envs.v0.observing import observe_state, slot_observations
from dcenv.envs.v0.outlook import MeritForecast, look_ahead, nowcast
from dcenv.model.arrays import Array
from dcenv.model.contract import Outcome, SlotBriefing, SlotDecision
from dcenv.model.metrics import METRICS, day_metrics
from dcenv.sim.compiled import each, outlined_kernel
from dcenv.sim.conditions import apply_shocks
from dcenv.sim.settlement.slot import settle_slot
from dcenv.sim.settlement.state import (
    Decision,
    Hardware,
    State,
    blank_decision,
    hardware_of,
    new_states,
    places_of,
    record,
    restart,
    state_at,
)

_PROGRESS = record("violations", "day shock slot")


class _TablesV0(NamedTuple):
    """All about an episode that no action changes. `DayCache` describes the rows."""

    conditions: Array  # row, slot, site
    training: Array  # row, class, slot
    inference: Array  # row, slot, service
    expected: Array  # row, slot, stacked series
    observations: Array  # row, slot, entry
    merit: Array  # day, slot, site
    committed_kw: Array  # day, slot, site


class _DayCacheV0(DayCache):
    def __init__(self, pool: DayPool) -> None:
        self._rules = rules_for(pool.fleet, day_ahead=False)
        super().__init__(pool)
        self.tables = _TablesV0(*self.by_shock, *self.by_day[-2:])

    @staticmethod
    def _also_reads(pool: DayPool) -> bytes:
        return pool.scaling.dates.tobytes()

    def _foreseen(self, day: int) -> Sequence[Array]:
        ahead = look_ahead(self._pool.recent_briefing(day), self._rules)
        committed_kw = commit(ahead, self._rules).grid_kw
        return ahead.energy_cost, ahead.carbon, ahead.forecast, ahead.merit, committed_kw.T

    def _under_shock(self, day: int, shock: int) -> Sequence[Array]:
        pool, (*foreseen, committed_kw) = self._pool, (table[day] for table in self.by_day)
        ahead = MeritForecast(pool.fleet, pool.scenario.date_of(day), *foreseen)
        shocked = apply_shocks(pool.fleet, pool.scenario.day(day), pool.shocks[shock])
        seen = stacked(shocked.day)
        expected = nowcast(pool.fleet, ahead.forecast, seen)
        self.names, fixed = slot_observations(
            ahead, self._rules, pool.scaling, committed_kw.T, expected, seen
        )
        return shocked.conditions, shocked.training, shocked.inference, expected.T, fixed


class StepV0(NamedTuple):
    """By episode."""

    observations: Array
    rewards: Array
    costs: Array


@outlined_kernel
def _advance(
    first: int,
    stop: int,
    hardware: Hardware,
    tables: _TablesV0,
    shocks: int,
    usual: Array,
    actions: Array,
    moving: Array,
    progress: Array,
    taken: Array,
    rules: DispatchRules,
    states: State,
    decision: Decision,
    step: StepV0,
) -> None:
    """From `first` to `stop`, settle a slot of each `moving` episode, note it in `taken`, and observe all."""
    for index in range(np.uint64(first), np.uint64(stop)):
        now, state = progress[index], state_at(states, index)
        row, slot = now.day * shocks + now.shock, now.slot
        arrivals = tables.training[row]
        if moving[index]:
            for entry in each(actions[index]):
                taken[slot, index, entry] = actions[index, entry]
            merit, expected = tables.merit[now.day, slot], tables.expected[row, slot]
            dispatch(rules, slot, actions[index], merit, expected, arrivals, state, decision)
            for site in each(merit):
                decision.committed_kw[site] = tables.committed_kw[now.day, slot, site]
            conditions, rates = tables.conditions[row, slot], tables.inference[row, slot]
            step.rewards[index] = -settle_slot(hardware, slot, conditions, arrivals, rates, decision, state)
            now.slot = slot = slot + 1
            totals = state.totals[0]
            violations = totals.violation_power + totals.violation_training + totals.violation_inference
            step.costs[index], now.violations = violations - now.violations, violations
        fixed = tables.observations[row, min(slot, hardware.slots - 1)]
        observe_state(rules, slot, fixed, usual, arrivals, state, step.observations[index])


class BatchV0:
    def __init__(self, pool: DayPoolV0, count: int, threads: int = 1) -> None:
        check_count(count)
        fleet = pool.fleet
        self._pool, self.action_names = pool, slot_action_names(fleet)
        # The dispatcher uses one config for each service and site, so the settlement need look at no other.
        places = places_of(np.arange(len(fleet.sites)), rules_for(fleet, day_ahead=False).servers["config"])
        self._hardware = hardware_of(fleet, intraday=True)._replace(places=places)
        self._states = new_states(fleet, count)
        self._threads = Threads(count, threads, self._new_scratch)
        self._progress = np.zeros(count, _PROGRESS)
        self._progress["slot"] = fleet.slots
        self._actions = np.zeros((fleet.slots, count, len(self.action_names)))  # as taken, for `outcome`
        self._cache = _DayCacheV0.of(pool)
        self._fill()
        self.space = Observations(self._cache.names, pool.scaling, pool.days, day_ahead=False)

    def _new_scratch(self) -> tuple[DispatchRules, State, Decision]:
        fleet, states = self._pool.fleet, self._states._replace(pools=self._states.pools.copy())
        return rules_for(fleet, day_ahead=False), states, blank_decision(fleet)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._fill()

    def _fill(self) -> None:
        """Work out every episode that can be drawn, and those that the batch holds."""
        self._cache.fill(np.array(self._pool.pool)[:, None], np.arange(len(self._pool.shocks)))
        self._cache.fill(self._progress["day"], self._progress["shock"])

    @property
    def slots(self) -> Array:
        """How many slots each episode has settled."""
        return self._progress["slot"]

    @property
    def over(self) -> Array:
        return self.slots == self._pool.fleet.slots

    def describe(self) -> dict[str, Array]:
        return self._pool.describe(self._progress["day"], self._progress["shock"])

    def begin(self, which: Array, chosen: Sequence[tuple[int, int]] | Array) -> None:
        progress, (days, shocks) = self._progress, np.array(chosen, int).reshape(-1, 2).T
        self._cache.fill(days, shocks)
        progress["day"][which], progress["shock"][which] = days, shocks
        progress["slot"][which] = progress["violations"][which] = 0
        restart(self._pool.fleet, self._states, which)

    def advance(self, actions: Array, moving: Array) -> StepV0:
        """Settle a slot of the `moving` episodes with checked actions."""
        count, pool = len(moving), self._pool
        step = StepV0(np.empty((count, len(self.space.names)), np.float32), np.zeros(count), np.zeros(count))
        given = self._hardware, self._cache.tables, len(pool.shocks), pool.scaling.series, actions, moving

        def work(first: int, stop: int, scratch: tuple[DispatchRules, State, Decision]) -> None:
            _advance(first, stop, *given, self._progress, self._actions, *scratch, step)

        self._threads.run(work)
        return step

    def observe(self) -> Array:
        return self.advance(self._actions[0], np.zeros(len(self._progress), bool)).observations

    def metrics(self, over: Array, seeds: Sequence[int]) -> dict[str, Array]:
        """By episode, the metrics of those that are `over`, and zero for the rest."""
        if self._pool.options.engine == "analytic":
            metrics = day_metrics(self._states.totals[..., 0])
            return metrics if over.all() else {name: values * over for name, values in metrics.items()}
        metrics = {name: np.zeros(len(over)) for name in METRICS}
        for index in np.flatnonzero(over).tolist():
            for name, value in self.outcome(index, seeds[index]).metrics.items():
                metrics.setdefault(name, np.zeros(len(over)))[index] = value
        return metrics

    def outcome(self, index: int, seed: int = 0, engine: str | None = None) -> Outcome:
        """An episode's actions run again as `compare` would run them. Slots still to come get zeros."""
        pool, (day, shock) = self._pool, self._progress[["day", "shock"]][index].item()
        run, actions = pool.run(day, 1, seed), self._actions[:, index].copy()
        decoder = SlotDecoderV0(run.briefing(), pool.scaling)
        actions[self.slots[index] :] = 0

        def decide(now: SlotBriefing) -> SlotDecision:
            decoder.observe(now)
            return decoder.decide(actions[now.slot])

        return run.step(decoder.commitment, decide, shocks=pool.shocks[shock], engine=engine)
