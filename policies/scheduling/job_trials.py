"""Trials of what may become of whole jobs: each draws the run times, and takes a recent day's submissions.

They follow from a briefing alone, so every process finds the same ones.
"""

from dataclasses import replace
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

import dcenv  # its `run_alone` brings in Numba, so that is looked up only when it is used
from dcenv import Array, Briefing, FleetState, History, Jobs, Plan
from policies.scheduling.durations import Durations, by_gpus

TRIALS = 16
_DAY_S = 86400
_RECENT_DAYS = 56
_MOST_JOBS = 50_000  # to learn run times from
_LIFE_HOURS = 2.0 ** np.arange(-1, 8)
_FITTED_DAYS = 2
_LARGE_GANG = 0.9
"""The share of the GPU-hours that belongs to gangs no larger than the one that quotas leave room for."""


class Habits:
    """What a history tells of its jobs. Arrays begin with the class."""

    def __init__(self, history: History) -> None:
        self._fleet = fleet = history.fleet
        log, classes = history.jobs or Jobs.none(0.0), len(fleet.classes)
        self.durations = Durations(log[slice(-_MOST_JOBS, None)], classes)
        days = history.dates[-_RECENT_DAYS:].tolist()
        self._days_s = np.array([first for first in map(fleet.start_s, days) if first + _DAY_S <= log.time_s])
        log = log.between(self._days_s.min(initial=np.inf), self._days_s.max(initial=0) + _DAY_S)
        run_s = self.durations.run_s(log, 1 - np.random.default_rng(0).random(len(log)))
        self._recent = replace(log, run_s=run_s)
        own = log.work == np.arange(classes)[:, None]
        self.gang = np.array([by_gpus(log.gpus, log.gpus * run_s * one, _LARGE_GANG) for one in own])
        fits = [_lives(run_s[one], log.gpus[one], fleet.slot_s) for one in own]
        self._lasting, self.mix, self.life_s = map(np.array, zip(*fits, strict=True))
        """A GPU that starts is of two kinds, by `mix`, and each kind ends at the rate of 1 / `life_s`."""
        self._arrivals: dict[bool, Array] = {}
        self._tables: dict[float, Array] = {}

    def _working(self, first_s: Array | float) -> Array:
        dates = (np.asarray(first_s) // _DAY_S).astype(np.int64).astype("datetime64[D]")
        return np.is_busday(self._fleet.calendar_day(dates))

    def _alike(self, first_s: float) -> Array:
        """When recent days began that are like this one, the latest first."""
        alike = self._working(self._days_s) == self._working(first_s)
        return (self._days_s[alike] if alike.any() else self._days_s)[::-1]

    def arrivals(self, first_s: float) -> Array:
        """By class and slot of a day, the GPUs that are expected to be asked for and to outlast the slot."""
        fleet, jobs, working = self._fleet, self._recent, bool(self._working(first_s))
        if working not in self._arrivals:
            days_s, classes = self._alike(first_s), len(fleet.classes)
            firsts = jobs.submit_s.searchsorted(days_s[:, None] + np.arange(fleet.slots + 1) * fleet.slot_s)
            asked = np.pad(
                (jobs.gpus * (jobs.work == np.arange(classes)[:, None])).cumsum(1), ((0, 0), (1, 0))
            )
            gpus = np.diff(asked[:, firsts]).sum(axis=1)
            hour = max(1, fleet.slots // 24)
            gpus = np.mean([np.roll(gpus, step, axis=1) for step in range(-hour, hour + 1)], axis=0)
            self._arrivals[working] = gpus * self._lasting[:, None] / max(len(days_s), 1)
        return self._arrivals[working]

    def submissions(self, first_s: float, since_s: float) -> list[Array]:
        """For each trial, the table of a day's new jobs from `since_s` on."""
        tables = []
        for day_s in np.resize(self._alike(first_s), TRIALS).tolist():
            if day_s not in self._tables:
                day = self._recent.between(day_s, day_s + _DAY_S)
                self._tables[day_s] = Jobs.submitted(
                    day.work, day.submit_s, day.gpus, day.run_s, day.limit_s
                ).table()
            table = self._tables[day_s]
            tables.append(table[table["submit_s"].searchsorted(day_s + max(since_s - first_s, 0)) :].copy())
            tables[-1]["submit_s"] += first_s - day_s
        return tables


def _lives(run_s: Array, gpus: Array, slot_s: float) -> tuple[float, Array, Array]:
    """The part of new jobs' GPUs that outlasts the slot, and two exponentials that fit how those then end."""
    if not len(run_s):
        return 1.0, np.array([0.5, 0.5]), 3600 * _LIFE_HOURS[[3, 6]]
    order, age_s = np.argsort(run_s), np.arange(_FITTED_DAYS * _DAY_S // slot_s + 1) * slot_s
    shares, ended = gpus[order] / gpus.sum(), np.searchsorted(run_s[order], age_s)
    worked_s = np.append(0, (shares * run_s[order]).cumsum())[ended]
    alive = np.diff(worked_s + age_s * (1 - np.append(0, shares.cumsum())[ended])) / slot_s
    decays = np.exp(-age_s[:-1, None] / (3600 * _LIFE_HOURS))
    # The sum over all ages is the work, which must come out right.
    decays, alive = np.vstack([decays, decays.sum(axis=0)]), np.append(alive, alive.sum())
    from scipy.optimize import nnls  # slow to import, and only whole jobs need it

    fits = {pair: nnls(decays[:, pair], alive) for pair in combinations(range(len(_LIFE_HOURS)), 2)}
    pair = min(fits, key=lambda pair: fits[pair][1])
    mix = fits[pair][0] + 1e-12
    return float(mix.sum()), mix / mix.sum(), 3600 * _LIFE_HOURS[list(pair)]


habits_of = lru_cache(maxsize=2)(Habits)


class Standing(NamedTuple):
    """The unfinished jobs of all trials, as they stand when a plan begins."""

    jobs: Jobs
    trial: Array  # job


@lru_cache(maxsize=2)
def standing(history: History, state: FleetState, slot_by_slot: bool = False) -> Standing:
    """Jobs that were last seen before the day are run up to it, under the quotas that were planned since.

    A policy that decides `slot_by_slot` is taken to keep jobs running, and to find room for a gang.
    """
    fleet, habits, seen = history.fleet, habits_of(history), state.jobs
    assert seen is not None
    # Each job gets every quantile once, so that few trials give a good mean.
    ranks = np.random.default_rng(0).permuted(np.tile(np.arange(TRIALS), (len(seen), 1)), axis=1).T
    run_s = habits.durations.run_s(seen, (ranks + 0.5) / TRIALS)
    if state.quota_since is None or seen.time_s >= fleet.start_s(state.day):
        jobs = replace(seen[np.tile(np.arange(len(seen)), TRIALS)], run_s=run_s.ravel())
        return Standing(jobs, np.arange(TRIALS).repeat(len(seen)))
    quota, first_s = state.quota_since, fleet.start_s(state.day)
    if slot_by_slot:
        running = gpus_by_pool(seen, seen.status == Jobs.RUNNING, quota.shape[:2])
        quota = np.maximum(quota + habits.gang[:, None], running[..., None])
    days_s = np.arange(first_s - _DAY_S, seen.time_s - _DAY_S, -_DAY_S)[::-1]
    new, tables = [habits.submissions(day_s, seen.time_s) for day_s in days_s], []
    for drawn, *later in zip(run_s, *new, strict=True):
        jobs = Jobs.of(np.concatenate([replace(seen, run_s=drawn).table(), *later]), seen.time_s)
        caps = 1.0 if state.power_cap_since is None else state.power_cap_since
        table = dcenv.run_alone(fleet, jobs, quota, caps, _left_by_fluid(history, quota)).jobs.table()
        tables.append(table[table["status"] != Jobs.DONE])
    return Standing(Jobs.of(np.concatenate(tables), first_s), np.arange(TRIALS).repeat([*map(len, tables)]))


def likely_use(briefing: Briefing, plan: Plan) -> tuple[Array, Array]:
    """By site, class and slot, the GPUs that jobs will keep busy under a plan's quotas, and their power.

    The power is in GPUs at full power. Both are medians, as a kW too many costs as much as one too few.
    """
    busy, power = (np.median(one, axis=0) / briefing.fleet.slot_s for one in _trial_gpu_s(briefing, plan))
    return busy, power


def trial_use(briefing: Briefing, plan: Plan) -> tuple[Array, Array]:
    """As `likely_use`, but by trial first."""
    busy, power = _trial_gpu_s(briefing, plan) / briefing.fleet.slot_s
    return busy, power


def _trial_gpu_s(briefing: Briefing, plan: Plan) -> Array:
    assert briefing.start
    fleet, history, first_s = briefing.fleet, briefing.history, briefing.fleet.start_s(briefing.day)
    jobs, trial = standing(history, briefing.start)
    table, pools, most_gpus = jobs.table(), [], _left_by_fluid(history, plan.gpus)
    for number, new in enumerate(habits_of(history).submissions(first_s, first_s)):
        jobs = Jobs.of(np.concatenate([table[trial == number], new]), first_s)
        caps = 1.0 if plan.power_cap is None else plan.power_cap
        pools.append(dcenv.run_alone(fleet, jobs, plan.gpus, caps, most_gpus).pools)
    gpu_s = np.array([[one[name] for one in pools] for name in ("busy_gpu_s", "full_power_gpu_s")])
    return np.moveaxis(gpu_s, 2, -1)


def _left_by_fluid(history: History, gpus: Array) -> Array:
    fleet = history.fleet
    return fleet.training_gpus[:, None] - gpus[:, ~fleet.whole].sum(axis=1)


def gpus_by_pool(jobs: Jobs, which: Array, shape: tuple[int, ...]) -> Array:
    """The GPUs of some jobs that have a site, by site and class."""
    pools = (jobs.site * shape[1] + jobs.work)[which]
    return np.bincount(pools, jobs.gpus[which], shape[0] * shape[1]).astype(float).reshape(shape)
