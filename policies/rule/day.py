"""One day of `rule`: its rehearsal, which is what it buys, and each slot's decision."""

from dataclasses import dataclass

import numpy as np

from dcenv import Array, Briefing, Plan, SlotBriefing, SlotDecision
from policies.rule.ahead import Ahead
from policies.rule.battery import BatteryRule
from policies.rule.inference import ServiceRule
from policies.rule.jobs import Bookings, JobRule
from policies.rule.outlook import DAYS_AHEAD, UsualDay
from policies.rule.peaks import PeakRule
from policies.rule.training import FluidQueue, run_fluid

_PLANNED = ("grid_kw", "charge_kw", "discharge_kw", "instances", "rate", "gpus", "power_cap")


@dataclass(eq=False)
class _Standing:
    """Where the fleet stands as a slot begins, in fact or in the rehearsal."""

    briefing: Briefing
    expected: Array  # series, slot from the day's start
    backlog: FluidQueue
    stored_kwh: Array
    peak_kw: Array
    instances: Array | None
    gpus_up: Array
    bought_kw: Array | None = None  # site, slots that are left of the day


class DayRule:
    """It holds only what follows from the days before, so it may be made again in any slot."""

    def __init__(self, briefing: Briefing) -> None:
        self.briefing, self.fleet = briefing, briefing.fleet
        fleet, start, self._ahead = briefing.fleet, briefing.start, Ahead.of(briefing)
        kwh_cost = max(float((self._ahead.cost * self._ahead.overhead).mean()), 1e-6)
        self._frugal, self._dense = ServiceRule(fleet, kwh_cost), ServiceRule(fleet, kwh_cost, dense=True)
        self._outlook = outlook = UsualDay(briefing, self._frugal.slot_risk)
        self._battery = BatteryRule(fleet, self._ahead)
        self._jobs = JobRule(briefing, outlook.split(outlook.mean)[1])
        self._peaks = PeakRule(
            briefing, outlook, self._ahead, self._frugal, self._jobs.gpu_kw / self._jobs.speed
        )
        days = 1 if not start else (start.last_day - briefing.day).days + 1 if start.last_day else np.inf
        self._last_slot = days * fleet.slots - 1
        self._sight = int(
            np.clip(fleet.max_delay[~fleet.whole].max(initial=0) + 1, fleet.slots, 2 * fleet.slots)
        )

    def rehearse(self) -> Plan:
        """The day as it would go if it were as expected."""
        fleet, start, plan = self.fleet, self.briefing.start, Plan.empty(self.fleet)
        expected = self._outlook.expected()
        work = self._outlook.split(expected)[1][:, : fleet.slots]
        backlog = FluidQueue.of(self.briefing, work[:, :0], work[:, :0], np.zeros(fleet.class_allowed.shape))
        now = self._standing(self.briefing, expected, backlog, start.stored_kwh if start else fleet.start_kwh)
        lead = 0
        if (jobs := self.briefing.jobs) is not None:
            lead = round((fleet.start_s(self.briefing.day) - jobs.time_s) / fleet.slot_s)
        bookings = self._book(
            now, np.arange(-lead, 2 * fleet.slots + self._sight)[: lead + DAYS_AHEAD * fleet.slots]
        )
        plan.power_cap, plan.bands["training"] = np.ones(plan.gpus.shape), (work, work)
        plan.backlog_release = np.zeros(plan.share.shape) if fleet.past else None
        for slot in range(fleet.slots):
            slots = self._in_sight(slot)
            decision = self._decide(now, slots, bookings and bookings.part(slots + lead))
            # The jobs of that day are not known yet, so the plan leaves them all the GPUs.
            self._open_up(decision, fleet.class_allowed * fleet.whole * (work.mean(axis=1) + 1e-9))
            for name in _PLANNED:
                getattr(plan, name)[..., slot] = getattr(decision, name)
            ages = np.arange(min(slot + 1, fleet.delays))
            plan.share[:, :, slot - ages, ages] = decision.release[:, :, ages]
            if plan.backlog_release is not None:
                plan.backlog_release[:, :, slot, slot + 1 :] = decision.release[:, :, slot + 1 :]
            gain_kw = fleet.battery_gain_kw(decision.charge_kw, decision.discharge_kw)
            now.stored_kwh, now.instances = now.stored_kwh + fleet.slot_hours * gain_kw, decision.instances
            now.peak_kw = np.maximum(now.peak_kw, decision.grid_kw)
            now.backlog = now.backlog.after(work[:, slot], decision.release)
        plan.committed_kw = plan.grid_kw.copy()
        if not start or start.last:  # a plan must bring the battery back, where a decision may pay not to
            astray = np.abs(now.stored_kwh - fleet.start_kwh) > 0.01
            plan.charge_kw[astray] = plan.discharge_kw[astray] = 0
        return plan

    def decide(self, told: SlotBriefing) -> SlotDecision:
        fleet, briefing, slot = self.fleet, told.briefing, told.slot
        expected = self._outlook.expected(np.concatenate([told.renewable_kw, told.training, told.inference]))
        backlog = FluidQueue.of(briefing, told.training, told.unreleased[:, :slot], told.queued_gpu_hours)
        now = self._standing(briefing, expected, backlog, told.stored_kwh)
        now.bought_kw = told.commitment.bought_kw[:, slot:]
        if slot and told.gpus_up is not None:
            now.gpus_up = told.gpus_up[:, -1]
        if slot and not briefing.start:  # where days stand alone, it is not told which instances run
            now.instances = told.commitment.instances[..., slot - 1]
        slots = self._in_sight(slot)
        bookings = self._book(now, slot + np.arange(max(self._sight, fleet.slots * 3 // 2)))
        decision = self._decide(now, slots, bookings and bookings.part(slots - slot))
        if bookings:
            left = (fleet.training_gpus - bookings.quota.sum(axis=1)).clip(0)
            decision.gpus *= np.minimum(left / np.maximum(decision.gpus.sum(axis=1), 1e-12), 1)[:, None]
            decision.gpus += bookings.quota
        self._open_up(decision, bookings.claims if bookings else 0)
        return decision

    def _standing(
        self, briefing: Briefing, expected: Array, backlog: FluidQueue, stored_kwh: Array
    ) -> _Standing:
        start, ones = briefing.start, np.ones(len(stored_kwh))
        peak_kw, instances = (start.peak_kw, start.instances) if start else (0 * ones, None)
        return _Standing(briefing, expected, backlog, stored_kwh, peak_kw, instances, ones)

    def _in_sight(self, slot: int) -> Array:
        return np.arange(slot, int(min(slot + self._sight, self._last_slot + 1)))

    def _open_up(self, decision: SlotDecision, job_claims: Array | int) -> None:
        """Share out the GPUs that are left over. One that finds no work draws no more for being open."""
        claims = decision.gpus * ~self.fleet.whole + job_claims
        spare = (self.fleet.training_gpus - decision.gpus.sum(axis=1)).clip(0)
        decision.gpus += claims * (spare / np.maximum(claims.sum(axis=1), 1e-30))[:, None]

    def _book(self, now: _Standing, slots: Array) -> Bookings | None:
        if now.briefing.jobs is None:
            return None
        ahead = self._ahead.part(now.briefing, slots)
        renewable_kw = self._outlook.split(now.expected)[0].take(slots, axis=1, mode="wrap")
        merit = ahead.merit_order(now.briefing, renewable_kw, self._peaks.at(slots, now.peak_kw))
        merit.net_kw += self._peaks.inference_kw
        return self._jobs.book(now.briefing.jobs, slots, merit, ahead, now.gpus_up)

    def _decide(self, now: _Standing, slots: Array, bookings: Bookings | None) -> SlotDecision:
        """Jobs, requests, fluid work, caps and the battery each take the cheapest power that is left."""
        fleet, ahead, closes = self.fleet, self._ahead.part(now.briefing, slots), slots[-1] == self._last_slot
        renewable_kw, work, rate = self._outlook.split(now.expected[:, slots])
        _, work_margin, rate_margin = self._outlook.split(self._outlook.margins[:, slots])
        peaks = self._peaks.at(slots, now.peak_kw)
        merit = ahead.merit_order(now.briefing, renewable_kw, peaks, now.bought_kw)
        free = np.outer(fleet.training_gpus * now.gpus_up, np.ones(len(slots)))
        if bookings:
            merit.net_kw += np.einsum("sct,sc->st", bookings.gpus, self._jobs.gpu_kw) * ahead.overhead
            free = (free - bookings.gpus.sum(axis=1)).clip(0)

        bound = rate + rate_margin
        fits = self._frugal.gpus @ bound[:, 0] <= 0.95 * fleet.inference_gpus @ now.gpus_up
        serving = self._frugal if fits else self._dense
        instances, rates = serving.place(merit, ahead, rate, bound, now.instances, now.gpus_up)
        gpus, caps, release = run_fluid(
            fleet, merit, ahead, now.backlog, work, work_margin[:, 0], free, self._last_slot - slots[0]
        )
        if bookings:
            caps = np.where(fleet.whole, self._jobs.caps(merit, ahead, bookings), caps)
        kw = self._battery.charging_kw(merit, ahead, peaks, now.peak_kw, now.stored_kwh, closes)
        grid_kw = np.clip(merit.net_kw[:, 0] + kw, 0, ahead.limit_kw[:, 0])
        return SlotDecision(
            grid_kw, kw.clip(0), (-kw).clip(0), instances, rates, gpus, release, power_cap=caps
        )
