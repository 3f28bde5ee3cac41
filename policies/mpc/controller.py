"""One day of model predictive control: the commitment, and a new plan and decision as each slot begins."""

from dataclasses import replace

import numpy as np

from dcenv import Array, Briefing, Facilities, Fleet, Jobs, Plan, SlotBriefing, SlotDecision
from policies.forecasting.nowcast import TINY
from policies.mpc.bounds import CalibratedBounds, by_kind
from policies.scheduling import Basis, Likely, Limits, Start, schedule
from policies.scheduling.job_trials import gpus_by_pool
from policies.scheduling.likely import draw_with_full_quotas_kw
from policies.scheduling.look_ahead import call_limits_kw
from policies.scheduling.rolling import Boxes, FirstSlot, RollingPlanner

_LATER_MARGIN = 0.25
"""The part of its margin that later work is planned with, so that cheap room is not left until too late."""
_BACK_OFF = 0.5
_RECOVERY_HOURS = 12.0


class Requirements:
    """The outlook after the slots `seen`: what is `expected`, its `bound`, and which of them is `covered`."""

    def __init__(self, briefing: Briefing, outlook: CalibratedBounds, seen: Array) -> None:
        fleet, self.facilities = briefing.fleet, briefing.facilities
        self.closing_slot = fleet.slots - 1 if briefing.start is None or briefing.start.last else -1
        """The one in which all work falls due; -1 if another day follows."""
        self.expected, self.bound = expected, bound = [by_kind(fleet, one) for one in outlook.after(seen)]
        # Work that can wait a slot may be run once it is known, so no plan has to keep its whole margin.
        slots, margin = np.arange(fleet.slots), bound.training - expected.training
        can_wait = ((fleet.max_delay > 0) & ~fleet.whole)[:, None] & (slots != self.closing_slot)
        kept = np.where(can_wait, _LATER_MARGIN * (slots > seen.shape[1]), 1)
        self.covered = bound._replace(
            training=np.where(can_wait, expected.training + kept * margin, bound.training)
        )
        self.likely = Likely(*expected, outlook.inference_together, margin * can_wait)
        self.powered = bound._replace(
            training=expected.training + outlook.training_together * margin,
            inference=expected.inference
            + outlook.inference_together * (bound.inference - expected.inference),
        )
        """What must have power. Not every series reaches its bound in the same slot."""

    @property
    def boxes(self) -> Boxes:
        ends = zip(self.expected, self.covered, strict=True)
        return Boxes(*((np.minimum(*pair), np.maximum(*pair)) for pair in ends))


def _by_the_meter(briefing: Briefing) -> Briefing:
    """Only the metered peak counts as paid for. Decisions declare more than is drawn."""
    state = briefing.start
    return replace(briefing, start=replace(state, planned_peak_kw=state.peak_kw)) if state else briefing


def _slots_in(minutes: int, fleet: Fleet) -> int:
    return max(1, minutes // fleet.spec.slot_minutes)


def commit(briefing: Briefing, outlook: CalibratedBounds, tomorrow_minutes: int, basis: Basis) -> Plan:
    """The day's plan, with the power that it is expected to draw: the premium is due either way."""
    fleet = briefing.fleet
    needs = Requirements(briefing, outlook, np.zeros((len(fleet.sites + fleet.classes + fleet.services), 0)))
    later = _slots_in(tomorrow_minutes, fleet)
    start = Start.of_day(briefing, basis=basis, oldest_first=True, slot_by_slot=True, coarse_later=later)
    plan = schedule(_by_the_meter(briefing), **needs.boxes.sets(), start=start, likely=needs.likely)
    plan.grid_kw = draw_with_full_quotas_kw(briefing, plan, *needs.expected)
    plan.notes.pop("gap", None)  # it is of a plan that will not be run
    plan.bands = {}  # no range is covered until its slot begins
    return plan


class Controller:
    """Decides the slots of one day, in order."""

    def __init__(
        self,
        briefing: Briefing,
        outlook: CalibratedBounds,
        coarse_minutes: int,
        tomorrow_minutes: int,
        basis: Basis,
    ) -> None:
        if briefing.fleet.whole.any():  # each slot states their program afresh, so it is kept small
            coarse_minutes *= 2
        self._coarse, self._later = (
            _slots_in(minutes, briefing.fleet) for minutes in (coarse_minutes, tomorrow_minutes)
        )
        self._briefing = replace(briefing, settings=replace(briefing.settings, exact=False))
        self._outlook = outlook
        self._basis, self._planner = basis, RollingPlanner()
        self._faults = Faults(briefing.fleet)
        self._last: tuple[SlotBriefing, SlotDecision] | None = None

    def decide(self, now: SlotBriefing) -> SlotDecision:
        fleet, slot = self._briefing.fleet, now.slot
        self._briefing = replace(self._briefing, calls=now.calls)
        if state := now.briefing.start:
            # `_dispatch` sees to the work that waits at a site.
            self._briefing = _by_the_meter(
                replace(self._briefing, start=replace(state, queued=0 * state.queued))
            )
        if self._last:
            self._faults.review(*self._last, now)
        needs = Requirements(
            now.briefing, self._outlook, np.concatenate([now.renewable_kw, now.training, now.inference])
        )
        backlog = now.training * now.unreleased[:, :slot]
        start = Start(
            slot,
            now.stored_kwh,
            backlog,
            now.commitment.grid_kw,
            round_first_only=True,
            basis=self._basis,
            oldest_first=True,
            coarse=self._coarse,
            slot_by_slot=True,
            coarse_later=self._later,
        )
        plan, limits = self._replan(needs, start)
        decision = _dispatch(plan, needs, now, limits)
        self._faults.make_up_for_lost_gpus(decision)
        # A battery that did not respond is still asked, which shows when it is back, but not counted on.
        backup_kw = self._faults.battery_down * decision.discharge_kw
        decision.grid_kw = np.minimum(decision.grid_kw + backup_kw, fleet.grid_max_kw)
        self._last = now, decision
        return decision

    def _replan(self, needs: Requirements, start: Start) -> tuple[FirstSlot, Limits]:
        """A plan, and the limits that it keeps. A mere suspicion is no reason to leave demand out."""
        faults, working = self._faults, self._faults.working_gpus()
        known = self._briefing, needs.boxes, needs.likely, start
        if (faults.trusted_kw < self._briefing.fleet.grid_max_kw).any():
            trusted = replace(working, grid_max_kw=faults.trusted_kw)
            if (plan := self._planner.plan(*known, trusted)).covered:
                return plan, trusted
        return self._planner.plan(*known, working), working


class Faults:
    """What the last slot gives away about a site that has lost power, a battery or GPUs.

    It compares each slot's decision with the state that it led to. Arrays are by site.
    """

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self.trusted_kw = fleet.grid_max_kw
        """The grid power to count on: half of what a stalled site was to draw, then slowly more again."""
        self.battery_down = np.zeros(len(fleet.sites), bool)
        self._gpus_up = np.ones(len(fleet.sites))

    def review(self, before: SlotBriefing, decision: SlotDecision, now: SlotBriefing) -> None:
        fleet = self._fleet
        if now.gpus_up is not None:
            self._gpus_up = now.gpus_up[:, -1]
        recovered = self.trusted_kw + fleet.grid_max_kw * fleet.slot_hours / _RECOVERY_HOURS
        reduced = np.maximum(_BACK_OFF * decision.grid_kw, fleet.base_kw)
        stalled = _stalled(before, decision, now, self._gpus_up) | _lost_jobs(before, decision, now)
        uncalled = ~_was_called(before, now)
        self.trusted_kw = np.minimum(np.where(stalled & uncalled, reduced, recovered), fleet.grid_max_kw)
        asked = uncalled & (decision.charge_kw + decision.discharge_kw > 1e-3)
        self.battery_down = np.where(asked, now.stored_kwh == before.stored_kwh, self.battery_down)

    def working_gpus(self) -> Limits:
        fleet, up = self._fleet, self._gpus_up
        if (up == 1).all():
            return Limits()
        # Making up for lost instances rounds each pool up.
        rounding = (up < 1) * (fleet.config_allowed * fleet.config_gpus).max(axis=2, initial=0).sum(axis=1)
        return Limits(
            training_gpus=np.floor(up * fleet.training_gpus),
            inference_gpus=np.floor(up * np.maximum(fleet.inference_gpus - rounding, 0)),
        )

    def make_up_for_lost_gpus(self, decision: SlotDecision) -> None:
        """Ask for so many more that those which work are what was decided."""
        if (self._gpus_up == 1).all():
            return
        fleet, more = self._fleet, 1 / np.where(self._gpus_up > 0, self._gpus_up, 1)
        decision.gpus[:, ~fleet.whole] *= more[:, None]  # a quota counts only GPUs that work
        decision.rate *= more[:, None, None]
        wanted = decision.instances * more[:, None, None]
        fits = (np.ceil(wanted) * fleet.config_gpus).sum(axis=(1, 2)) <= fleet.inference_gpus
        decision.instances = np.where(fits[:, None, None], np.ceil(wanted), np.floor(wanted))


def _stalled(before: SlotBriefing, decision: SlotDecision, now: SlotBriefing, gpus_up: Array) -> Array:
    """The sites that still hold work which the decision gave them GPUs for, though they were not full."""
    fleet = now.briefing.fleet
    if not now.queued_gpu_hours.any():
        return np.zeros(len(fleet.sites), bool)
    sent = (decision.release * _by_delay(now.training, before, "arrived")).sum(axis=2)
    room = decision.gpus * _speed(fleet, decision.power_cap) * gpus_up[:, None] * fleet.slot_hours
    overflow = np.maximum(before.queued_gpu_hours + sent - room, 0)
    stalled = (now.queued_gpu_hours - overflow > 1e-3 * (1 + room)).any(axis=1)
    if now.grid_kw is None:
        return stalled
    return stalled & (now.grid_kw[:, -1] < now.briefing.facilities.grid_max_kw[:, before.slot] - 1e-6)


def _lost_jobs(before: SlotBriefing, decision: SlotDecision, now: SlotBriefing) -> Array:
    """The sites that stopped jobs which had their quota and their GPUs, and drew far less than intended."""
    fleet, earlier = now.briefing.fleet, before.jobs
    if earlier is None or now.jobs is None or now.gpus_up is None or now.grid_kw is None:
        return np.zeros(len(fleet.sites), bool)
    ran = earlier.status == Jobs.RUNNING
    stopped = ran & np.isin(earlier.keys, now.jobs.keys[now.jobs.status != Jobs.RUNNING])
    stopped &= ~np.isin(earlier.keys, earlier.keys[~ran])  # a surge's copy has the key of its original
    running, lost = (gpus_by_pool(earlier, which, decision.gpus.shape) for which in (ran, stopped))
    had_gpus = running.sum(axis=1) <= now.gpus_up[:, -1] * fleet.training_gpus
    had_power = now.grid_kw[:, -1] < 0.5 * decision.grid_kw
    return ((lost > 0) & (running <= decision.gpus + 1e-6)).any(axis=1) & had_gpus & had_power


def _was_called(before: SlotBriefing, now: SlotBriefing) -> Array:
    """The sites that a call struck in the last slot. One that came and went within it shows in the meter."""
    fleet = now.briefing.fleet
    if np.isinf(fleet.firm_kw).all():
        return np.zeros(len(fleet.sites), bool)
    limits_kw = [call_limits_kw(one.briefing, fleet.slots)[:, before.slot] for one in (before, now)]
    at_firm = False if now.grid_kw is None else np.isclose(now.grid_kw[:, -1], fleet.firm_kw, rtol=1e-4)
    return np.isfinite(np.minimum(*limits_kw)) | at_firm


def _speed(fleet: Fleet, power_cap: Array | None) -> Array | float:
    return 1.0 if power_cap is None else fleet.speed(power_cap)


def _dispatch(plan: FirstSlot, needs: Requirements, now: SlotBriefing, limits: Limits) -> SlotDecision:
    """The plan's first slot as a decision, within the limits, which are by site."""
    slot, fleet = now.slot, now.briefing.fleet
    grid_max_kw = np.minimum(
        needs.facilities.grid_max_kw[:, slot], np.inf if limits.grid_max_kw is None else limits.grid_max_kw
    )
    site_gpus = fleet.training_gpus if limits.training_gpus is None else np.asarray(limits.training_gpus)
    first = plan.decisions
    work = first["gpus"] * _speed(fleet, first.get("power_cap"))
    decision = SlotDecision(**first, release=_oldest_first(work, needs, now))
    facilities = Facilities(*(values[:, slot] for values in needs.facilities))._replace(
        grid_max_kw=grid_max_kw
    )
    powered, bound = (series.inference[:, slot] for series in (needs.powered, needs.bound))
    busy = np.minimum(powered / (bound + TINY), 1)
    room = _SpareCapacity(fleet, site_gpus, decision, facilities, needs.bound.renewable_kw[:, slot], busy)
    # Work that is left waiting at a site cannot move, so the plan knows nothing of it.
    queued = now.queued_gpu_hours / fleet.slot_hours
    room.take(queued, queued)
    if state := now.briefing.start:
        # Work that can wait is no reason to raise a month's peak above what the plan chose.
        paid_kw = np.maximum(state.peak_kw, first["grid_kw"])
        room.grid_max_kw = np.where(fleet.demand_charge > 0, np.minimum(paid_kw, grid_max_kw), grid_max_kw)
    _hedge(decision, room, needs, now)
    return decision


def _by_delay(today: Array, now: SlotBriefing, earlier: str) -> Array:
    """A table by class and arrival slot, rearranged by class and its delay now.

    `earlier` names the same table for earlier days, among the fields of the fleet's state.
    """
    fleet, state = now.briefing.fleet, now.briefing.start
    by_arrival = np.hstack([getattr(state, earlier), today]) if state else today
    arrival = fleet.past + now.slot - np.arange(fleet.delays)
    return np.where(arrival >= 0, by_arrival[:, np.maximum(arrival, 0)], 0)


def _oldest_first(gpus: Array, needs: Requirements, now: SlotBriefing) -> Array:
    """Fill the GPUs with the oldest work, so that the slot's own unknown arrival takes only what is left."""
    fleet, slot = now.briefing.fleet, now.slot
    unreleased = _by_delay(now.unreleased, now, "unreleased")
    delay = np.arange(fleet.delays)
    unreleased *= (delay <= fleet.max_delay[:, None]) & ~fleet.whole[:, None]
    waiting = unreleased * _by_delay(needs.covered.training, now, "arrived")
    older = waiting.sum(axis=1, keepdims=True) - waiting.cumsum(axis=1)
    room = gpus.sum(axis=0)[:, None] * fleet.slot_hours
    part = ((room - older) / (waiting + TINY)).clip(0, 1) * (waiting > 0)
    due = (delay == fleet.max_delay[:, None]) | (slot == needs.closing_slot)
    # Work that is due and has no GPUs is late wherever it goes, but it must go to a site that allows it.
    sites = np.where(gpus.any(axis=0), gpus, fleet.class_allowed)
    return (sites / sites.sum(axis=0))[..., None] * unreleased * np.where(due, 1, part)


class _SpareCapacity:
    """The training GPUs and the power that a decision leaves unused."""

    def __init__(
        self,
        fleet: Fleet,
        site_gpus: Array,
        decision: SlotDecision,
        facilities: Facilities,
        renewable_kw: Array,
        busy: Array,
    ) -> None:
        """`busy` is the part of each service's rate that must have power."""
        self._fleet, self._site_gpus, self._decision = fleet, site_gpus, decision
        self._overhead, self._limit_kw = facilities.overhead, facilities.grid_max_kw
        self.grid_max_kw = facilities.grid_max_kw
        """How far `take` may go."""
        net_kw = decision.charge_kw - decision.discharge_kw - renewable_kw
        self._speed = _speed(fleet, decision.power_cap)
        self._other_kw, self._declared_kw = (
            net_kw + facilities.load_kw(fleet.gpu_kw(decision.instances, rate, 0 * decision.gpus))
            for rate in (decision.rate * busy[:, None], decision.rate)
        )

    def _kw(self, gpus: Array) -> Array:
        fleet, power_cap = self._fleet, self._decision.power_cap
        kw = (gpus if power_cap is None else gpus * power_cap) @ fleet.training_kw
        return self._overhead * (kw - fleet.idle_gpu_kw * gpus.sum(axis=1))

    def take(self, gpus: Array, powered: Array) -> Array:
        """Add `gpus`, by site and class, as far as they fit with power for `powered`. Returns that part.

        Both are work, in GPUs at full speed.
        """
        decision, gpus, powered = self._decision, gpus / self._speed, powered / self._speed
        spare_gpus = self._site_gpus - decision.gpus.sum(axis=1)
        spare_kw = self.grid_max_kw - self._other_kw - self._kw(decision.gpus)
        fits = np.minimum(spare_gpus / (gpus.sum(axis=1) + TINY), spare_kw / (self._kw(powered) + TINY))
        part = fits.clip(0, 1)
        decision.gpus += part[:, None] * gpus
        decision.grid_kw = (self._declared_kw + self._kw(decision.gpus)).clip(0, self._limit_kw)
        return part


def _hedge(decision: SlotDecision, room: _SpareCapacity, needs: Requirements, now: SlotBriefing) -> None:
    """Give the slot's own arrival GPUs for its bound. Where they do not fit, more of it waits to be seen."""
    hours = now.briefing.fleet.slot_hours
    covered, powered, bound = (
        series.training[:, now.slot] / hours for series in (needs.covered, needs.powered, needs.bound)
    )
    unhedged = decision.release[..., 0] * (bound > covered)
    decision.gpus = np.maximum(
        decision.gpus - unhedged * covered / _speed(now.briefing.fleet, decision.power_cap), 0
    )
    decision.release[..., 0] -= unhedged * (1 - room.take(unhedged * bound, unhedged * powered)[:, None])
