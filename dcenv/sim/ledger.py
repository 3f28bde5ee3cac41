"""One day being settled: its inputs, its state, and the flows of each slot so far."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.carrying import battery_gain_kwh, releases, scheduled_after
from dcenv.model.contract import Briefing, Day, Outcome, Plan, SlotBriefing, SlotDecision, decided
from dcenv.model.fleet import Fleet
from dcenv.model.metrics import day_metrics
from dcenv.model.schema import DECISIONS, SLOT_DECISIONS
from dcenv.model.state import FleetState
from dcenv.sim.breakdown import DayLog
from dcenv.sim.conditions import apply_shocks
from dcenv.sim.jobs.day import DayOfJobs
from dcenv.sim.settlement.slot import settle_slot
from dcenv.sim.settlement.state import (
    FLOWS,
    Decision,
    carried,
    hardware_of,
    new_states,
    pass_midnight,
    state_of,
)
from dcenv.sim.shocks import Shock


def _clean(values: Array, whole: bool = False) -> Array:
    """A C-ordered copy without the slightly negative numbers that solvers leave."""
    cleaned = np.maximum(values, 0.0, order="C", dtype=float)
    return np.rint(cleaned) if whole else cleaned


def plan_decisions(fleet: Fleet, plan: Plan, start: FleetState | None = None) -> list[Decision]:
    """A plan, slot by slot."""
    amounts = {
        name: _clean(np.moveaxis(decided(fleet, plan, name), -1, 0), kind.whole)
        for name, kind in DECISIONS.items()
    }
    day = Decision(**amounts, release=_clean(np.moveaxis(releases(fleet, plan, start), 2, 0)))
    return [Decision(*row) for row in zip(*day, strict=True)]


def enter_decision(
    fleet: Fleet, plan: Plan, slot: int, decision: SlotDecision, committed_kw: Array
) -> Decision:
    """Write a decision into its slot of a plan, and return it as the kernels take it."""
    amounts = {}
    for name in SLOT_DECISIONS:
        values = amounts[name] = _clean(decided(fleet, decision, name), DECISIONS[name].whole)
        if (day := getattr(plan, name)) is None and getattr(decision, name) is not None:
            setattr(plan, name, day := decided(fleet, plan, name))
        if day is not None:
            day[..., slot] = values
    release = _clean(decision.release)
    release[:, fleet.whole] = 0
    delays = np.arange(min(slot + 1, release.shape[-1]))
    plan.share[:, :, slot - delays, delays] = release[:, :, delays]
    if plan.backlog_release is not None:
        plan.backlog_release[:, :, slot, slot + 1 :] = release[:, :, slot + 1 :]
    return Decision(committed_kw=_clean(committed_kw), release=release, **amounts)


class Ledger:
    def __init__(
        self, fleet: Fleet, day: Day, shocks: Sequence[Shock], start: FleetState, intraday: bool = False
    ) -> None:
        self.fleet, self.start = fleet, start
        self.hardware = hardware_of(fleet, intraday)._replace(
            closing_slot=fleet.slots - 1 if start.last else -1
        )
        self.shocked = apply_shocks(fleet, day, shocks, start)
        self._batch = new_states(fleet, 1)
        self.state = state_of(self._batch, 0)
        self.queues: dict[str, list[Any]] = {}
        """What an engine's queues hold at the day's end."""
        self.latencies: dict[str, float] = {}
        """An engine's percentiles, by column."""
        self._flows = np.zeros((fleet.slots, len(fleet.sites)), self.state.sites.dtype)
        self.log = DayLog(fleet, self.state)
        self.jobs = DayOfJobs(fleet, self.shocked.day, start) if fleet.whole.any() else None
        self._take_up(start)

    def _take_up(self, start: FleetState) -> None:
        state = self.state
        for name, view in carried(self.fleet, state).items():
            if (values := getattr(start, name)) is not None:
                view[:] = values
        state.training_pools["queued_gpu_hours"] = start.queued.sum(axis=2)
        for site, service, config, seconds, instances in start.queues.get("analytic", ()):
            state.backlogs[site, service, config] = (seconds, instances, 0)
            state.services["behind"][service] = 1

    def _standing(self, operated: Plan, first: int) -> dict[str, Any]:
        """The fields of a `FleetState` as they stand, with the earlier slots from position `first` on."""
        standing: dict[str, Any] = {
            name: view.copy() for name, view in carried(self.fleet, self.state).items()
        }
        if self.jobs:
            standing["unreleased"][self.fleet.whole] = 0
            standing["jobs"] = self.jobs.now().unfinished
        return standing | {
            "arrived": self.shocked.training[:, first : first + self.fleet.past].copy(),
            "instances": None if np.isinf(self.state.running).any() else standing["instances"],
            "planned_peak_kw": np.maximum(self.start.planned_peak_kw, np.max(operated.grid_kw, axis=1)),
        }

    def _pass_midnight(self, plan: Plan) -> FleetState:
        """It closes the day's accounts, so it comes last. `next_day` sees to a month's end."""
        fleet, backlogs = self.fleet, self.state.backlogs
        pass_midnight(fleet, self._batch, slice(None), np.ones(1))
        behind = [[*at, *backlogs[*at].item()[:2]] for at in np.argwhere(backlogs["seconds"]).tolist()]
        gained_kwh = battery_gain_kwh(fleet, plan.charge_kw, plan.discharge_kw).sum(axis=1)
        return self.start.next_day(
            **self._standing(plan, fleet.slots),
            planned_kwh=self.start.planned_kwh + gained_kwh,
            scheduled=scheduled_after(fleet, plan, self.start),
            queues=self.queues | {"analytic": behind},
        )

    @property
    def requests(self) -> float:
        """The day's expected requests; at most this many, under a surge at some sites only."""
        surge = self.shocked.conditions["local_demand"].max(axis=1)
        return float((self.shocked.inference.sum(axis=1) * surge).sum()) * 3600 * self.fleet.slot_hours

    def settle(self, slot: int, decision: Decision) -> None:
        """Settle a whole slot, with its queues in closed form."""
        shocked, jobs = self.shocked, self.jobs
        settle_slot(
            self.hardware,
            slot,
            shocked.conditions[slot],
            shocked.training,
            shocked.inference[slot],
            decision,
            self.state,
            jobs and jobs.scheduler,
            None if shocked.day.calls is None else True,
        )
        if jobs:
            jobs.end_slot()
        self._flows[slot] = self.state.sites
        self.log.add_slot(slot)

    def slot_briefing(self, briefing: Briefing, commitment: Plan, operated: Plan, slot: int) -> SlotBriefing:
        day, state = self.shocked.day, self.state
        if briefing.start:
            briefing = replace(
                briefing, start=replace(briefing.start, **self._standing(operated, 0)).as_seen()
            )
        if day.calls is not None:
            now_s = self.fleet.start_s(day.date) + slot * self.fleet.slot_s
            briefing = replace(briefing, calls=day.calls.told_by(now_s).merged().after(now_s))
        return SlotBriefing(
            briefing=briefing,
            commitment=commitment,
            slot=slot,
            renewable_kw=day.renewable_kw[:, :slot].copy(),
            training=(self.jobs.training_seen() if self.jobs else day.training)[:, :slot].copy(),
            inference=day.inference[:, :slot].copy(),
            stored_kwh=state.sites["stored_kwh"].copy(),
            unreleased=state.unreleased[:, self.fleet.past :].copy(),
            queued_gpu_hours=state.training_pools["queued_gpu_hours"].copy(),
            grid_kw=self._flows["grid_kw"][:slot].T.copy(),
            gpus_up=self.shocked.conditions["gpus_up"][:slot].T.copy(),
        )

    def outcome(self, plan: Plan) -> Outcome:
        metrics = {name: float(value) for name, value in day_metrics(self.state.totals[..., 0]).items()}
        metrics |= self.latencies
        flows = {name: self._flows[name].T.copy() for name in FLOWS}
        violations = {
            "power": self._flows["violated"].T > 0,
            "training": self.state.training_pools["violated"] > 0,
            "unsent": self.state.abandoned > 0,
            "inference": self.state.services["violated"] > 0,
        }
        breakdown = self.log.breakdown(self._flows)
        end = self._pass_midnight(plan) if self.fleet.spec.carry_over else None
        outcome = Outcome(self.shocked.day, plan, metrics, flows, violations, end, breakdown)
        if self.jobs:
            return replace(outcome, jobs=self.jobs.now(), jobs_when_planning=self.jobs.when_planning)
        return outcome
