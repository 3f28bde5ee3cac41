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
from dcenv.sim.jobs.state import EVENTS, LIVE, SUBMITTED, Scheduler
from dcenv.sim.settlement.state import exceeds

FOR_QUOTA, BY_PAUSING, BY_ANY_MEANS = range(3)
"""Why jobs make way: for their pool's quota, or for their site's limits, with or without losing work."""
_ENDS, _RESTARTED, _FALLS_DUE = range(3)
_NONE = -1
_AFTER_ANY_PAUSE = 1e15


@kernel
def _tick(time_s: float) -> float:
    """Events fall on whole milliseconds, so that rounding cannot part two that happen at once."""
    return np.rint(time_s * 1e3) / 1e3


@kernel
def _due_s(s: Scheduler, job: Any) -> float:
    """When its delay reaches its allowance, if it does no more work."""
    spec = s.classes[job.work]
    return job.submit_s + (job.done_s + spec.delay_s + spec.slowdown * job.run_s)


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
    s.counts[SUBMITTED], s.counts[LIVE], s.counts[EVENTS] = index, live, 0
    count_running(s)


@kernel
def _in_the_way(s: Scheduler, job: Any, reason: int) -> bool:
    if reason == FOR_QUOTA:
        return exceeds(s.pools[job.site, job.work].gpus, s.pools[job.site, job.work].quota)
    return _overfull(s.sites[job.site], 0.0, 0.0)


@outlined_kernel
def make_way(s: Scheduler, reason: int) -> None:
    """Stop running jobs until the rest fit, and then spare those that fit after all."""
    size = 0
    for at in range(s.counts[LIVE]):
        index = s.live[at]
        job = s.jobs[index]
        if job.status != RUNNING or not _in_the_way(s, job, reason):
            continue
        if s.classes[job.work].restart_s < math.inf:
            if reason != FOR_QUOTA or not s.notes[index].overdue:
                size = push(s.ranked, size, -_tick(_due_s(s, job)), -index)
        elif reason == BY_ANY_MEANS:
            size = push(s.ranked, size, _AFTER_ANY_PAUSE + np.rint(job.done_s), -index)
    last = _NONE
    for left in range(size, 0, -1):
        index = -pop(s.ranked, left)[1]
        if _in_the_way(s, s.jobs[index], reason):
            _count(s, index, -1.0)
            s.notes[index].before, last = last, index
    while last != _NONE:
        index, last = last, s.notes[last].before
        job = s.jobs[index]
        _count(s, index, 1.0)
        if not _in_the_way(s, job, reason):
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
    job, note = s.jobs[index], s.notes[index]
    pool, left_s = s.pools[job.site, job.work], job.run_s - job.done_s
    works_from_s = now_s + job.restart_left_s
    note.expected_end_s = _tick(works_from_s + max(0.0, job.limit_s - job.done_s) / pool.speed)
    restart_s = min(job.restart_left_s, stop_s - now_s)
    working_s = min(left_s / pool.speed, stop_s - now_s - restart_s)
    done_s = working_s * pool.speed
    job.restart_left_s = _tick(job.restart_left_s - restart_s)
    end_s = _tick(works_from_s + left_s / pool.speed)
    if end_s <= stop_s:
        done_s = left_s
        _schedule(s, end_s, index, _ENDS)
    if restart_s > 0 and pool.power_cap < 1 and _tick(works_from_s) < min(end_s, stop_s):
        _schedule(s, _tick(works_from_s), index, _RESTARTED)
    job.done_s += done_s
    pool.busy_gpu_s += job.gpus * (restart_s + working_s)
    pool.full_power_gpu_s += job.gpus * (restart_s + pool.power_cap * working_s)
    pool.done_gpu_s += job.gpus * done_s
    pool.restart_gpu_s += job.gpus * restart_s
    pool.peak_gpus = max(pool.peak_gpus, pool.gpus)


@kernel
def _fall_due(s: Scheduler, index: int) -> None:
    spec = s.classes[s.jobs[index].work]
    s.notes[index].overdue = 1
    spec.overdue += 1
    spec.least_overdue_gpus = min(spec.least_overdue_gpus, s.jobs[index].gpus)


@kernel
def _enqueue(s: Scheduler, index: int, now_s: float, stop_s: float) -> None:
    job, note = s.jobs[index], s.notes[index]
    spec = s.classes[job.work]
    note.before, note.after, note.overdue = spec.tail, _NONE, 0
    if spec.tail == _NONE:
        spec.head, spec.least_gpus = index, job.gpus
    else:
        s.notes[spec.tail].after = index
    spec.tail, spec.least_gpus = index, min(spec.least_gpus, job.gpus)
    spec.limited += job.limit_s < math.inf
    due_s = _tick(_due_s(s, job))
    if due_s <= now_s:
        _fall_due(s, index)
    elif due_s < stop_s:
        _schedule(s, due_s, index, _FALLS_DUE)


@outlined_kernel
def _start(s: Scheduler, index: int, site: int, now_s: float, stop_s: float) -> None:
    job, note = s.jobs[index], s.notes[index]
    spec = s.classes[job.work]
    if note.before == _NONE:
        spec.head = note.after
    else:
        s.notes[note.before].after = note.after
    if note.after == _NONE:
        spec.tail = note.before
    else:
        s.notes[note.after].before = note.before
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
def _has_room(s: Scheduler, work: int, gpus: float, overdue: bool) -> bool:
    """False if no job of at least that size can start, which spares a walk along the queue."""
    for site in range(len(s.sites)):
        pool = s.pools[site, work]
        if (
            pool.allowed
            and (overdue or not exceeds(pool.gpus + gpus, pool.quota))
            and not _overfull(s.sites[site], gpus, gpus * _gpu_kw(s, work, site, False))
        ):
            return True
    return False


@outlined_kernel
def _start_overdue(s: Scheduler, now_s: float, stop_s: float) -> None:
    """The oldest first, whatever their classes."""
    unseen = 0
    for work in range(len(s.classes)):
        spec = s.classes[work]
        hopeful = spec.overdue > 0 and _has_room(s, work, spec.least_overdue_gpus, True)
        spec.cursor = spec.head if hopeful else _NONE
        unseen += hopeful * spec.overdue
    if unseen == 0:
        return
    for work in range(len(s.classes)):
        spec = s.classes[work]
        spec.least_passed_gpus = math.inf if spec.cursor != _NONE else spec.least_overdue_gpus
    while unseen > 0:
        index = _NONE
        for work in range(len(s.classes)):
            cursor = s.classes[work].cursor
            index = cursor if cursor != _NONE and (index == _NONE or cursor < index) else index
        if index == _NONE:
            break
        job = s.jobs[index]
        spec = s.classes[job.work]
        spec.cursor = s.notes[index].after
        if not s.notes[index].overdue:
            continue
        unseen -= 1
        site = _best_site(s, job, True, now_s)
        if site == NOWHERE:
            spec.least_passed_gpus = min(spec.least_passed_gpus, job.gpus)
            continue
        _start(s, index, site, now_s, stop_s)
        if spec.overdue > 0 and not _has_room(s, job.work, spec.least_overdue_gpus, True):
            spec.cursor, spec.least_passed_gpus = _NONE, spec.least_overdue_gpus
    for work in range(len(s.classes)):
        s.classes[work].least_overdue_gpus = s.classes[work].least_passed_gpus


@outlined_kernel
def _earliest_room(s: Scheduler, index: int, site: int, now_s: float) -> tuple[float, float]:
    """When a job will fit at a site, if those there end at their limits, and the GPUs that it then leaves.

    Those are below zero if it will never fit.
    """
    job, place, size = s.jobs[index], s.sites[site], 0
    pool, gpu_kw = s.pools[site, job.work], _gpu_kw(s, job.work, site, _restart_s(s, job, site) > 0)
    quota = math.inf if s.notes[index].overdue else pool.quota
    if exceeds(job.gpus, min(quota, place.most_gpus)):
        return math.inf, -1.0
    for at in range(s.counts[LIVE]):
        other = s.live[at]
        if s.jobs[other].status == RUNNING and s.jobs[other].site == site:
            size = push(s.ranked, size, max(now_s, s.notes[other].expected_end_s), other)
    in_quota, gpus, kw = quota - pool.gpus, place.most_gpus - place.gpus, place.most_kw - place.kw
    while size > 0:
        time_s, other = pop(s.ranked, size)
        size -= 1
        in_quota += s.jobs[other].gpus * (s.jobs[other].work == job.work)
        gpus, kw = gpus + s.jobs[other].gpus, kw + s.notes[other].kw
        room = min(in_quota, gpus, kw / gpu_kw if gpu_kw > 0 else math.inf)
        if not exceeds(job.gpus, room) and (size == 0 or s.ranked[0].key > time_s):
            return time_s, max(0.0, room - job.gpus)
    return math.inf, -1.0


@kernel
def _hold_places(s: Scheduler, index: int, now_s: float) -> int:
    """Close to later jobs the sites that a job waits for. Returns how many were open.

    Only where it will fit soonest is there a reservation, which a job that backfills must not hold up.
    """
    job, closed = s.jobs[index], 0
    best, best_s, best_spare = NOWHERE, math.inf, 0.0
    backfills = s.classes[job.work].limited > (job.limit_s < math.inf)
    for site in range(len(s.sites)):
        place = s.sites[site]
        if place.closed or _restart_s(s, job, site) == math.inf:
            continue
        place.closed, place.reserved_s, place.spare_gpus = 1, -math.inf, math.inf
        closed += 1
        if backfills:
            time_s, spare = _earliest_room(s, index, site, now_s)
            if spare >= 0 and (best == NOWHERE or time_s < best_s):
                best, best_s, best_spare = site, time_s, spare
    if best != NOWHERE:
        # Where it waits for a job with no limit, no other is sure to be gone in time.
        s.sites[best].reserved_s = best_s if best_s < math.inf else -math.inf
        s.sites[best].spare_gpus = best_spare
    return closed


@outlined_kernel
def _start_in_order(s: Scheduler, work: int, now_s: float, stop_s: float) -> None:
    spec, still_open, least = s.classes[work], 0, math.inf
    for site in range(len(s.sites)):
        s.sites[site].closed = 0
        still_open += s.pools[site, work].allowed
    index = spec.head
    while index != _NONE:
        job, after = s.jobs[index], s.notes[index].after
        site = _best_site(s, job, False, now_s)
        if site == NOWHERE:
            least = min(least, job.gpus)
            if still_open:
                still_open -= _hold_places(s, index, now_s)
            if not still_open and not spec.limited:
                return
        else:
            if s.sites[site].closed and not _ends_in_time(s, job, site, now_s):
                s.sites[site].spare_gpus -= job.gpus
            _start(s, index, site, now_s, stop_s)
            if after != _NONE and not _has_room(s, work, spec.least_gpus, False):
                return
        index = after
    spec.least_gpus = least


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


@outlined_kernel
def run_slot(s: Scheduler, first_s: float, stop_s: float) -> None:
    for work in range(len(s.classes)):
        spec = s.classes[work]
        spec.head = spec.tail = _NONE
        spec.overdue, spec.limited, spec.least_overdue_gpus = 0, 0, math.inf
    for at in range(s.counts[LIVE]):
        if s.jobs[s.live[at]].status == RUNNING:
            _work(s, s.live[at], first_s, stop_s)
        else:
            _enqueue(s, s.live[at], first_s, stop_s)
    now_s, coming, finished = first_s, s.counts[SUBMITTED], 0
    while now_s <= stop_s:
        while s.counts[EVENTS] > 0 and s.events[0].key <= now_s:
            index, event = divmod(pop(s.events, s.counts[EVENTS])[1], 4)
            s.counts[EVENTS] -= 1
            job = s.jobs[index]
            if event == _ENDS:
                _count(s, index, -1.0)
                job.status, job.end_s, job.done_s, job.restart_left_s = DONE, now_s, job.run_s, 0.0
                _close_account(s, index, first_s, now_s, stop_s)
                finished += 1
            elif event == _RESTARTED:
                _count(s, index, -1.0)
                s.notes[index].kw = job.gpus * _gpu_kw(s, job.work, job.site, False)
                _count(s, index, 1.0)
            elif job.status == WAITING or job.status == PAUSED:
                _fall_due(s, index)
        if now_s == stop_s:
            break
        if 2 * finished > s.counts[LIVE]:
            _forget_the_finished(s)
            finished = 0
        while coming < len(s.jobs) and s.jobs[coming].submit_s <= now_s:
            s.notes[coming].late_s, s.live[s.counts[LIVE]] = 0.0, coming
            s.counts[LIVE] += 1
            _enqueue(s, coming, now_s, stop_s)
            coming += 1
        _start_overdue(s, now_s, stop_s)
        for work in range(len(s.classes)):
            if s.classes[work].head != _NONE and _has_room(s, work, s.classes[work].least_gpus, False):
                _start_in_order(s, work, now_s, stop_s)
        now_s = min(stop_s, s.jobs[coming].submit_s) if coming < len(s.jobs) else stop_s
        if s.counts[EVENTS] > 0:
            now_s = min(now_s, s.events[0].key)
    _forget_the_finished(s)
    for at in range(s.counts[LIVE]):
        _close_account(s, s.live[at], first_s, stop_s, stop_s)
