"""Intraday episodes side by side. The single environment is a batch of one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dcenv.envs.threads import Threads
from dcenv.envs.v1.actions import ActionLayout
from dcenv.envs.v1.day_cache import cache_for
from dcenv.envs.v1.episodes import Episode, EpisodeSource
from dcenv.envs.v1.observing import slot_names
from dcenv.envs.v1.rewards import AMOUNTS
from dcenv.envs.v1.rules import Rules, rules_for
from dcenv.envs.v1.stepping import PROGRESS, Runs, advance, observe
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.model.metrics import BILL, day_metrics
from dcenv.sim.settlement.state import (
    Decision,
    State,
    blank_decision,
    hardware_of,
    new_states,
    pass_midnight,
    restart,
    shift_arrivals,
    state_of,
)


class Step(NamedTuple):
    amounts: Array  # episode, kind
    day_ended: Array  # episode
    metrics: dict[str, Array]  # episode: those of a day that ended, and else zero; empty if none did
    site_bills: Array | None  # episode, site, term


class _Space(NamedTuple):
    """What one thread works in."""

    rules: list[Rules]  # scenario
    foreseen: State
    decision: Decision
    conditions: Array  # site
    pools: Array


def rows_of(snapshot: dict[str, Array], index: int | None, count: int) -> Array:
    """For each of `count` episodes, the one of the snapshot that it becomes."""
    held = len(snapshot["progress"])
    if index is None and held not in (1, count):
        raise InputError(f"The snapshot has {held} episodes, and the environment {count}. Give an index.")
    if index is not None and not -held <= index < held:
        raise InputError(f"index is {index}, and the snapshot has {held} episodes.")
    return np.arange(count) % held if index is None else np.full(count, index)


class Batch:
    def __init__(self, source: EpisodeSource, count: int, threads: int = 1) -> None:
        fleet = source.fleet
        self.source, self.layout, self.names = source, ActionLayout(fleet), slot_names(fleet)
        self.by_site = False
        """Whether a step gives the bill by site."""
        self.caches = [cache_for(pool) for pool in source.pools]
        self._hardware = [hardware_of(pool.fleet, intraday=True) for pool in source.pools]
        self.states, self._threads = new_states(fleet, count), Threads(count, threads, self._new_space)
        self.rules, self.foreseen, self.decision, *_ = self._threads.parts[0][2]
        self.progress = np.zeros(count, PROGRESS)
        self.progress["over"] = 1
        self.runs = Runs(
            self.progress,
            np.zeros(self.states.unreleased.shape),
            np.zeros((count, fleet.spec.lead_days + 1, fleet.slots, len(fleet.sites))),
            source.episode_days,
            fleet.spec.lead_slots,
            len(source.pools[0].shocks),
            source.joined,
        )
        self._described: dict[str, Array] | None = None

    def _new_space(self) -> _Space:
        foreseen = state_of(new_states(self.source.fleet, 1), 0)
        rules, conditions = (
            [rules_for(pool.fleet) for pool in self.source.pools],
            self.caches[0].tables.conditions,
        )
        return _Space(
            rules, foreseen, blank_decision(self.source.fleet), conditions[0, 0].copy(), foreseen.pools
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._fill(self.progress)

    def _fill(self, progress: Array) -> None:
        for scenario, cache in enumerate(self.caches):
            own = progress[progress["scenario"] == scenario][:, None]
            cache.fill(own["first"] + np.arange(self.runs.days), own["shock"])

    @property
    def over(self) -> Array:
        return self.progress["over"] > 0

    def describe(self) -> dict[str, Array]:
        """By episode, which day it is on."""
        if self._described is None:
            progress, described = self.progress, dict[str, Array]()
            for scenario, pool in enumerate(self.source.pools):
                own = progress["scenario"] == scenario
                days, shocks = (progress["first"] + progress["day"])[own], progress["shock"][own]
                for name, values in ({"scenario": pool.scenario.name} | pool.describe(days, shocks)).items():
                    described.setdefault(name, np.empty(len(own), object))[own] = values
            self._described = described
        return {name: values.copy() for name, values in self._described.items()}

    def begin(self, which: Array, chosen: Sequence[Episode]) -> None:
        """Start the chosen episodes at the positions of a mask."""
        self.progress[which] = [(*episode, 0, 0, 0, 0) for episode in chosen]
        self._fill(self.progress[which])
        self._restart(which)
        self.runs.arrivals[which], self._described = 0.0, None

    def _restart(self, which: Array) -> None:
        for scenario, pool in enumerate(self.source.pools):
            restart(pool.fleet, self.states, which & (self.progress["scenario"] == scenario))

    def advance(self, actions: Array, moving: Array, decided: bool = False) -> Step:
        """Take a step in the `moving` episodes, with checked actions or, if `decided`, with `decision`."""
        amounts, before = np.zeros((len(moving), len(AMOUNTS))), self._site_bills() if self.by_site else None

        def work(first: int, stop: int, space: _Space) -> None:
            kept = (
                self.runs,
                State(*self.states[:-1], space.pools),
                space.foreseen,
                space.decision,
                space.conditions,
            )
            for scenario, cache in enumerate(self.caches):
                own = scenario, self._hardware[scenario], space.rules[scenario], cache.tables
                advance(first, stop, *own, *kept, decided, actions, moving, amounts)

        self._threads.run(work)
        site_bills = None if before is None else self._site_bills() - before
        ended, metrics = self.progress["slot"] == self.source.fleet.slots, {}
        if ended.any():
            metrics = day_metrics(self.states.totals[..., 0])
            metrics = metrics if ended.all() else {name: values * ended for name, values in metrics.items()}
            self._pass_midnight(ended)
        return Step(amounts, ended, metrics, site_bills)

    def _kept(self) -> dict[str, Array]:
        """All that a step leaves for the next, by episode."""
        runs, states = self.runs, self.states._asdict()
        del states["pools"]
        return states | {"progress": runs.progress, "arrivals": runs.arrivals, "bought": runs.committed_kw}

    def snapshot(self) -> dict[str, Array]:
        kept = {name: values.copy() for name, values in self._kept().items()}
        return kept | {"source": np.full(len(self.progress), self.source.digest)}

    def restore(self, snapshot: dict[str, Array], index: int | None) -> None:
        kept, rows = self._kept(), rows_of(snapshot, index, len(self.progress))
        alike = all(np.shape(snapshot.get(name, ()))[1:] == values.shape[1:] for name, values in kept.items())
        if not alike or np.any(snapshot.get("source", self.source.digest) != self.source.digest):
            raise InputError(
                "The snapshot is of another environment. Make this one with the same scenario, terms, shocks "
                "and episode_days."
            )
        for name, values in kept.items():
            values[:] = snapshot[name][rows]
        self._fill(self.progress)
        self._described = None

    def _site_bills(self) -> Array:
        return np.stack([self.states.sites[term] for term in BILL], axis=-1)

    def _pass_midnight(self, ended: Array) -> None:
        progress = self.progress
        if self.runs.joined:
            self._carry_over(ended)
        else:
            self._restart(ended)
        last = ended & (progress["day"] == self.runs.days - 1)
        progress["slot"][ended], progress["over"][last], self._described = 0, 1, None
        progress["day"] += ended & ~last

    def _carry_over(self, ended: Array) -> None:
        progress, month_goes_on = self.progress, np.zeros(len(ended), bool)
        for scenario, cache in enumerate(self.caches):
            own = ended & (progress["scenario"] == scenario)
            month = cache.tables.calendar[(progress["first"] + progress["day"])[own]]
            month_goes_on[own] = month["day_of_month"] < month["days_in_month"]
        which = slice(None) if ended.all() else ended
        pass_midnight(self.source.fleet, self.states, which, month_goes_on[which])
        shift_arrivals(self.source.fleet, self.runs.arrivals, which, 0.0)

    def observe(self) -> Array:
        out = np.empty((len(self.progress), len(self.names)), np.float32)

        def work(first: int, stop: int, space: _Space) -> None:
            for scenario, cache in enumerate(self.caches):
                own = scenario, space.rules[scenario], cache.tables
                observe(first, stop, *own, self.runs, self.states, space.foreseen, out)

        self._threads.run(work)
        return out
