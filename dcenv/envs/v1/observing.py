"""The part of an observation that earlier actions led to, and the space of observations."""

from collections.abc import Iterable, Mapping

import numpy as np

from dcenv.envs.common.spaces import LIMIT, Observations, Scaling
from dcenv.envs.v1.actions import classes_where
from dcenv.envs.v1.outlook import Outlook, feature_names, named
from dcenv.envs.v1.rules import Rules
from dcenv.model.arrays import Array
from dcenv.model.fleet import Fleet
from dcenv.model.jobs import DONE, PAUSED, RUNNING
from dcenv.sim.compiled import each, kernel, outlined_kernel
from dcenv.sim.settlement.state import State

_ONCE = ("month_days", "run_ends", "unused")
_BY_CLASS = ("waiting", "urgent", "due")
_BY_SERVICE = ("running",)
_BY_SITE = ("peak", "stored", "queued", "serving", "committed", "unused")
_OF_JOBS = ("jobs_delay", "jobs_next")
_OF_JOBS_BY_SITE = ("jobs_running", "jobs_paused", "jobs_due")
_TICK_S = 1e-3  # of the scheduler's clock
FAR = 3
"""A run's end shows from this many days before."""


class ObservationsV1(Observations):
    """Saved models hold this class, so it keeps its name and this module. No scaling is applied from it."""

    episode_days = 1
    """Its environment's. A space that an earlier release pickled does not know."""

    def __init__(
        self,
        names: Iterable[str],
        scalings: Iterable[Scaling],
        days: Mapping[str, Iterable[str]],
        day_ahead: bool,
        team: bool = False,
    ) -> None:
        self.scalings, self.team = tuple(scalings), team
        self.days_by_scenario = {name: tuple(dates) for name, dates in days.items()}
        super().__init__(names, self.scalings[0], next(iter(self.days_by_scenario.values())), day_ahead)

    def origins(self) -> list[tuple[Scaling, tuple[str, ...]]]:
        return [(one, self.days_by_scenario[one.scenario]) for one in self.scalings]


def site_kinds(fleet: Fleet) -> list[str]:
    """The entries of the state that each site has one of, without its name."""
    return [*_BY_SITE, *named(_OF_JOBS_BY_SITE, classes_where(fleet, fleet.whole))]


def state_names(fleet: Fleet) -> list[str]:
    return [
        *_ONCE,
        *named(_BY_CLASS, fleet.classes),
        *named(_BY_SERVICE, fleet.services),
        *named(site_kinds(fleet), fleet.sites),
        *named(_OF_JOBS, classes_where(fleet, fleet.whole)),
    ]


def slot_names(fleet: Fleet, calls: bool) -> list[str]:
    return feature_names(fleet, calls) + state_names(fleet)


@kernel
def _bounded(value: float) -> float:
    return min(max(value, -LIMIT), LIMIT)


@kernel
def _site_kw(views: Array) -> float:
    total = 0.0
    for index in each(views):
        total += views[index].usual_kw
    return total / len(views)


@outlined_kernel
def _observe_jobs(rules: Rules, jobs: Array, time_s: float, out: Array) -> None:
    """Write the entries of whole jobs, and leave in `running` the GPUs that they hold.

    A job's allowance would give its run time away. What is known of it is that of the work done so far.
    """
    sites, classes, whole = len(rules.sites), len(rules.classes), 0
    for work in range(classes):
        whole += rules.classes[work].whole
    by_class, slot_s, turn = len(out) - len(_OF_JOBS) * whole, 3600 * rules.slot_hours, 0
    for work in range(classes):
        spec = rules.classes[work]
        if not spec.whole:
            continue
        held = waiting = urgent = due = delayed = oldest = 0.0
        for site in range(sites):
            trainer = rules.trainers[work, site]
            trainer.running = trainer.paused = trainer.due = 0.0
        for index in range(len(jobs)):
            job = jobs[index]
            if job.work != work or job.status == DONE:
                continue
            delay_s = time_s - job.submit_s - job.done_s
            allowance_s = spec.max_delay * slot_s + spec.max_slowdown * job.done_s
            held += job.gpus
            delayed += job.gpus * min(delay_s / max(allowance_s, slot_s), 2.0)
            if job.status == RUNNING:
                rules.trainers[work, job.site].running += job.gpus
                rules.trainers[work, job.site].due += job.gpus * (delay_s > allowance_s - _TICK_S)
                continue
            if job.status == PAUSED:
                rules.trainers[work, job.site].paused += job.gpus
            else:
                waiting += job.gpus
            oldest = oldest if oldest > 0 else job.gpus
            urgent += job.gpus * (3 * delay_s > 2 * allowance_s - _TICK_S)
            due += job.gpus * (delay_s + slot_s > allowance_s + _TICK_S)
        for kind, gpus in enumerate((waiting, urgent, due)):
            out[3 + kind * classes + work] = _bounded(gpus / spec.gpus)
        for site in range(sites):
            trainer, pool = rules.trainers[work, site], max(rules.sites[site].training_gpus, 1.0)
            for kind, gpus in enumerate((trainer.running, trainer.paused, trainer.due)):
                at = by_class + ((kind - len(_OF_JOBS_BY_SITE)) * whole + turn) * sites + site
                out[at] = _bounded(gpus / pool)
        out[by_class + turn] = delayed / max(held, 1e-9)
        out[by_class + whole + turn] = _bounded(oldest / spec.gpus)
        turn += 1


@outlined_kernel
def observe_month(
    rules: Rules,
    views: Array,
    month_days: int,
    days_left: int,
    jobs: Array | None,
    time_s: float,
    state: State,
    out: Array,
) -> None:
    """Write the entries of `state_names` that are known when a day is committed, and zero for the rest."""
    for index in each(out):
        out[index] = 0.0
    out[0], out[1] = month_days / 30, max(0, FAR - days_left) / FAR
    first, site_kw = 3 + 3 * len(rules.classes) + len(rules.services), _site_kw(views)
    for index in range(len(views)):
        if rules.sites[index].demand_charge > 0:
            out[first + index] = _bounded(state.sites[index].peak_kw / site_kw)
    if jobs is not None:
        _observe_jobs(rules, jobs, time_s, out)


@kernel
def _observe_work(rules: Rules, slot: int, classes: Array, arrivals: Array, state: State, out: Array) -> None:
    now, count = rules.past + slot, len(classes)
    for work in range(count):
        if rules.classes[work].whole:
            continue
        max_delay, usual = rules.classes[work].max_delay, classes[work].usual
        soon = (max_delay + 2) // 3
        waiting = urgent = due = 0.0
        for arrival in range(max(0, now - max_delay), now):
            waiting += state.unreleased[work, arrival] * arrivals[work, arrival]
            urgent = waiting if arrival < now - max_delay + soon else urgent
            due = waiting if arrival == now - max_delay else due
        out[3 + work] = _bounded(2 * waiting / (usual * max(1, max_delay)))
        out[3 + count + work] = _bounded(urgent / (usual * max(1, soon)))
        out[3 + 2 * count + work] = _bounded(due / usual)


@kernel
def _observe_serving(rules: Rules, views: Array, rates: Array, state: State, out: Array) -> None:
    """Write each service's running headroom, and leave in `placed_kw` what its instances would draw."""
    for index in each(views):
        rules.sites[index].placed_kw = 0.0
    for service in each(rates):
        total = 0.0
        for index in each(views):
            capacity = 0.0
            for config in each(rules.capacity[index, service]):
                running = state.running[index, service, config]
                capacity += (running if running < np.inf else 0.0) * rules.capacity[index, service, config]
            rules.sites[index].weight = capacity
            total += capacity
        out[service] = _bounded(3 * (total / rates[service] - 1.25)) if total > 0 else 0.0
        gpu_kw = rates[service] * rules.services[service].kw_per_rate
        for index in each(views):
            share = rules.sites[index].weight / total if total > 0 else views[index].weight
            rules.sites[index].placed_kw += share * gpu_kw * views[index].overhead


@outlined_kernel
def observe_slot(
    rules: Rules,
    outlook: Outlook,
    slot: int,
    month_days: int,
    days_left: int,
    jobs: Array | None,
    time_s: float,
    committed_kw: Array,
    arrivals: Array,
    state: State,
    out: Array,
) -> None:
    """Write the entries of `state_names`. `committed_kw` is the slot's, by site."""
    views, classes, sites = outlook.sites[slot], outlook.classes[slot], len(rules.sites)
    observe_month(rules, views, month_days, days_left, jobs, time_s, state, out)
    _observe_work(rules, slot, classes, arrivals, state, out)
    first = 3 + 3 * len(classes)
    _observe_serving(rules, views, outlook.rates[slot], state, out[first:])
    first += len(rules.services)
    per_kw, all_unused = 1 / _site_kw(views), 0.0
    for index in range(sites):
        site, view, queued = rules.sites[index], views[index], 0.0
        for work in each(classes):
            queued += state.training_pools[index, work].queued_gpu_hours / classes[work].usual
        gained_kwh = state.sites[index].stored_kwh - site.start_kwh
        unused_kw = committed_kw[index] + view.renewable_kw - view.base_kw - site.placed_kw
        if jobs is not None:
            for work in each(classes):
                gpu_kw = rules.curves[work].training_kw - site.idle_gpu_kw
                unused_kw -= rules.trainers[work, index].running * gpu_kw * view.overhead
        all_unused += unused_kw
        out[first + sites + index] = 2 * gained_kwh / max(site.max_kwh - site.min_kwh, 1e-3)
        out[first + 2 * sites + index] = _bounded(queued)
        out[first + 3 * sites + index] = _bounded(site.placed_kw * per_kw)
        out[first + 4 * sites + index] = _bounded(committed_kw[index] * per_kw)
        out[first + 5 * sites + index] = _bounded(unused_kw * per_kw)
    out[2] = _bounded(all_unused * per_kw)
