"""Takes a policy's commitments and decisions through `Intraday-v1`, and finds the actions nearest to them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dcenv.envs.common.single import ONLY
from dcenv.envs.v1.batch import days_left
from dcenv.envs.v1.dispatch import commit, dispatch
from dcenv.envs.v1.intraday import IntradayEnvV1
from dcenv.model.arrays import Array
from dcenv.sim.compiled import row_of
from dcenv.sim.settlement.state import Decision, state_of

_STEPS = (0.5, 0.25, 0.12, 0.06, 0.03, 0.015)
_SHORTAGE = 3.0  # too little capacity is far worse than too much
_CATCH_UP = 0.3
_PULL = 1e-3  # toward the zero action, which settles the entries that make no difference


def _search(distance: Callable[[Array], float], start: Array) -> Array:
    """A compass search: move one entry at a time while that helps, in ever smaller steps."""
    action = start.copy()

    def badness() -> float:
        return distance(action) + _PULL * float(action @ action)

    least = badness()
    for size in _STEPS:
        for entry in range(len(action)):
            for move in (size, -size):
                began = kept = action[entry]
                while abs(kept + move) < 1 + size:
                    action[entry] = min(max(kept + move, -1), 1)
                    if (now := badness()) >= least:
                        break
                    least, kept = now, action[entry]
                action[entry] = kept
                if kept != began:
                    break
    return action.astype(np.float32)


class NearestActions:
    """For an episode that has just been reset. If not `exact`, the environment takes the nearest actions."""

    def __init__(self, env: IntradayEnvV1, exact: bool) -> None:
        self._env, self._exact, self._batch = env, exact, env._batch
        which = env._episode.scenario
        self._rules, self._tables = self._batch.rules[which], self._batch.caches[which].tables
        self._zero, self._state = np.zeros(len(env.action_names)), state_of(self._batch.states, 0)
        self._last, self._behind_kw = self._zero, np.zeros(len(env.scenario.fleet.classes))

    def step(self, bought_kw: list[Array], decisions: list[list[Decision]]) -> tuple[Array, Any]:
        """The action, and the step's results. The lists are by day of the episode."""
        env, batch = self._env, self._batch
        _, first, shock, day, slot, commits, _ = batch.progress[0].tolist()
        if committing := env._observation[0] > 0:
            action = self._commitment(first, commits, bought_kw[commits].T)
        else:
            action = self._decision(
                (first + day) * batch.episodes.shocks + shock, day, slot, decisions[day][slot]
            )
        if not self._exact:
            return action, env.step(action)
        decided = None if committing else Decision._make(map(np.ndarray.copy, decisions[day][slot]))
        step = batch.advance(action[None].astype(float), ONLY, decided)
        if committing:
            batch.episodes.committed_kw[0, commits % batch.episodes.committed_kw.shape[1]] = bought_kw[
                commits
            ].T
        return action, env._conclude(step, decided or batch.decision)

    def _closing(self, day: int) -> bool:
        return days_left(self._batch.episodes, day) == 0

    def _jobs(self) -> Array | None:
        return self._batch.held.so_far(0) if self._batch.source.has_jobs else None

    def _commitment(self, first: int, day: int, wanted_kw: Array) -> Array:
        batch, tables, row, found_kw = self._batch, self._tables, first + day, np.zeros(wanted_kw.shape)
        ahead = row_of(tables.ahead, row)
        when = day == 0 or not batch.episodes.joined, self._closing(day)
        arrivals, unit = tables.arrivals_ahead[row], ahead.sites["usual_kw"].mean()
        peak_kw = batch.foreseen.sites["peak_kw"].copy()  # as just observed
        work = arrivals, self._jobs()

        def distance(action: Array) -> float:
            batch.foreseen.sites["peak_kw"] = peak_kw
            commit(self._rules, ahead, *when, action, *work, batch.foreseen, batch.decision, found_kw)
            return float(np.square(found_kw - wanted_kw).sum()) / unit**2 / len(found_kw)

        return _search(distance, self._zero)

    def _decision(self, row: int, day: int, slot: int, wanted: Decision) -> Array:
        batch, tables, fleet = self._batch, self._tables, self._env.scenario.fleet
        outlook = row_of(tables.outlook, row)
        found, arrivals = batch.decision, batch.episodes.arrivals[0]
        found.committed_kw[:] = batch.episodes.committed_kw[
            0, day % batch.episodes.committed_kw.shape[1], slot
        ]
        known = np.hstack([arrivals[:, : fleet.past + slot], tables.training[row, :, slot, None]])
        by_delay = np.pad(known[:, ::-1], ((0, 0), (0, fleet.delays)))[:, : fleet.delays]
        work_kw = by_delay * fleet.training_kw[:, None] / fleet.slot_hours
        instance_kw, unit = fleet.pool_kw(1, fleet.site_capacity), outlook.sites["usual_kw"].mean()
        rate_kw = fleet.site_capacity * self._rules.services["kw_per_rate"][:, None]

        jobs = self._jobs()
        capped, pool_kw = fleet.least_power_cap < 1, np.outer(fleet.training_gpus, fleet.training_kw)

        def power_kw(decision: Decision, training: Array) -> Array:
            """What a decision is judged by. Each service's capacity comes last."""
            serving = (decision.instances * instance_kw).sum(axis=(1, 2))
            battery = decision.charge_kw - decision.discharge_kw
            by_site = battery + fleet.overhead * (serving + training.sum(axis=1))
            capacity = (decision.instances * rate_kw).sum(axis=(0, 2))
            quotas, caps = (
                (decision.gpus * fleet.training_kw)[:, fleet.whole],
                (decision.power_cap * pool_kw)[:, capped],
            )
            return np.concatenate(
                [2 * by_site, battery, 2 * serving, training, quotas, caps, 3 * capacity], axis=None
            )

        # Work that earlier actions left behind is made up for, before it falls due all at once.
        training_kw, allowed = np.vecdot(wanted.release, work_kw), fleet.class_allowed
        made_up = _CATCH_UP * self._behind_kw * allowed / allowed.sum(axis=0)
        wanted_kw, closing = power_kw(wanted, training_kw + made_up), self._closing(day)

        def distance(action: Array) -> float:
            dispatch(self._rules, outlook, slot, closing, action, arrivals, jobs, self._state, found)
            miss = (power_kw(found, np.vecdot(found.release, work_kw)) - wanted_kw) / unit
            return float(miss @ miss - _SHORTAGE * miss[len(miss) - len(fleet.services) :].clip(max=0).sum())

        self._last = _search(distance, self._last).astype(float)
        if not self._exact:
            distance(self._last)
            self._behind_kw += (training_kw - np.vecdot(found.release, work_kw)).sum(axis=0)
        return self._last.astype(np.float32)
