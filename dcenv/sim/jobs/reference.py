"""The scheduler written plainly in SimPy, with a process for each job. The kernel must agree with it.

It follows the rules in docs/method/jobs.md one by one, and shares no logic with `scheduler.py`.
"""

from bisect import insort
from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from math import floor, inf, isfinite, isnan
from operator import attrgetter
from types import SimpleNamespace
from typing import Any

import numpy as np
import simpy
from numpy.typing import ArrayLike

from dcenv.model.arrays import Array
from dcenv.model.fleet import Fleet
from dcenv.model.jobs import DONE, JOB, NOWHERE, PAUSED, RUNNING, WAITING, Jobs
from dcenv.sim.jobs.alone import Scheduled
from dcenv.sim.jobs.state import POOL_SUMS, ROUNDING

_Steps = Generator[simpy.Event, Any, None]
_FIELDS, _SUMS = JOB.names or (), POOL_SUMS.split()
_SLACK = 1e-6
"""In GPUs or kW: sums of fractions are not exact."""


def _ms(seconds: float) -> float:
    """SimPy's clock counts whole milliseconds, so that events which tie on paper tie here."""
    return floor(1e3 * seconds + ROUNDING) if isfinite(seconds) else inf


class _Job(SimpleNamespace):
    """The fields of `Jobs`, and its `order`, `allowance_s` and `process`.

    Its work and its `delay_s` are as they were at `counted_ms`. With no more work it is overdue at `due_ms`.
    """

    __eq__, __hash__ = object.__eq__, object.__hash__  # type: ignore[assignment]


@dataclass
class _JobPool:
    """A class at a site, in one slot."""

    quota: float
    power_cap: float
    speed: float
    sums: dict[str, float] = field(default_factory=lambda: dict.fromkeys(_SUMS, 0.0))


@dataclass
class _JobSite:
    all_gpus: float
    idle_kw: float
    full_kw: list[float]  # class
    gpus: list[float]  # in use, by class
    running: list[_Job] = field(default_factory=list)
    most_gpus: float = 0.0
    most_kw: float = 0.0
    pools: list[_JobPool] = field(default_factory=list)  # class

    def add(self, job: _Job) -> None:
        self.running.append(job)
        self.gpus[job.work] += job.gpus

    def remove(self, job: _Job) -> None:
        self.running.remove(job)
        self.gpus[job.work] -= job.gpus

    def gpu_kw(self, work: int, restart_s: float) -> float:
        """What a job's GPU draws beyond an idle one."""
        return self.full_kw[work] * (1.0 if restart_s else self.pools[work].power_cap) - self.idle_kw

    def free_kw(self) -> float:
        if self.most_kw == inf:
            return inf
        return self.most_kw - sum(
            job.gpus * self.gpu_kw(job.work, job.restart_left_s) for job in self.running
        )

    def free_gpus(self) -> float:
        return self.most_gpus - sum(self.gpus)

    def powered_gpus(self, work: int, restart_s: float) -> float:
        """Those that are free, and have power for a class's job."""
        gpu_kw = self.gpu_kw(work, restart_s)
        return min(self.free_gpus(), self.free_kw() / gpu_kw if gpu_kw > 0 else inf)

    def room(self, work: int) -> float:
        return self.pools[work].quota - self.gpus[work]

    def keeps_quota(self, work: int) -> bool:
        return self.room(work) >= -_SLACK

    def keeps_limits(self) -> bool:
        return min(self.free_gpus(), self.free_kw()) >= -_SLACK

    def note_peak(self, work: int) -> None:
        sums = self.pools[work].sums
        sums["peak_gpus"] = max(sums["peak_gpus"], self.gpus[work])


@dataclass
class _Reservation:
    """By default, there is none."""

    time_ms: float = inf
    spare_gpus: float = inf


class _Cluster:
    def __init__(self, fleet: Fleet, jobs: Jobs) -> None:
        self.env, self.first_s, self.slot_ms = simpy.Environment(), jobs.time_s, _ms(fleet.slot_s)
        self.sites = [
            _JobSite(
                site.training_gpus, site.idle_gpu_kw, fleet.training_kw.tolist(), [0.0] * len(fleet.classes)
            )
            for site in fleet.spec.sites
        ]
        self.allowed = [np.flatnonzero(column).tolist() for column in fleet.class_allowed.T]
        self.restart_s, self.move_s = fleet.restart_s.tolist(), fleet.move_s.tolist()
        self.queue: list[_Job] = []
        self.changed, self.late_gpu_s = self.env.event(), 0.0
        self.jobs = [_Job(**dict(zip(_FIELDS, row, strict=True))) for row in jobs.table().tolist()]
        allowances_s = (fleet.max_delay * fleet.slot_s)[jobs.work] + fleet.max_slowdown[
            jobs.work
        ] * jobs.run_s
        for order, (job, allowance_s) in enumerate(zip(self.jobs, allowances_s.tolist(), strict=True)):
            job.order, job.allowance_s = order, _ms(allowance_s) / 1e3
            if job.status != DONE:
                job.process = self.env.process(self.life(job))

    # A job's life

    def life(self, job: _Job) -> _Steps:
        submit_ms = _ms(job.submit_s - self.first_s)
        yield self.env.timeout(max(submit_ms, 0))
        job.counted_ms, job.late_gpu_s = self.env.now, 0.0
        job.delay_s = (self.env.now - submit_ms) / 1e3 - job.done_s
        self.count(job)
        if job.status == RUNNING:
            self.sites[job.site].add(job)
        else:
            insort(self.queue, job, key=attrgetter("order"))
        self.call_scheduler()
        while job.status != DONE:
            event, wait_ms = self.next_event(job)
            try:
                yield self.env.timeout(wait_ms)
            except simpy.Interrupt:
                continue
            self.count(job)
            if event == "ends":
                self.pool(job).sums["done_gpu_s"] += job.gpus * (job.run_s - job.done_s)
                self.sites[job.site].remove(job)
                job.status, job.done_s, job.end_s = DONE, job.run_s, self.first_s + self.env.now / 1e3
                self.book_lateness(job)
            self.call_scheduler()

    def next_event(self, job: _Job) -> tuple[str, float]:
        """What happens to it next if it is left alone, and in how long."""
        if job.status != RUNNING:
            return "becomes overdue", inf if self.overdue(job) else job.due_ms - self.env.now
        if job.restart_left_s:
            return "ends its restart", _ms(job.restart_left_s)
        return "ends", _ms((job.run_s - job.done_s) / self.pool(job).speed)

    def count(self, job: _Job) -> None:
        """Bring its work, its delay and its pool's sums up to the present."""
        passed_s, work_s, job.counted_ms = (self.env.now - job.counted_ms) / 1e3, 0.0, self.env.now
        if job.status == RUNNING and passed_s:
            pool, restart_s = self.pool(job), min(job.restart_left_s, passed_s)
            work_s = (passed_s - restart_s) * pool.speed
            job.done_s += work_s
            job.restart_left_s = round(job.restart_left_s - restart_s, 3)
            pool.sums["busy_gpu_s"] += job.gpus * passed_s
            pool.sums["restart_gpu_s"] += job.gpus * restart_s
            pool.sums["done_gpu_s"] += job.gpus * work_s
            pool.sums["full_power_gpu_s"] += job.gpus * (restart_s + (passed_s - restart_s) * pool.power_cap)
        self.delay(job, passed_s - work_s)

    def delay(self, job: _Job, seconds: float) -> None:
        job.delay_s += seconds
        job.late_gpu_s += job.gpus * min(max(job.delay_s - job.allowance_s, 0), seconds)
        job.due_ms = self.env.now + _ms(job.allowance_s - job.delay_s)

    def book_lateness(self, job: _Job) -> None:
        """A slot's lateness counts where the job is as it ends, or as the slot does."""
        self.late_gpu_s += job.late_gpu_s
        if job.site != NOWHERE:
            self.pool(job).sums["late_gpu_s"] += job.late_gpu_s
        job.late_gpu_s = 0.0

    def overdue(self, job: _Job) -> bool:
        """Of a job that waits, or of any as a slot begins."""
        return bool(job.due_ms <= self.env.now)

    def pauses(self, job: _Job) -> bool:
        return bool(self.restart_s[job.work] < inf)

    def pool(self, job: _Job) -> _JobPool:
        return self.sites[job.site].pools[job.work]

    # As a slot begins, jobs make way

    def make_way(self, site: _JobSite) -> None:
        def in_order() -> list[_Job]:
            return sorted(
                site.running,
                key=lambda job: (
                    (0, -job.due_ms, -job.order) if self.pauses(job) else (1, _ms(job.done_s), -job.order)
                ),
            )

        for work in range(len(site.pools)):
            willing = [
                job for job in in_order() if job.work == work and self.pauses(job) and not self.overdue(job)
            ]
            self.stop_until(partial(site.keeps_quota, work), site, willing)
        self.stop_until(site.keeps_limits, site, in_order())

    def stop_until(self, rest_fit: Callable[[], bool], site: _JobSite, jobs: list[_Job]) -> None:
        stopped = []
        for job in jobs:
            if rest_fit():
                break
            site.remove(job)
            stopped.append(job)
        for job in reversed(stopped):
            site.add(job)
            if not rest_fit():
                site.remove(job)
                self.stop(job)

    def stop(self, job: _Job) -> None:
        sums, job.restart_left_s = self.pool(job).sums, 0.0
        if self.pauses(job):
            sums["pauses"] += 1
            job.status, job.pauses = PAUSED, job.pauses + 1
        else:
            sums["stops"] += 1
            sums["undone_gpu_s"] += job.gpus * job.done_s
            self.delay(job, job.done_s)
            job.status, job.site, job.done_s = WAITING, NOWHERE, 0.0
        insort(self.queue, job, key=attrgetter("order"))
        job.process.interrupt()

    # Then, and at each event, jobs start

    def start_jobs(self) -> None:
        now_ms, free_gpus = self.env.now, self.most_free_gpus()
        for job in [job for job in self.queue if job.gpus <= free_gpus and job.due_ms <= now_ms]:
            self.start_at_best(job, [at for at in self.homes(job) if self.has_gpus_and_power(job, at)])
        for work in range(len(self.allowed)):
            self.start_in_order(work)

    def start_in_order(self, work: int) -> None:
        held_up: dict[int, _Reservation] = {}
        free_gpus = self.most_free_gpus()
        for job in [job for job in self.queue if job.work == work]:
            if len(held_up) == len(self.allowed[work]) and (job.limit_s == inf or job.gpus > free_gpus):
                continue
            homes = self.homes(job)
            sites = [at for at in homes if self.within_quota(job, at) and self.has_gpus_and_power(job, at)]
            sites = [at for at in sites if at not in held_up or self.may_pass(job, at, held_up[at])]
            if not sites:
                held_up |= self.reserve(job, [at for at in homes if at not in held_up])
                continue
            self.start_at_best(job, sites)
            if job.site in held_up and not self.gone_in_time(job, job.site, held_up[job.site]):
                held_up[job.site].spare_gpus -= job.gpus

    def most_free_gpus(self) -> float:
        return max(site.free_gpus() for site in self.sites) + _SLACK

    def homes(self, job: _Job) -> list[int]:
        """The sites where it could run."""
        moves = job.status == PAUSED and self.move_s[job.work] < inf
        sites = self.allowed[job.work] if job.site == NOWHERE or moves else [job.site]
        return [at for at in sites if job.gpus <= self.sites[at].all_gpus + _SLACK]

    def restart_at(self, job: _Job, at: int) -> Any:
        if job.status == PAUSED:
            return (self.restart_s if at == job.site else self.move_s)[job.work]
        return job.restart_left_s

    def has_gpus_and_power(self, job: _Job, at: int) -> bool:
        return bool(job.gpus <= self.sites[at].powered_gpus(job.work, self.restart_at(job, at)) + _SLACK)

    def within_quota(self, job: _Job, at: int) -> bool:
        return bool(job.gpus <= self.sites[at].room(job.work) + _SLACK)

    def start_at_best(self, job: _Job, sites: list[int]) -> None:
        def merit(at: int) -> tuple[bool, bool, float]:
            return self.within_quota(job, at), at == job.site, round(self.sites[at].room(job.work), 6)

        if not sites:
            return
        at = max(sites, key=merit)
        self.count(job)
        job.status, job.site, job.restart_left_s = RUNNING, at, self.restart_at(job, at)
        if isnan(job.start_s):
            job.start_s = self.first_s + self.env.now / 1e3
        self.queue.remove(job)
        self.sites[at].add(job)
        self.sites[at].note_peak(job.work)
        job.process.interrupt()

    # Backfilling

    def limit_ms(self, job: _Job, at: int) -> float:
        """When it would reach its limit there, or now if it is past that."""
        speed = self.sites[at].pools[job.work].speed
        left_s = self.restart_at(job, at) + max(job.limit_s - job.done_s, 0) / speed
        return max(self.env.now, (job.counted_ms if job.status == RUNNING else self.env.now) + _ms(left_s))

    def gone_in_time(self, job: _Job, at: int, reserved: _Reservation) -> bool:
        return job.done_s < job.limit_s and self.limit_ms(job, at) <= reserved.time_ms < inf

    def may_pass(self, job: _Job, at: int, reserved: _Reservation) -> bool:
        if job.limit_s == inf:
            return False
        return job.gpus <= reserved.spare_gpus + _SLACK or self.gone_in_time(job, at, reserved)

    def reserve(self, job: _Job, sites: list[int]) -> dict[int, _Reservation]:
        """It holds up all of these sites, and reserves the one where it would fit soonest."""
        chances = {}
        if any(other.limit_s < inf for other in self.queue):
            chances = {at: chance for at in sites if (chance := self.first_chance(job, at))}
        soonest = min(chances, key=lambda at: chances[at].time_ms, default=None)
        return {at: chances[at] if at == soonest else _Reservation() for at in sites}

    def first_chance(self, job: _Job, at: int) -> _Reservation | None:
        site = self.sites[at]
        later = replace(site, running=site.running.copy(), gpus=site.gpus.copy())
        ends_ms = {other: self.limit_ms(other, at) for other in site.running}.__getitem__
        for time_ms, ending in groupby(sorted(site.running, key=ends_ms), ends_ms):
            for other in ending:
                later.remove(other)
            gpus = later.powered_gpus(job.work, self.restart_at(job, at))
            if not self.overdue(job):
                gpus = min(gpus, later.room(job.work))
            if job.gpus <= gpus + _SLACK:
                return _Reservation(time_ms, gpus - job.gpus)
        return None

    # The scheduler's own process

    def schedule(self, slots: list[list[tuple[float, float, list[_JobPool]]]]) -> _Steps:
        for limits in slots:
            for site, limit in zip(self.sites, limits, strict=True):
                site.most_gpus, site.most_kw, site.pools = limit
            yield from self.let_jobs_act()
            for site in self.sites:
                self.make_way(site)
                for work in range(len(site.pools)):
                    site.note_peak(work)
                for job in site.running:
                    job.process.interrupt()  # its speed may have changed
            end_ms, over = self.env.now + self.slot_ms, self.env.timeout(self.slot_ms)
            while self.env.now < end_ms:
                self.changed = self.env.event()
                self.start_jobs()
                yield self.changed | over
                yield from self.let_jobs_act()
            for job in self.queue + [job for site in self.sites for job in site.running]:
                self.count(job)
                self.book_lateness(job)

    def call_scheduler(self) -> None:
        if not self.changed.triggered:
            self.changed.succeed()

    def let_jobs_act(self) -> _Steps:
        """Wait for all else that happens in this millisecond."""
        while self.env.peek() == self.env.now:
            yield self.env.timeout(0)


def run_in_simpy(
    fleet: Fleet,
    jobs: Jobs,
    quota: Array,
    power_cap: ArrayLike = 1.0,
    most_gpus: ArrayLike | None = None,
    most_kw: ArrayLike = np.inf,
) -> Scheduled:
    """As `run_alone`. Its pools have only the fields of `POOL_SUMS`."""
    sites, classes, slots = quota.shape
    caps = np.broadcast_to(power_cap, quota.shape)
    by_slot = np.stack([quota, caps, fleet.speed(caps)]).transpose(3, 1, 2, 0).tolist()
    pools = [[[_JobPool(*pool) for pool in site] for site in slot] for slot in by_slot]
    most_gpus = fleet.training_gpus[:, None] if most_gpus is None else most_gpus
    gpus, kw = (np.broadcast_to(most, (sites, slots)).T.tolist() for most in (most_gpus, most_kw))
    limits = [list(zip(*slot, strict=True)) for slot in zip(gpus, kw, pools, strict=True)]
    cluster = _Cluster(fleet, jobs)
    cluster.env.run(cluster.env.process(cluster.schedule(limits)))
    table = np.array([attrgetter(*_FIELDS)(job) for job in cluster.jobs], JOB)
    sums = [tuple(pool.sums.values()) for slot in pools for site in slot for pool in site]
    return Scheduled(
        Jobs.of(table, jobs.time_s + slots * fleet.slot_s),
        np.array(sums, [(name, float) for name in _SUMS]).reshape(slots, sites, classes),
        cluster.late_gpu_s / 3600,
    )
