"""The scheduler as a compiled discrete-event simulation. docs/method/jobs.md has its rules.

Quotas, caps and limits change only between slots, so only there can a job be stopped. A slot is
`open_slot`, then `make_way` for each reason to stop jobs, and then `run_slot`.
"""

import math
from typing import Any

import numpy as np

from dcenv.model.jobs import DONE, NOWHERE, PAUSED, RUNNING, WAITING
from dcenv.sim.compiled import kernel, outlined_kernel
from dcenv.sim.jobs.heap import pop, push
from dcenv.sim.jobs.queue import NONE, clear, find, put
from dcenv.sim.jobs.state import EVENTS, LIMITS, LIVE, ROUNDING, SUBMITTED, Scheduler
from dcenv.sim.settlement.state import exceeds

FOR_QUOTA, BY_PAUSING, BY_ANY_MEANS = range(3)
"""Why jobs make way: for their pool's quota, or for their site's limits, with or without losing work."""
_ENDS, _RESTARTED, _FALLS_DUE = range(3)
_AFTER_ANY_PAUSE = 1e15


@kernel
def _tick(time_s: float) -> float:
    """Events fall on whole milliseconds, so that rounding cannot part two that happen at once."""
    return np.floor(time_s * 1e3 + ROUNDING) / 1e3


@kernel
def _due_s(s: Scheduler, job: Any) -> float:
    """When its delay reaches its allowance, if it does no more work."""
    spec = s.classes[job.work]
    return job.submit_s + (job.done_s + _tick(spec.delay_s + spec.slowdown * job.run_s))


@kernel
def _restart_s(s: Scheduler, job: Any, site: int) -> float:
    """How long it would do no work at a site; infinite if it cannot go there."""
    if not s.pools[site, job.work].allowed:
        return math.inf
    if job.status == PAUSED:
        return s.classes[job.work].restart_s if site == job.site else s.classes[job.work].move_s
    return 0.0 if job.site == NOWHERE or job.site == site else math.inf


@kernel
def _gpu_kw(s: Scheduler, work: int, site: int, restarting: bool) -> float:
    return (
        s.classes[work].full_kw * (1.0 if restarting else s.pools[site, work].power_cap)
        - s.sites[site].idle_kw
    )


@kernel
def _count(s: Scheduler, index: int, sign: float) -> None:
    """Add a job to what its site has in use, or take it off."""
    job = s.jobs[index]
    s.pools[job.site, job.work].gpus += sign * job.gpus
    s.sites[job.site].gpus += sign * job.gpus
    s.sites[job.site].kw += sign * s.notes[index].kw


@kernel
def _overfull(site: Any, gpus: float, kw: float) -> bool:
    """Whether a site would be past its limits with so many more GPUs and kW in use."""
    return exceeds(site.gpus + gpus, site.most_gpus) or exceeds(site.kw + kw, site.most_kw)


@outlined_kernel
def count_running(s: Scheduler) -> None:
    """Find the GPUs and the power that the running jobs hold, under the pools' caps as they now are."""
    for site in range(len(s.sites)):
        s.sites[site].gpus = s.sites[site].kw = 0.0
        for work in range(len(s.classes)):
            s.pools[site, work].gpus = 0.0
    for at in range(s.counts[LIVE]):
        index = s.live[at]
        job = s.jobs[index]
        if job.status == RUNNING:
            s.notes[index].kw = job.gpus * _gpu_kw(s, job.work, job.site, job.restart_left_s > 0)
            _count(s, index, 1.0)


@outlined_kernel
def open_slot(s: Scheduler, now_s: float) -> None:
    for work in range(len(s.classes)):
        spec = s.classes[work]
        spec.arrived_gpu_s = spec.unplaced_late_gpu_s = spec.wait_s = 0.0
        spec.started = 0
        for site in range(len(s.sites)):
            pool = s.pools[site, work]
            pool.peak_gpus = pool.busy_gpu_s = pool.full_power_gpu_s = pool.done_gpu_s = 0.0
            pool.restart_gpu_s = pool.undone_gpu_s = pool.late_gpu_s = pool.pauses = pool.stops = 0.0
    index = live = 0
    while index < len(s.jobs) and s.jobs[index].submit_s < now_s:
        if s.jobs[index].status != DONE:
            due_s, note = _due_s(s, s.jobs[index]), s.notes[index]
            note.late_s, note.overdue = max(0.0, now_s - due_s), _tick(due_s) <= now_s
            s.live[live] = index
            live += 1
        index += 1
    s.counts[SUBMITTED], s.counts[LIVE], s.counts[EVENTS], s.counts[LIMITS] = index, live, 0, 0
    count_running(s)


@kernel
def _in_the_way(s: Scheduler, site: int, work: int, reason: int) -> bool:
    if reason == FOR_QUOTA:
        return exceeds(s.pools[site, work].gpus, s.pools[site, work].quota)
    return _overfull(s.sites[site], 0.0, 0.0)


@outlined_kernel
def make_way(s: Scheduler, reason: int) -> None:
    """Stop running jobs until the rest fit, and then spare those that fit after all."""
    size, crowded = 0, False
    for site in range(len(s.sites)):
        for work in range(len(s.classes)):
            crowded |= _in_the_way(s, site, work, reason)
    for at in range(s.counts[LIVE] if crowded else 0):
        index = s.live[at]
        job = s.jobs[index]
        if job.status != RUNNING or not _in_the_way(s, job.site, job.work, reason):
            continue
        if s.classes[job.work].restart_s < math.inf:
            if reason != FOR_QUOTA or not s.notes[index].overdue:
                size = push(s.ranked, size, -_tick(_due_s(s, job)), -index)
        elif reason == BY_ANY_MEANS:
            size = push(s.ranked, size, _AFTER_ANY_PAUSE + 1e3 * _tick(job.done_s), -index)
    last = NONE
    for left in range(size, 0, -1):
        index = -pop(s.ranked, left)[1]
        if _in_the_way(s, s.jobs[index].site, s.jobs[index].work, reason):
            _count(s, index, -1.0)
            s.notes[index].before, last = last, index
    while last != NONE:
        index, last = last, s.notes[last].before
        job = s.jobs[index]
        _count(s, index, 1.0)
        if not _in_the_way(s, job.site, job.work, reason):
            continue
        _count(s, index, -1.0)
        pool, job.restart_left_s = s.pools[job.site, job.work], 0.0
        if s.classes[job.work].restart_s < math.inf:
            job.status = PAUSED
            job.pauses += 1
            pool.pauses += 1
        else:
            pool.stops += 1
            pool.undone_gpu_s += job.gpus * job.done_s
            job.status, job.site, job.done_s = WAITING, NOWHERE, 0.0


@kernel
def _schedule(s: Scheduler, time_s: float, index: int, event: int) -> None:
    s.counts[EVENTS] = push(s.events, s.counts[EVENTS], time_s, 4 * index + event)


@kernel
def _work(s: Scheduler, index: int, now_s: float, stop_s: float) -> None:
    """Enter all that a running job does from now to the slot's end, as nothing can stop it before then."""
    job = s.jobs[index]
    pool, left_s = s.pools[job.site, job.work], job.run_s - job.done_s
    works_from_s = now_s + job.restart_left_s
    if job.limit_s < math.inf:
        limit_s = _tick(works_from_s + max(0.0, job.limit_s - job.done_s) / pool.speed)
        s.counts[LIMITS] = push(s.limits, s.counts[LIMITS], limit_s, index)
    restart_s = min(job.restart_left_s, stop_s - now_s)
    working_s = min(left_s / pool.speed, stop_s - now_s - restart_s)
    done_s = working_s * pool.speed
    job.restart_left_s = _tick(job.restart_left_s - restart_s)
    end_s = _tick(works_from_s + left_s / pool.speed)
    if end_s <= stop_s:
        done_s = left_s
        _schedule(s, end_s, index, _ENDS)
    if restart_s > 0 and _tick(works_from_s) < min(end_s, stop_s):
        _schedule(s, _tick(works_from_s), index, _RESTARTED)
    job.done_s += done_s
    pool.busy_gpu_s += job.gpus * (restart_s + working_s)
    pool.full_power_gpu_s += job.gpus * (restart_s + pool.power_cap * working_s)
    pool.done_gpu_s += job.gpus * done_s
    pool.restart_gpu_s += job.gpus * restart_s
    pool.peak_gpus = max(pool.peak_gpus, pool.gpus)


@kernel
def _show(s: Scheduler, index: int) -> None:
    job, note = s.jobs[index], s.notes[index]
    put(s.queue, note.leaf, job.gpus, note.overdue > 0, job.limit_s - job.done_s)


@kernel
def _fall_due(s: Scheduler, index: int) -> None:
    s.notes[index].overdue = 1
    s.classes[s.jobs[index].work].overdue += 1
    _show(s, index)


@kernel
def _enqueue(s: Scheduler, index: int, now_s: float, stop_s: float) -> None:
    job, note = s.jobs[index], s.notes[index]
    spec = s.classes[job.work]
    note.leaf, note.overdue, s.queue[spec.tail].job = spec.tail, 0, index
    spec.tail += 1
    spec.waiting += 1
    spec.limited += job.limit_s < math.inf
    due_s = _tick(_due_s(s, job))
    if due_s <= now_s:
        _fall_due(s, index)
        return
    _show(s, index)
    if due_s < stop_s:
        _schedule(s, due_s, index, _FALLS_DUE)


@outlined_kernel
def _start(s: Scheduler, index: int, site: int, now_s: float, stop_s: float) -> None:
    job, note = s.jobs[index], s.notes[index]
    spec = s.classes[job.work]
    put(s.queue, note.leaf, math.inf, False, math.inf)
    spec.waiting -= 1
    spec.overdue -= note.overdue
    spec.limited -= job.limit_s < math.inf
    if math.isnan(job.start_s):
        job.start_s = now_s
        spec.started += 1
        spec.wait_s += now_s - job.submit_s
    job.restart_left_s = _restart_s(s, job, site)
    job.status, job.site = RUNNING, site
    note.kw = job.gpus * _gpu_kw(s, job.work, site, job.restart_left_s > 0)
    _count(s, index, 1.0)
    _work(s, index, now_s, stop_s)


@kernel
def _ends_in_time(s: Scheduler, job: Any, site: int, now_s: float) -> bool:
    """Whether, by the time that it asked for, it would be gone when a site's reservation begins."""
    takes_s = _restart_s(s, job, site) + (job.limit_s - job.done_s) / s.pools[site, job.work].speed
    return job.done_s < job.limit_s and _tick(now_s + takes_s) <= s.sites[site].reserved_s


@kernel
def _best_site(s: Scheduler, job: Any, overdue: bool, now_s: float) -> int:
    """Of the sites where it can start now: one within the quota, then its own, then that with most room."""
    best, best_rank, best_room = NOWHERE, -1, 0.0
    for site in range(len(s.sites)):
        place, pool, restart_s = s.sites[site], s.pools[site, job.work], _restart_s(s, job, site)
        within = not exceeds(pool.gpus + job.gpus, pool.quota)
        if restart_s == math.inf or not (within or overdue):
            continue
        if _overfull(place, job.gpus, job.gpus * _gpu_kw(s, job.work, site, restart_s > 0)):
            continue
        if place.closed and not overdue:
            harmless = not exceeds(job.gpus, place.spare_gpus) or _ends_in_time(s, job, site, now_s)
            if job.limit_s == math.inf or not harmless:
                continue
        rank, room = 2 * within + (site == job.site), pool.quota - pool.gpus
        if rank > best_rank or (rank == best_rank and room > best_room + 1e-9):
            best, best_rank, best_room = site, rank, room
    return best


@kernel
def _left(limit: float, used: float) -> float:
    """A little more than can be added before the sum `exceeds` the limit."""
    return limit + 2e-6 * abs(limit) + 2e-5 - used


@kernel
def _free_gpus(s: Scheduler, work: int, site: int, overdue: bool) -> float:
    """No larger job can start at a site."""
    place, pool, gpu_kw = s.sites[site], s.pools[site, work], _gpu_kw(s, work, site, False)
    gpus = _left(place.most_gpus, place.gpus) if pool.allowed else 0.0
    if place.most_kw < math.inf and gpu_kw > 0:
        gpus = min(gpus, _left(place.most_kw, place.kw) / gpu_kw)
    return gpus if overdue else min(gpus, _left(pool.quota, pool.gpus))


@kernel
def _next_that_may_fit(s: Scheduler, work: int, leaf: int, overdue: bool) -> int:
    spec, free = s.classes[work], 0.0
    for site in range(len(s.sites)):
        free = max(free, _free_gpus(s, work, site, overdue))
    return find(s.queue, leaf, spec.tail, 0.0 if overdue else free, free, 0.0, 0.0, 0.0)


@outlined_kernel
def _start_overdue(s: Scheduler, now_s: float, stop_s: float) -> None:
    """The oldest first, whatever their classes."""
    for work in range(len(s.classes)):
        spec = s.classes[work]
        spec.cursor = _next_that_may_fit(s, work, spec.head, True) if spec.overdue else NONE
    while True:
        index = NONE
        for work in range(len(s.classes)):
            leaf = s.classes[work].cursor
            if leaf != NONE and (index == NONE or s.queue[leaf].job < index):
                index = s.queue[leaf].job
        if index == NONE:
            return
        job = s.jobs[index]
        site = _best_site(s, job, True, now_s)
        if site != NOWHERE:
            _start(s, index, site, now_s, stop_s)
        s.classes[job.work].cursor = _next_that_may_fit(s, job.work, s.notes[index].leaf + 1, True)


@kernel
def _room(s: Scheduler, job: Any, site: int, quota: float, gpus: float, kw: float) -> float:
    """The GPUs that a job could have, with so much of each free."""
    gpu_kw = _gpu_kw(s, job.work, site, _restart_s(s, job, site) > 0)
    return min(quota, gpus, kw / gpu_kw if gpu_kw > 0 else math.inf)


@outlined_kernel
def _reserve(s: Scheduler, index: int, now_s: float) -> None:
    """Of the sites that are `wanted`, reserve that where a job fits soonest if others end at their limits."""
    job, best, spare_gpus = s.jobs[index], NOWHERE, 0.0
    for site in range(len(s.sites)):
        place, pool = s.sites[site], s.pools[site, job.work]
        quota = math.inf if s.notes[index].overdue else pool.quota
        place.later_quota = quota - pool.gpus
        place.later_gpus, place.later_kw = place.most_gpus - place.gpus, place.most_kw - place.kw
        room = _room(s, job, site, quota, place.most_gpus, place.most_kw)
        place.wanted = place.wanted and not exceeds(job.gpus, room)
        if place.wanted and best == NOWHERE:
            best, spare_gpus = site, room - job.gpus
    if best == NOWHERE:
        return
    # Where it waits for a job with no limit, no other is sure to be gone in time.
    reserved_s, size, taken = -math.inf, s.counts[LIMITS], 0
    while size > 0 and reserved_s == -math.inf:
        time_s = max(now_s, s.limits[0].key)
        while size > 0 and s.limits[0].key <= time_s:
            s.ranked[taken].key, at = pop(s.limits, size)
            size -= 1
            other = s.jobs[at]
            if other.status == RUNNING:
                s.ranked[taken].job = at
                taken += 1
                place = s.sites[other.site]
                place.later_quota += other.gpus * (other.work == job.work)
                place.later_gpus += other.gpus
                place.later_kw += s.notes[at].kw
        for site in range(len(s.sites)):
            place = s.sites[site]
            if place.wanted and reserved_s == -math.inf:
                room = _room(s, job, site, place.later_quota, place.later_gpus, place.later_kw)
                if not exceeds(job.gpus, room):
                    best, reserved_s, spare_gpus = site, time_s, room - job.gpus
    for at in range(taken):
        size = push(s.limits, size, s.ranked[at].key, s.ranked[at].job)
    s.counts[LIMITS] = size
    s.sites[best].reserved_s, s.sites[best].spare_gpus = reserved_s, max(0.0, spare_gpus)


@kernel
def _hold_places(s: Scheduler, index: int, now_s: float) -> None:
    """Close to later jobs the sites that a job waits for.

    Only where it will fit soonest is there a reservation, which a job that backfills must not hold up.
    """
    job, closed = s.jobs[index], False
    for site in range(len(s.sites)):
        place = s.sites[site]
        could_run = _restart_s(s, job, site) < math.inf and not exceeds(job.gpus, place.all_gpus)
        place.wanted = could_run and not place.closed
        if place.wanted:
            place.closed, place.reserved_s, place.spare_gpus = 1, -math.inf, math.inf
            closed = True
    if closed and s.classes[job.work].limited > (job.limit_s < math.inf):
        _reserve(s, index, now_s)


@kernel
def _next_in_order(s: Scheduler, work: int, leaf: int, now_s: float) -> int:
    """The next job that could start at a site that is still open, or close it, or backfill at another."""
    gpus = limited_gpus = brief_gpus = brief_s = 0.0
    for site in range(len(s.sites)):
        place, free = s.sites[site], _free_gpus(s, work, site, False)
        if place.closed:
            limited_gpus = max(limited_gpus, min(free, _left(place.spare_gpus, 0.0)))
            if place.reserved_s >= now_s:
                brief_gpus, brief_s = max(brief_gpus, free), max(brief_s, place.reserved_s - now_s + 1e-3)
        elif s.pools[site, work].allowed:
            gpus = max(gpus, free, _left(place.all_gpus, 0.0))
    return find(s.queue, leaf, s.classes[work].tail, gpus, 0.0, limited_gpus, brief_gpus, brief_s)


@outlined_kernel
def _start_in_order(s: Scheduler, work: int, now_s: float, stop_s: float) -> None:
    spec = s.classes[work]
    while s.queue[spec.head].gpus == math.inf:
        spec.head += 1
    for site in range(len(s.sites)):
        s.sites[site].closed = 0
    # Which sites the jobs close matters only while there is still one that may fit.
    hopeful, leaf = _next_that_may_fit(s, work, spec.head, False), spec.head
    while hopeful != NONE and leaf != NONE:
        index = s.queue[leaf].job
        job = s.jobs[index]
        site = _best_site(s, job, False, now_s)
        if site == NOWHERE:
            _hold_places(s, index, now_s)
        else:
            if s.sites[site].closed and not _ends_in_time(s, job, site, now_s):
                s.sites[site].spare_gpus -= job.gpus
            _start(s, index, site, now_s, stop_s)
            hopeful = _next_that_may_fit(s, work, max(hopeful, leaf + 1), False) if spec.waiting else NONE
        if hopeful != NONE:
            leaf = _next_in_order(s, work, leaf + 1, now_s)


@kernel
def _close_account(s: Scheduler, index: int, first_s: float, until_s: float, stop_s: float) -> None:
    """Enter a job's lateness up to `until_s`, and its part of the work that arrives in the slot."""
    job = s.jobs[index]
    late_gpu_s = job.gpus * max(0.0, until_s - _due_s(s, job) - s.notes[index].late_s)
    if late_gpu_s > 1e-3 * job.gpus:  # less is only the rounding of events
        if job.site == NOWHERE:
            s.classes[job.work].unplaced_late_gpu_s += late_gpu_s
        else:
            s.pools[job.site, job.work].late_gpu_s += late_gpu_s
    since_s = max(0.0, first_s - job.submit_s)
    s.classes[job.work].arrived_gpu_s += job.gpus * max(0.0, min(job.run_s, stop_s - job.submit_s) - since_s)


@kernel
def _forget_the_finished(s: Scheduler) -> None:
    live = 0
    for at in range(s.counts[LIVE]):
        s.live[live] = s.live[at]
        live += s.jobs[s.live[at]].status != DONE
    s.counts[LIVE] = live


@kernel
def _next_event_s(s: Scheduler) -> float:
    """That a job would have fallen due is no event once it has started."""
    while s.counts[EVENTS] > 0:
        index, event = divmod(s.events[0].job, 4)
        if event != _FALLS_DUE or s.jobs[index].status == WAITING or s.jobs[index].status == PAUSED:
            return s.events[0].key
        pop(s.events, s.counts[EVENTS])
        s.counts[EVENTS] -= 1
    return math.inf


@kernel
def _empty_the_queue(s: Scheduler, stop_s: float) -> None:
    """Give each class a stretch of leaves, with one for each job that may wait in the slot."""
    for work in range(len(s.classes)):
        spec = s.classes[work]
        spec.tail = spec.waiting = spec.overdue = spec.limited = 0
    for at in range(s.counts[LIVE]):
        job = s.jobs[s.live[at]]
        s.classes[job.work].tail += job.status != RUNNING
    coming = s.counts[SUBMITTED]
    while coming < len(s.jobs) and s.jobs[coming].submit_s < stop_s:
        s.classes[s.jobs[coming].work].tail += 1
        coming += 1
    places = 0
    for work in range(len(s.classes)):
        places += s.classes[work].tail
    leaf = clear(s.queue, places)
    for work in range(len(s.classes)):
        spec = s.classes[work]
        spec.head, spec.tail, leaf = leaf, leaf, leaf + spec.tail


@outlined_kernel
def run_slot(s: Scheduler, first_s: float, stop_s: float) -> None:
    _empty_the_queue(s, stop_s)
    for at in range(s.counts[LIVE]):
        if s.jobs[s.live[at]].status == RUNNING:
            _work(s, s.live[at], first_s, stop_s)
        else:
            _enqueue(s, s.live[at], first_s, stop_s)
    now_s, coming = first_s, s.counts[SUBMITTED]
    while now_s <= stop_s:
        while s.counts[EVENTS] > 0 and s.events[0].key <= now_s:
            index, event = divmod(pop(s.events, s.counts[EVENTS])[1], 4)
            s.counts[EVENTS] -= 1
            job = s.jobs[index]
            if event == _ENDS:
                _count(s, index, -1.0)
                job.status, job.end_s, job.done_s, job.restart_left_s = DONE, now_s, job.run_s, 0.0
                _close_account(s, index, first_s, now_s, stop_s)
            elif event == _RESTARTED:
                _count(s, index, -1.0)
                s.notes[index].kw = job.gpus * _gpu_kw(s, job.work, job.site, False)
                _count(s, index, 1.0)
            elif job.status == WAITING or job.status == PAUSED:
                _fall_due(s, index)
        if now_s == stop_s:
            break
        while coming < len(s.jobs) and s.jobs[coming].submit_s <= now_s:
            s.notes[coming].late_s, s.live[s.counts[LIVE]] = 0.0, coming
            s.counts[LIVE] += 1
            _enqueue(s, coming, now_s, stop_s)
            coming += 1
        _start_overdue(s, now_s, stop_s)
        for work in range(len(s.classes)):
            if s.classes[work].waiting:
                _start_in_order(s, work, now_s, stop_s)
        now_s = min(stop_s, s.jobs[coming].submit_s) if coming < len(s.jobs) else stop_s
        now_s = min(now_s, _next_event_s(s))
    _forget_the_finished(s)
    for at in range(s.counts[LIVE]):
        _close_account(s, s.live[at], first_s, stop_s, stop_s)
