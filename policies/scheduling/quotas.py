"""Turns the program's likely course of whole jobs into quotas.

The scheduler starts a job where the quota leaves the most room. So with the same room at each site that is
meant to get new jobs, they go where the program put them. Room takes only GPUs and power that are spare.
"""

from typing import NamedTuple

import numpy as np

from dcenv import Array, Jobs
from policies.scheduling.job_outlook import JobOutlook
from policies.scheduling.problem import Problem

_WANTED = 0.1
"""A site is meant to get new jobs if it has this share of what the busiest has of them."""
_SLIGHT = 0.1
"""A smaller share of a site's jobs is not worth pausing or moving a day ahead."""
_MOST_GANGS = 200
"""So many waiting jobs of a class are placed one by one."""


class Course(NamedTuple):
    """By site, class and slot, in GPUs."""

    running: Array
    power_cap: Array
    paused: Array
    starts: Array
    coming: Array
    leaving: Array
    new: Array
    waiting: Array  # class, slot
    gpus: Array  # site, slot: those that fluid work leaves
    spare_kw: Array  # site, slot: what more GPUs could draw
    unbilled_kw: Array  # site, slot: the same, without raising the month's peak


class _Quotas:
    """They begin at what runs, and grow within each site's GPUs and power."""

    def __init__(self, problem: Problem, course: Course) -> None:
        self.course, self.gpus = course, course.running.copy()
        self.allowed = (problem.fleet.class_allowed & problem.fleet.whole)[..., None]
        self.kw = np.maximum(problem.training_kw(course.power_cap), 1e-9)

    def free(self, spare_kw: Array) -> tuple[Array, Array]:
        """By site and slot, the GPUs and the kW that are left."""
        course = self.course
        return course.gpus - self.gpus.sum(axis=1), spare_kw - ((self.gpus - course.running) * self.kw).sum(
            axis=1
        )

    def fits(self, spare_kw: Array) -> Array:
        """How many more GPUs each class could have, were it alone."""
        gpus, kw = self.free(spare_kw)
        return np.minimum(gpus[:, None], kw[:, None] / self.kw).clip(0) * self.allowed

    def grow(self, wanted: Array, spare_kw: Array) -> None:
        """Raise them to `wanted`. Where that does not fit, the classes get the same part of their wish."""
        more = np.maximum(wanted - self.gpus, 0) * self.allowed
        asked = more.sum(axis=1), (more * self.kw).sum(axis=1)
        part = np.divide(self.free(spare_kw), np.maximum(asked, 1e-12)).min(axis=0)
        self.gpus += part.clip(0, 1)[:, None] * more


def quotas(problem: Problem, outlook: JobOutlook, course: Course) -> Array:
    """By site, class and slot. Where the plan is made again each slot, only the first has any room."""
    made, fleet = _Quotas(problem, course), problem.fleet
    spare_kw = _before_limits(problem, outlook, course)
    ahead = fleet.whole & ((fleet.max_delay < 1) | (not problem.start.slot_by_slot))
    if problem.start.round_first_only and problem.start.slot_by_slot:
        _fit_gangs(problem, outlook, made)
        _admit_arrivals(outlook, made, np.minimum(spare_kw, course.unbilled_kw), fleet.whole & ~ahead)
    if ahead.any() and (problem.start.round_first_only or not problem.start.slot_by_slot):
        _leave_room(problem, outlook, made, spare_kw, ahead)
    return made.gpus


def _before_limits(problem: Problem, outlook: JobOutlook, course: Course) -> Array:
    """`spare_kw`, less what jobs that cannot pause would still draw when a site's limit falls."""
    rigid = problem.fleet.whole & ~np.isfinite(problem.fleet.restart_s)
    spare_kw = course.spare_kw.clip(0)
    if rigid.any():
        staying = outlook.staying[rigid].max(axis=(0, 1)).clip(1e-3)
        falls = problem.facilities.grid_max_kw < np.maximum.accumulate(problem.facilities.grid_max_kw, axis=1)
        later_kw = np.full(len(spare_kw), np.inf)
        for slot in range(problem.slots - 1, -1, -1) if falls.any() else ():
            spare_kw[:, slot] = np.minimum(spare_kw[:, slot], later_kw)
            later_kw = np.where(falls[:, slot], spare_kw[:, slot], later_kw) / staying[slot]
    return spare_kw


def _leave_room(
    problem: Problem, outlook: JobOutlook, made: _Quotas, spare_kw: Array, classes: Array
) -> None:
    """For jobs that last longer than expected, then for the set's margin, and for a large gang at least."""
    course, own = made.course, made.allowed & classes[:, None]
    shed = course.paused + course.leaving
    stays = own & (shed <= _SLIGHT * (course.running + shed) + 1e-6)
    floor = stays * (shed + outlook.lingering)
    made.grow(course.running + floor, course.spare_kw)
    new = stays * (course.new + course.starts).clip(0)
    wanted = stays & ((new >= _WANTED * new.max(axis=0)) | (not problem.shift))
    each = (outlook.margin - (floor * ~wanted).sum(axis=0)) / np.maximum(wanted.sum(axis=0), 1)
    room = wanted * np.maximum(each, outlook.gang[:, None])
    # Room may have been filled, so it closes no faster than jobs end.
    staying = outlook.staying.max(axis=1)
    for slot in range(1, problem.slots):
        room[..., slot] = (
            np.maximum(room[..., slot], room[..., slot - 1] * staying[:, slot]) * stays[..., slot]
        )
    made.grow(course.running + room, spare_kw)
    # What a full site cannot hold goes to those with the most to spare.
    total = np.maximum(outlook.margin, outlook.gang[:, None]) * classes[:, None]
    for _ in range(min(len(room), 3)):
        left, fits = made.gpus - course.running, made.fits(spare_kw) * stays
        lacking = np.maximum(total - left.sum(axis=0), 0)
        lacking = np.maximum(lacking, (left.max(axis=0) < outlook.gang[:, None]) * outlook.gang[:, None])
        more = lacking * (np.arange(len(fits))[:, None, None] == fits.argmax(axis=0)) * stays
        for slot in range(1, problem.slots):
            more[..., slot] = np.maximum(more[..., slot], more[..., slot - 1] * staying[:, slot])
        made.grow(made.gpus + more * stays, spare_kw)


def _fit_gangs(problem: Problem, outlook: JobOutlook, made: _Quotas) -> None:
    """Make the first slot's quotas whole: each job that runs stays or not, and each other starts or not."""
    course, fleet = made.course, problem.fleet
    assert problem.state
    jobs = problem.state.jobs or Jobs.none(0.0)
    slack_s = outlook.slack_s[: len(jobs)]
    change = course.running[..., 0] - course.starts[..., 0] - course.coming[..., 0] - outlook.running
    largest = np.zeros(change.shape)
    runs = jobs.status == Jobs.RUNNING
    np.maximum.at(largest, (jobs.site[runs], jobs.work[runs]), jobs.gpus[runs])
    # A fall in the quota pauses a whole gang. Less than half of one is worth that only if it cannot stay.
    typical = outlook.running / np.maximum(np.sum(_pools_of(jobs[runs], change.shape), axis=0), 1)
    sheds = (-change > typical / 2) & np.isfinite(fleet.restart_s)
    made.gpus[..., 0] = (outlook.running + np.minimum(change, 0)).clip(0)
    kept = made.gpus.copy()
    kept[..., 0] = np.where(sheds, kept[..., 0], outlook.running)
    made.grow(kept, course.spare_kw)
    held = made.gpus[..., 0].copy()
    budget = course.starts[..., 0] + course.coming[..., 0] + np.maximum(change, 0)
    blocked = np.zeros(made.gpus.shape, bool)
    for work in np.flatnonzero(fleet.whole).tolist():
        queue = np.flatnonzero((jobs.work == work) & ~runs)
        late = slack_s[queue] < fleet.slot_s
        due = late | (slack_s[queue] < fleet.slot_s + outlook.kept_s[work])
        blocked[:, work, 0] = _start_queue(problem, made, jobs[queue], work, budget[:, work], due, late, held)
        if (course.leaving[:, work, 0] * sheds[:, work]).any():
            # The gangs that will be paused are not known, so the largest must fit where they go.
            wanted, coming = made.gpus.copy(), course.coming[:, work, 0]
            wanted[:, work, 0] += (coming > 1e-6) * (coming + largest[sheds[:, work], work].max())
            made.grow(wanted, course.spare_kw)
    made.grow(blocked * course.gpus[:, None], course.spare_kw)
    made.course = course._replace(
        paused=course.paused * sheds[..., None], leaving=course.leaving * sheds[..., None]
    )


def _pools_of(jobs: Jobs, shape: tuple[int, ...]) -> Array:
    return (jobs.site[:, None, None] == np.arange(shape[0])[:, None]) & (
        jobs.work[:, None, None] == np.arange(shape[1])
    )


def _start_queue(
    problem: Problem,
    made: _Quotas,
    queue: Jobs,
    work: int,
    budget: Array,
    due: Array,
    late: Array,
    held: Array,
) -> Array:
    """Give waiting and paused jobs their GPUs, in order. Returns the sites where an overdue one may start."""
    fleet, allowed = problem.fleet, made.allowed[:, work, 0]
    fits, budget = made.fits(made.course.spare_kw)[:, work, 0], budget.copy()
    # Where the program starts nothing now, it is the next starts that say which site is best.
    liking = made.course.starts[:, work, :4].sum(axis=1)
    liking = liking / (liking.sum() + 1)
    open_sites, blocked, room = allowed.copy(), np.zeros(len(fits), bool), np.zeros(len(fits))
    started: list[tuple[float, Array, int]] = []
    for at, (gpus, home) in enumerate(zip(queue.gpus[:_MOST_GANGS], queue.site, strict=False)):
        moves = home < 0 or (queue.status[at] == Jobs.PAUSED and np.isfinite(fleet.move_s[work]))
        sites = allowed & (moves | (np.arange(len(fits)) == home))
        able = sites & (fits >= gpus - 1e-6) & (open_sites | due[at])
        if home >= 0 and able[home] and made.course.leaving[home, work, 0] < gpus / 2:
            able = np.arange(len(fits)) == home
        if able.any() and (due[at:].any() if home < 0 else due[at]) | (
            budget[able].clip(0).sum() >= gpus / 2
        ):
            site = int(np.where(able, np.minimum(budget, gpus).clip(0) + liking, -np.inf).argmax())
            room[site] += gpus
            fits[site] -= gpus
            budget[site] -= gpus
            started.append((gpus, sites, home))
        else:
            blocked |= sites & (late[at] | (due[at] & ~able.any()))
            open_sites &= ~sites
    if len(queue) > _MOST_GANGS:
        room += np.minimum(fits, budget.clip(0))
        blocked |= allowed & late[_MOST_GANGS:].any()
    wanted = made.gpus.copy()
    wanted[:, work, 0] = held[:, work] + _in_order(room, room + fits, started)
    made.grow(wanted, made.course.spare_kw)
    return blocked


def _in_order(room: Array, most: Array, started: list[tuple[float, Array, int]]) -> Array:
    """Widen the room until all jobs start, though each takes its own site or else the one with most room."""
    for _ in range(len(started)):
        left = room.copy()
        for gpus, sites, home in started:
            site = home if home >= 0 and left[home] >= gpus else int(np.where(sites, left, -np.inf).argmax())
            if left[site] < gpus:
                able = sites & (left + most - room >= gpus)
                site = int(np.where(able, left, -np.inf).argmax())
                room[site] += (gpus - left[site]) * able.any()
                break
            left[site] -= gpus
        else:
            break
    return room


def _admit_arrivals(outlook: JobOutlook, made: _Quotas, spare_kw: Array, classes: Array) -> None:
    """Room for the first slot's own arrivals, where the next slot would start them anyway."""
    course = made.course
    if course.starts.shape[2] < 2:
        return
    starts = course.starts[..., 1] * (course.paused[..., 0] + course.leaving[..., 0] < 1e-6)
    eager = classes & (course.waiting[:, :2].sum(axis=1) < 0.5 * outlook.arrivals[:, 1] + 1e-6)
    room = np.maximum(outlook.margin[:, 0] + outlook.arrivals[:, 1], outlook.gang) * eager
    wanted = made.gpus.copy()
    wanted[..., 0] += room * starts / np.maximum(starts.max(axis=0), 1e-6)
    made.grow(wanted, spare_kw)
