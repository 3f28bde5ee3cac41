"""One day of model predictive control: the commitment, and a new plan as each slot begins."""

from dataclasses import replace

import numpy as np

from dcenv import Briefing, Fleet, Plan, SlotBriefing, SlotDecision
from policies.mpc.bounds import CalibratedBounds
from policies.mpc.dispatch import dispatch
from policies.mpc.faults import Faults
from policies.mpc.requirements import Requirements
from policies.scheduling import Basis, Start, expected_draw_kw


def _by_the_meter(briefing: Briefing) -> Briefing:
    """Only the metered peak counts as paid for. Decisions declare more than is drawn."""
    state = briefing.start
    return replace(briefing, start=replace(state, planned_peak_kw=state.peak_kw)) if state else briefing


def commit(briefing: Briefing, outlook: CalibratedBounds) -> Plan:
    """The day's plan, with the power that it is expected to draw: the premium is due either way."""
    fleet = briefing.fleet
    needs = Requirements(briefing, outlook, np.zeros((len(fleet.sites + fleet.classes + fleet.services), 0)))
    plan = needs.plan(_by_the_meter(briefing), Start.of_day(briefing, oldest_first=True))
    plan.grid_kw = expected_draw_kw(briefing, plan, *needs.expected)
    del plan.notes["gap"]  # it is of a plan that will not be run
    plan.bands = {}  # no range is covered until its slot begins
    return plan


class Controller:
    """Decides the slots of one day, in order."""

    def __init__(self, briefing: Briefing, outlook: CalibratedBounds, coarse_minutes: int) -> None:
        self._coarse = max(1, coarse_minutes // briefing.fleet.spec.slot_minutes)
        self._briefing = replace(briefing, settings=replace(briefing.settings, exact=False))
        self._outlook = outlook
        self._basis = Basis()
        self._faults = Faults(briefing.fleet)
        self._last: tuple[SlotBriefing, SlotDecision] | None = None

    def decide(self, now: SlotBriefing) -> SlotDecision:
        fleet, slot = self._briefing.fleet, now.slot
        if state := now.briefing.start:
            # `dispatch` sees to the work that waits at a site.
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
        )
        plan, usable = self._replan(needs, start)
        decision = dispatch(plan, needs, now, usable)
        self._faults.make_up_for_lost_gpus(decision)
        # A battery that did not respond is still asked, which shows when it is back, but not counted on.
        backup_kw = self._faults.battery_down * decision.discharge_kw
        decision.grid_kw = np.minimum(decision.grid_kw + backup_kw, fleet.grid_max_kw)
        self._last = now, decision
        return decision

    def _replan(self, needs: Requirements, start: Start) -> tuple[Plan, Fleet]:
        """A plan, and the fleet that it counts on. A mere suspicion is no reason to leave demand out."""
        faults, grid_max_kw = self._faults, self._briefing.fleet.grid_max_kw
        if (faults.trusted_kw < grid_max_kw).any():
            briefing = faults.derated(self._briefing, faults.trusted_kw)
            plan = needs.plan(briefing, start)
            if not plan.notes["uncovered"]:
                return plan, briefing.fleet
        briefing = faults.derated(self._briefing, grid_max_kw)
        return needs.plan(briefing, start), briefing.fleet
