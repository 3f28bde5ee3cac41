"""Whole jobs: where and when they should start, the quotas for that, and caps while their allowance lasts."""

from dataclasses import dataclass, replace

import numpy as np

from dcenv import Array, Briefing, Jobs
from policies.rule.ahead import Ahead
from policies.rule.booking import EARLIEST, GPUS, LATEST, WORK, book
from policies.rule.lengths import PastJobs
from policies.rule.merit import MeritOrder
from policies.scheduling.job_trials import gpus_by_pool

_PAST_DAYS = 90
_CAPS = np.linspace(0, 1, 33)  # parts of a class's range of caps
_PIECES = 3  # into which an hour's expected submissions are cut
_PATIENCE = 0.5  # of `max_delay_slots`, that a job may be made to wait for a lower price
_WAIT_PRICE = 0.004  # of the price of lateness: what such a wait must gain
_URGENT_SLOTS = 2  # with less allowance than this, a job gets room wherever there is any
_CALL_SHARE = 0.15  # of what a stop costs, that is charged for each hour that a call strikes
_BLUR = 0.25  # of `max_delay_slots`: how much more delay a job may yet meet by chance
_GAIN = 0.1  # of the allowance that the rest of a job's work will bring, that is counted on
_CROWDED, _CROWDING = 0.8, 0.1
"""From this share of the GPUs in use, a delay may hold up jobs to come. When all are, that is its chance."""
_QUEUE = 4.0  # jobs that a delay makes late, for each that is already queued and likely to be


@dataclass(frozen=True, eq=False)
class Bookings:
    gpus: Array  # site, class, slot: expected to be in use
    delay_price: Array  # site, class: of a GPU-hour of work that is put off
    quota: Array  # site, class: the GPUs of the jobs that run, or are to start, in the first slot
    claims: Array  # site, class: weights by which the GPUs that are left over are shared

    def part(self, slots: Array) -> "Bookings":
        return replace(self, gpus=self.gpus[..., slots])


class JobRule:
    def __init__(self, briefing: Briefing, mean_work: Array) -> None:
        """`mean_work` is each class's GPU-hours in a usual slot."""
        self.fleet = fleet = briefing.fleet
        day_s, past = fleet.start_s(briefing.day), briefing.history.jobs or Jobs.none(0.0)
        past = past.between(day_s - _PAST_DAYS * 86400, day_s)
        classes = np.flatnonzero(fleet.whole).tolist()
        self._past = {work: PastJobs(fleet, past[past.work == work], day_s) for work in classes}
        self._mean_gpus, self._hour = mean_work / fleet.slot_hours, max(round(1 / fleet.slot_hours), 1)
        self._delay_s, self._late_price = fleet.max_delay * fleet.slot_s, fleet.settlement.late_gpu_hour
        lost_hours = np.where(np.isfinite(fleet.move_s), fleet.move_s, fleet.restart_s) / 3600
        restart_cost = fleet.restart_price * np.nan_to_num(lost_hours, posinf=0)
        self._stop_cost = np.where(np.isfinite(lost_hours), restart_cost, self._late_price)

        self.speed, cap = np.ones((2, len(fleet.classes)))
        """By class, the speed at which a usual job spends its slowdown and half of its delay."""
        self._caps = {}
        for work, own in self._past.items():
            power, speed = fleet.power_curve(work)
            caps = np.union1d(power[0] + _CAPS * (1 - power[0]), power)[::-1].clip(max=1)
            self._caps[work] = caps, np.interp(caps, power, speed)
            stretch = 1 + fleet.max_slowdown[work] + self._delay_s[work] / own.run_s / 2
            self.speed[work] = max(speed[0], 1 / stretch)
            cap[work] = np.interp(self.speed[work], speed, power)
        self.gpu_kw = (fleet.training_kw * cap - fleet.idle_gpu_kw[:, None]).clip(0)
        """By site and class, what a GPU draws at that speed, beyond an idle one."""

    def book(self, jobs: Jobs, slots: Array, merit: MeritOrder, ahead: Ahead, up: Array) -> Bookings:
        """Book the jobs that wait, and then a usual day's. They stand as the first of the slots begins."""
        fleet, pools, waits = self.fleet, self.fleet.training_gpus * up, jobs.status != Jobs.RUNNING
        slack_s = self._delay_s[jobs.work] + fleet.max_slowdown[jobs.work] * jobs.done_s - jobs.delay_s
        gpus, risk, left_s = self._running(jobs, slack_s, len(slots))
        queue, slack_s, left_s = jobs[waits], slack_s[waits], left_s[waits]
        coming = np.vstack([self._coming(work, slots) for work in self._past])
        table = self._rows(queue.work, queue.gpus, left_s, 0, slack_s, queue.site)
        table = np.vstack([table, coming[np.argsort(coming[:, EARLIEST], kind="stable")]])
        in_use = gpus_by_pool(jobs, ~waits, risk.shape)
        site, start, barred = self._place(table, gpus, pools, in_use, merit, ahead)
        gpus[..., 0] = np.maximum(gpus[..., 0], (gpus[..., min(1, len(slots) - 1)] + in_use) / 2)

        work, size, real = table[:, WORK].astype(int), table[:, GPUS], np.arange(len(table)) < len(queue)
        now, held_up = start == 0, (start > table[:, LATEST]) | (site < 0)
        quota, claims = in_use.copy(), np.zeros(risk.shape)
        np.add.at(quota, (site[now & real], work[now & real]), size[now & real])
        np.add.at(claims, (site[now], work[now]), size[now])
        claims[:, work[real & ~now & ~held_up]] = 0  # room for new jobs would start those that are to wait
        urgent = held_up[real] | (slack_s < _URGENT_SLOTS * fleet.slot_s)
        pressing = 100 * np.bincount(queue.work, queue.gpus * urgent, len(fleet.classes))
        pressing = pressing + fleet.whole * (fleet.max_delay < _URGENT_SLOTS) * (self._mean_gpus + 1)
        claims += pressing * fleet.class_allowed * ~barred[:, None]

        # Slower jobs hold their GPUs for longer, which delays all that queue now, and any that may come to.
        wait_s, all_gpus = np.where(site < 0, len(slots), start)[real] * fleet.slot_s, max(pools.sum(), 1)
        late_gpus = (self._late(queue.work, slack_s - wait_s, left_s) * (wait_s > 0)) @ queue.gpus
        busy = gpus.sum(axis=(0, 1))[: 12 * self._hour].mean() / all_gpus
        risk += _QUEUE * late_gpus / all_gpus + _CROWDING * (max(busy - _CROWDED, 0) / (1 - _CROWDED)) ** 2
        return Bookings(gpus, self._late_price * risk, quota, claims)

    def _running(self, jobs: Jobs, slack_s: Array, slots: int) -> tuple[Array, Array, Array]:
        """The GPUs that running jobs will hold, the share of them that risk being late, and the work left."""
        shape, middles_s = self.fleet.class_allowed.shape, (np.arange(slots) + 0.5) * self.fleet.slot_s
        gpus, risk, left_s = np.zeros((*shape, slots)), np.zeros(shape), np.zeros(len(jobs))
        held = (jobs.site == np.arange(shape[0])[:, None]) * (jobs.status == Jobs.RUNNING) * jobs.gpus
        for work, past in self._past.items():
            own = jobs.work == work
            stays, left_s[own] = past.outlook(jobs[own], middles_s * self.speed[work])
            gpus[:, work], late = held[:, own] @ stays, self._late(work, slack_s[own], left_s[own])
            new = self._late(work, self._delay_s[work], np.array(past.run_s))  # all that an empty pool has
            risk[:, work] = (held[:, own] @ late + new) / (held[:, own].sum(axis=1) + 1)
        return gpus, risk, left_s

    def _place(
        self, table: Array, gpus: Array, pools: Array, in_use: Array, merit: MeritOrder, ahead: Ahead
    ) -> tuple[Array, Array, Array]:
        """Each job's site and start, and by site whether a call leaves no room. `gpus` gains the jobs."""
        fleet, gpu_kw = self.fleet, np.ascontiguousarray(self.gpu_kw[..., None] * ahead.overhead[:, None])
        merit.net_kw += (gpus * gpu_kw).sum(axis=1)
        free = pools[:, None] - gpus.sum(axis=1)
        free[:, 0] = pools - in_use.sum(axis=1)
        powered = (ahead.limit_kw - merit.net_kw) / (gpu_kw.max(axis=1) + 1e-9)
        free = np.where(ahead.called, np.minimum(free, powered), free)
        extra = np.where(fleet.class_allowed, fleet.transfer_price * self.speed, np.inf)[..., None]
        extra = extra + gpu_kw * ahead.water[:, None]
        extra += _CALL_SHARE * ahead.call_chance[:, None] * self._stop_cost[:, None]
        prices = merit.to_kw, merit.price, merit.net_kw, gpu_kw, np.ascontiguousarray(extra)
        site, start = book(table, free, *prices, _WAIT_PRICE * self._late_price, self._hour, gpus).T
        return site, start, (ahead.called & (free < 1)).any(axis=1)

    def _rows(
        self, work: Array, gpus: Array, run_s: Array, earliest: Array | int, slack_s: Array, home: Array | int
    ) -> Array:
        """A table for `book`. A job may wait for a part of the allowance that its cap will leave."""
        fleet, speed = self.fleet, self.speed[work]
        slack_s = slack_s + np.minimum(run_s * (1 + fleet.max_slowdown[work] - 1 / speed), 0)
        wait = np.floor((slack_s - (1 - _PATIENCE) * self._delay_s[work]) / fleet.slot_s).clip(0)
        columns = gpus, work, np.rint(run_s / speed / fleet.slot_s).clip(1), earliest, earliest + wait, home
        return np.column_stack(np.broadcast_arrays(*columns)).astype(float)

    def _coming(self, work: int, slots: Array) -> Array:
        """Jobs of the usual length, which bring each hour's usual work."""
        slot_s, past = self.fleet.slot_s, self._past[work]
        earliest = np.arange(0, len(slots), self._hour).repeat(_PIECES)
        length = max(round(past.run_s / self.speed[work] / slot_s), 1)
        usual = past.by_hour[(slots[earliest] * slot_s // 3600) % 24] * self._mean_gpus[work]
        gpus = usual * self._hour / (self.speed[work] * length * _PIECES)
        return self._rows(np.array(work), gpus, np.array(past.run_s), earliest, self._delay_s[work], -1)

    def _late(self, work: Array | int, slack_s: Array, left_s: Array) -> Array:
        """By job, roughly the chance that it ends late, from the allowance that it is sure to have left."""
        spare_s = slack_s + _GAIN * self.fleet.max_slowdown[work] * left_s
        return 0.5 - 0.5 * np.tanh(spare_s / (_BLUR * (self._delay_s[work] + self.fleet.slot_s)))

    def caps(self, merit: MeritOrder, ahead: Ahead, bookings: Bookings) -> Array:
        """By site and class, the cap at which this slot's power and the work that is put off cost least."""
        fleet, chosen = self.fleet, np.ones(self.fleet.class_allowed.shape)
        later, overhead = (ahead.cost * ahead.overhead).mean(axis=1).clip(0), ahead.overhead[:, :1]
        used = bookings.gpus.sum(axis=1).mean(axis=1)
        full = np.interp(used / np.maximum(fleet.training_gpus, 1), [0.7, 0.9], [0, 1])
        for work, (caps, speeds) in self._caps.items():
            gpus = np.maximum(bookings.gpus[:, work, :1], 1e-3)
            merit.net_kw[:, :1] -= gpus * overhead * self.gpu_kw[:, work, None]
            kw = gpus * overhead * (fleet.training_kw[work] * caps - fleet.idle_gpu_kw[:, None]).clip(0)
            worth = later * self.gpu_kw[:, work] / self.speed[work] + fleet.transfer_price[:, work]
            # At a full site, work that is put off takes the place of a job that must then run elsewhere.
            room = (fleet.training_gpus - used).clip(1e-6) * fleet.class_allowed[:, work]
            worth += full * (worth @ room / room.sum() - worth).clip(0)
            worth += bookings.delay_price[:, work] - fleet.transfer_price[:, work]
            best = (merit.cost_of(kw) - gpus * np.outer(worth, speeds)).argmin(axis=1)
            chosen[:, work] = caps[best]
            merit.net_kw[:, 0] += kw[np.arange(len(best)), best]
        return chosen
