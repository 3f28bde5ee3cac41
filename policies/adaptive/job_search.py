"""Improves a plan's quotas and caps by running the scheduler itself on trials of the next days.

The program knows jobs only as a mean flow, so it keeps wide quotas and is wary of queues. A trial shows where
jobs really go and which are late. Every candidate meets the same trials, so few are enough to rank them.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

import dcenv
from dcenv import Array, Briefing, Jobs, Plan, energy_cost, planned_load_kw
from policies.adaptive.jobs import jobs_kw
from policies.scheduling.job_trials import habits_of, standing

_TRIALS, _DAYS = 8, 2
_APART = 3
"""A trial's second day is so many places from its first, among the recent days."""
_USUAL_DAYS = 14
_BUSY = 0.9
"""The share of a fleet's GPUs that gangs can keep busy for good."""
_VIOLATION = 0.1
"""A violated pool costs the search this part of a pool's energy for a day."""
_WORTH_STEP, _QUOTA_STEP, _MOST_STEPS = 1.3, 0.05, 4
_KEPT, _WARY = 0.5, 0.2
"""Few trials hold no bad week. So using this last part of `max_delay_slots` costs that part of lateness."""
_MONTH_HOURS = 720


class Candidate(NamedTuple):
    """Arrays are by site, class and slot of the day."""

    cost: float
    gpus: Array
    power_cap: Array
    worth: float | None
    """The price of a GPU-hour's work from which the caps follow. None for the program's own."""
    steady: bool
    """True if no cap slows a job by more than the allowance that it earns as it runs."""
    violated: Array  # site, class: on so many days of the trials
    unused: Array  # site, class: the GPUs that the quota leaves, on average


class JobSearch:
    def __init__(self, briefing: Briefing, plan: Plan, renewable_kw: Array, caution: float) -> None:
        """`caution` multiplies the price of a violation."""
        assert briefing.start
        self._briefing, self._plan, self._fleet = briefing, plan, briefing.fleet
        fleet, past, facilities = briefing.fleet, briefing.history, briefing.facilities
        self._whole, self._habits = fleet.whole[:, None], habits_of(past)
        self._own_cap = np.ones_like(plan.gpus) if plan.power_cap is None else plan.power_cap
        self._free_gpus = fleet.training_gpus[:, None] - (plan.gpus * ~self._whole).sum(axis=1)
        own_kw = facilities.overhead * jobs_kw(briefing, plan.gpus, plan.gpus * self._own_cap)
        self._most_kw = own_kw + facilities.grid_max_kw - plan.grid_kw
        self._other_kw = np.tile(planned_load_kw(fleet, plan, briefing) - own_kw - renewable_kw, _DAYS)
        recent = slice(-_USUAL_DAYS, None)
        usual = energy_cost(fleet, past.price[recent], past.carbon[recent]).mean(axis=0)
        days = [briefing.energy_cost, *[(briefing.energy_cost + usual) / 2] * (_DAYS - 1)]
        self._kwh_cost = np.hstack(days) + fleet.demand_charge[:, None] / _MONTH_HOURS
        self._overhead = np.tile(facilities.overhead, _DAYS)
        buys = self._other_kw + np.tile(own_kw, _DAYS) > 0
        self._gpu_kwh_cost = self._kwh_cost * self._overhead * buys
        later = self._gpu_kwh_cost[:, -fleet.slots :]
        self._site_cost = later.mean(axis=1)[:, None] * fleet.training_kw + fleet.transfer_price
        work = past.training[recent].mean(axis=(0, 2)) * fleet.whole / fleet.slot_hours
        self._worth = self._usual_worth(later, work)
        pools = (fleet.class_allowed & fleet.whole).sum()
        self._violation = caution * _VIOLATION * 24 * np.abs(self._site_cost).mean(axis=0) @ work / pools
        self._trials = self._draw_trials()

    def _draw_trials(self) -> list[Jobs]:
        briefing, first_s = self._briefing, self._fleet.start_s(self._briefing.day)
        assert briefing.start
        jobs, trial = standing(briefing.history, briefing.start)
        table = jobs.table()
        days = [self._habits.submissions(first_s + day * 86400, first_s) for day in range(_DAYS)]
        return [
            Jobs.of(
                np.concatenate(
                    [
                        table[trial == at],
                        *(new[(at + _APART * day) % len(new)] for day, new in enumerate(days)),
                    ]
                ),
                first_s,
            )
            for at in range(_TRIALS)
        ]

    def _usual_worth(self, gpu_kwh_cost: Array, work: Array) -> float:
        """What the last GPU-hour of a usual day's work costs, if the cheapest sites and caps do it all."""
        fleet, costs, amounts = self._fleet, [], []
        for one in np.flatnonzero(work).tolist():
            power, speed = fleet.power_curve(one)
            kw = power * fleet.training_kw[one] - fleet.idle_gpu_kw[:, None]
            more_work = np.diff(speed, prepend=0).clip(1e-9)
            each = (np.diff(kw, prepend=0) / more_work)[..., None] * gpu_kwh_cost[:, None]
            gpus = fleet.training_gpus * fleet.class_allowed[:, one] * work[one] / work.sum()
            costs.append((each + fleet.transfer_price[:, one, None, None]).ravel())
            amounts.append(np.outer(gpus, more_work).repeat(fleet.slots) * _BUSY / fleet.slots)
        if not costs:
            return 0.0
        cost, amount = np.concatenate(costs), np.concatenate(amounts)
        order = cost.argsort()
        return max(float(np.interp(work.sum(), amount[order].cumsum(), cost[order])), 0.0)

    def _caps(self, worth: float | None, steady: bool) -> Array:
        """For all the trials' days, the point of each curve whose work is worth most beyond its power."""
        fleet, caps = self._fleet, np.tile(self._own_cap, _DAYS)
        for work in np.flatnonzero(fleet.whole).tolist() if worth is not None else ():
            power, speed = fleet.power_curve(work)
            earned = (worth - fleet.transfer_price[:, work, None, None]) * speed
            gain = earned - self._gpu_kwh_cost[..., None] * power * fleet.training_kw[work]
            gain[..., steady & (speed * (1 + fleet.max_slowdown[work]) < 1)] = -np.inf
            caps[:, work] = power[gain.argmax(axis=2)]
        return caps

    def candidate(self, gpus: Array, worth: float | None, steady: bool = False) -> Candidate:
        """With its mean cost in the trials. The later days keep the last slot's quotas."""
        briefing, fleet, slots, caps = (
            self._briefing,
            self._fleet,
            self._fleet.slots,
            self._caps(worth, steady),
        )
        full_kw = briefing.facilities.overhead * jobs_kw(briefing, gpus, gpus * caps[..., :slots])
        too_many = (gpus * self._whole).sum(axis=1) > self._free_gpus + 1e-6
        if (too_many | (full_kw > self._most_kw + 1e-6)).any():
            return Candidate(np.inf, gpus, caps[..., :slots], worth, steady, *np.zeros((2, *gpus.shape[:2])))
        quota = np.pad(gpus, ((0, 0), (0, 0), (0, slots * (_DAYS - 1))), mode="edge")
        most_gpus = np.tile(self._free_gpus, _DAYS)
        runs = [dcenv.run_alone(fleet, jobs, quota, caps, most_gpus) for jobs in self._trials]
        pools = np.moveaxis(np.array([run.pools for run in runs]), 1, -1)  # trial, site, class, slot
        drawn_kw = jobs_kw(briefing, pools["busy_gpu_s"], pools["full_power_gpu_s"]) / fleet.slot_s
        cost = (
            (self._other_kw + self._overhead * drawn_kw).clip(0) * self._kwh_cost
        ).sum() * fleet.slot_hours
        cost += (pools["restart_gpu_s"].sum(axis=3) * fleet.restart_price).sum() / 3600
        cost += (pools["done_gpu_s"].sum(axis=3) * fleet.transfer_price).sum() / 3600
        unused = quota - pools["peak_gpus"]
        violated = (unused < -1e-6).reshape(*unused.shape[:3], _DAYS, slots).any(axis=4).sum(axis=(0, 3))
        cost += self._violation * violated.sum()
        late_price = max(fleet.settlement.late_gpu_hour, 2 * self._worth)
        slower = 1 / fleet.speed(caps)[..., -slots:].mean(axis=2) - 1
        cost += sum(
            late_price * run.late_gpu_hours + self._left_cost(run.jobs, slower, late_price) for run in runs
        )
        return Candidate(
            float(cost) / len(runs),
            gpus,
            caps[..., :slots],
            worth,
            steady,
            violated,
            unused.mean(axis=(0, 3)),
        )

    def _left_cost(self, jobs: Jobs, slower: Array, late_price: float) -> float:
        """The work that a trial leaves, the lateness that is in store for it, and the risk of more.

        `slower` is by site and class: the delay that each second of work will go on to bring.
        """
        fleet, left_s = self._fleet, (jobs.run_s - jobs.done_s) * (jobs.status != Jobs.DONE)
        allowance_s = fleet.max_delay[jobs.work] * fleet.slot_s + fleet.max_slowdown[jobs.work] * jobs.run_s
        over_s = jobs.delay_s - allowance_s
        delay = np.where(jobs.site >= 0, slower[jobs.site, jobs.work], slower.mean(axis=0)[jobs.work])
        late_s = (over_s + delay * left_s).clip(0) - over_s.clip(0)
        late_s += _WARY * (over_s + _KEPT * fleet.max_delay[jobs.work] * fleet.slot_s).clip(0)
        return float(jobs.gpus @ (self._worth * left_s + late_price * late_s)) / 3600

    def best_plan(self) -> Plan:
        """From the better of the program's quotas and yesterday's, it takes steps while they pay."""
        state, plan = self._briefing.start, self._plan
        best = self.candidate(plan.gpus, self._worth)
        if best.cost == np.inf:  # the connection cannot feed those caps
            best = self.candidate(plan.gpus, None)
        if state and state.quota_since is not None:
            kept = np.where(self._whole, state.quota_since[..., -1:], plan.gpus)
            best = min(best, self.candidate(kept, best.worth), key=_cost)
        best = self._with_best_caps(best)
        for work in np.flatnonzero(self._fleet.whole).tolist():
            for sign in (1, -1):
                best = self._descend(best, partial(self._stepped, work, sign))
        best = min(self.candidate(plan.gpus, None), self._descend(best, self._lent), key=_cost)
        return replace(plan, gpus=best.gpus, power_cap=None if plan.power_cap is None else best.power_cap)

    def _descend(self, best: Candidate, step: Callable[[Candidate], Array | None]) -> Candidate:
        for _ in range(_MOST_STEPS):
            if (gpus := step(best)) is None or (
                tried := self.candidate(gpus, best.worth, best.steady)
            ).cost >= best.cost:
                break
            best = tried
        return best

    def _with_best_caps(self, best: Candidate) -> Candidate:
        if not (self._fleet.whole & (self._fleet.least_power_cap < 1)).any():
            return best
        first = best = min(best, self.candidate(best.gpus, best.worth, steady=True), key=_cost)
        for factor in (1 / _WORTH_STEP, _WORTH_STEP):
            for step in range(1, _MOST_STEPS + 1):
                worth = self._worth * factor**step
                if (self._caps(worth, best.steady) == self._caps(best.worth, best.steady)).all():
                    continue
                if (tried := self.candidate(best.gpus, worth, best.steady)).cost >= best.cost:
                    break
                best = tried
            if best is not first:
                break
        return best

    def _stepped(self, work: int, sign: int, best: Candidate) -> Array | None:
        """A class's quota, raised at the cheapest site with GPUs left, or lowered at the dearest."""
        gpus = best.gpus
        step = np.ceil(max(_QUOTA_STEP * gpus[:, work].sum(axis=0).mean(), self._habits.gang[work], 1))
        free = (self._free_gpus - (gpus * self._whole).sum(axis=1)) * self._fleet.class_allowed[:, work, None]
        room = np.minimum.accumulate(free[:, ::-1], axis=1)[:, ::-1] if sign > 0 else gpus[:, work]
        if not (able := room.max(axis=1) >= 1).any():
            return None
        site = np.where(able, sign * self._site_cost[:, work], np.inf).argmin()
        gpus = gpus.copy()
        gpus[site, work] += sign * room[site].clip(0, step)
        return gpus

    def _lent(self, best: Candidate) -> Array | None:
        """The class that is violated most gets half of what another leaves unused at a site."""
        if not best.violated.any():
            return None
        work = best.violated.sum(axis=0).argmax()
        others = self._fleet.whole & (np.arange(len(self._fleet.whole)) != work)
        unused = best.unused * others * self._fleet.class_allowed[:, work, None]
        if unused.max() < 2:
            return None
        site, lender = np.unravel_index(unused.argmax(), unused.shape)
        gpus, lent = best.gpus.copy(), best.gpus[site, lender].clip(0, unused.max() // 2)
        gpus[site, work] += lent
        gpus[site, lender] -= lent
        return gpus


def _cost(candidate: Candidate) -> float:
    return candidate.cost
