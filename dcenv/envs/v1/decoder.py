"""Observations and decisions from briefings, as `compare` gives them. They are those of the environments."""

from dataclasses import replace

import numpy as np

from dcenv.envs.common.series import stacked
from dcenv.envs.common.spaces import for_each_slot
from dcenv.envs.v1.dispatch import commit, dispatch, dry_slot
from dcenv.envs.v1.observing import FAR, observe_month, observe_slot, state_names
from dcenv.envs.v1.outlook import CALENDAR, DayView, commitment_features, feature_names
from dcenv.envs.v1.rules import Rules, rules_for
from dcenv.model.arrays import Array
from dcenv.model.contract import Briefing, Plan, SlotBriefing, SlotDecision
from dcenv.model.fleet import Fleet
from dcenv.model.state import FleetState
from dcenv.sim.ledger import enter_decision
from dcenv.sim.settlement.state import (
    Decision,
    State,
    blank_decision,
    carried,
    new_states,
    slot_decision,
    state_of,
)


def _state(fleet: Fleet, start: FleetState) -> State:
    state = state_of(new_states(fleet, 1), 0)
    for name, view in carried(fleet, state).items():
        if (values := getattr(start, name)) is not None:
            view[:] = values
    state.training_pools["queued_gpu_hours"] = start.queued.sum(axis=2)
    return state


def _jobs(start: FleetState) -> tuple[Array | None, float]:
    """Its whole jobs as the kernels take them, and when they stood so."""
    return (None, 0.0) if start.jobs is None else (start.jobs.table(), float(start.jobs.time_s))


class _Decoder:
    def __init__(self, briefing: Briefing, rules: Rules) -> None:
        fleet = self._fleet = briefing.fleet
        self._rules, self._view = rules, DayView(briefing, rules)
        start = self._start = briefing.start or FleetState.first(fleet, briefing.day, briefing.day)
        self._clock = start.month_days, FAR if start.last_day is None else (start.last_day - start.day).days
        self._rest = np.empty(len(state_names(fleet)), np.float32)


class CommitmentDecoder(_Decoder):
    """The step of `Intraday-v1` that commits to the briefing's day."""

    def __init__(self, briefing: Briefing) -> None:
        super().__init__(briefing, rules_for(briefing.fleet))
        self._ahead, self._calls = self._view.ahead(), briefing.calls is not None

    def observe(self) -> Array:
        known = *_jobs(self._start), _state(self._fleet, self._start)
        observe_month(self._rules, self._ahead.sites[0], *self._clock, *known, self._rest)
        return np.append(commitment_features(self._ahead, self._calls), self._rest)

    def decide(self, action: Array) -> Plan:
        fleet, start, state = self._fleet, self._start, state_of(new_states(self._fleet, 1), 0)
        state.sites["peak_kw"], committed_kw = start.peak_kw, np.zeros(self._ahead.sites.shape)
        day = self._ahead, start.instances is None, start.last
        work = self._view.arrivals, _jobs(start)[0]
        commit(self._rules, *day, action, *work, state, blank_decision(fleet), committed_kw)
        return replace(Plan.empty(fleet), grid_kw=committed_kw.T.copy())


class SlotDecoderV1(_Decoder):
    """The slots of a day of `Intraday-v1`. For each in turn, call `observe` and then `decide`."""

    def __init__(self, briefing: Briefing) -> None:
        super().__init__(briefing, rules_for(briefing.fleet))
        self._decision: Decision | None = None

    def observe(self, now: SlotBriefing) -> Array:
        fleet, start = self._fleet, now.briefing.start or self._start
        state = self._state = _state(fleet, start)
        state.sites["stored_kwh"], state.unreleased[:, fleet.past :] = now.stored_kwh, now.unreleased
        state.training_pools["queued_gpu_hours"] = now.queued_gpu_hours
        if self._decision is not None:
            state.running[:] = self._decision.instances
        to_come = ((0, 0), (0, fleet.slots - now.slot))
        self._outlook, self._slot = self._view.as_it_goes(np.pad(stacked(now), to_come), now.calls), now.slot
        today = np.pad(now.training * ~fleet.whole[:, None], to_come)
        self._arrivals, (self._jobs, time_s) = (
            np.ascontiguousarray(np.hstack([start.arrived, today])),
            _jobs(start),
        )
        self._committed_kw = np.array(now.commitment.bought_kw[:, now.slot], float)
        known = self._jobs, time_s, self._committed_kw, self._arrivals, state
        observe_slot(self._rules, self._outlook, now.slot, *self._clock, *known, self._rest)
        return np.append(self._outlook.features[now.slot], self._rest)

    def decide(self, action: Array) -> SlotDecision:
        decision = self._decision = blank_decision(self._fleet)._replace(committed_kw=self._committed_kw)
        day = self._outlook, self._slot, self._start.last
        dispatch(self._rules, *day, action, self._arrivals, self._jobs, self._state, decision)
        return slot_decision(decision)


_WHOLE_DAY = ("weekend", "month_left", "cost_level")
_STATE = (
    "month_days",
    "run_ends",
    "waiting:",
    "urgent:",
    "due:",
    "running:",
    "peak:",
    "stored:",
    "queued:",
    "jobs_",
)


def day_names(fleet: Fleet, calls: bool) -> list[str]:
    """The entries of an observation of `DayAhead-v1`."""
    by_slot = for_each_slot(fleet, feature_names(fleet, calls)[len(CALENDAR) :])
    return [*_WHOLE_DAY, *(name for name in state_names(fleet) if name.startswith(_STATE)), *by_slot]


class DayDecoderV1(_Decoder):
    """A step of `DayAhead-v1`."""

    def __init__(self, briefing: Briefing, rules: Rules | None = None) -> None:
        super().__init__(briefing, rules or rules_for(briefing.fleet, day_ahead=True))
        self._ahead, self._arrivals = self._view.ahead(), self._view.arrivals
        seen = self._fleet.past - self._start.unseen
        self._arrivals[:, :seen] = self._start.arrived[:, :seen]

    def observe(self, end: FleetState | None = None) -> Array:
        """With the state at the day's `end`, it shows the day once more, as if the run went on."""
        fleet, features = self._fleet, self._ahead.features
        clock, arrivals = ((end.month_days, FAR), end.arrived) if end else (self._clock, self._arrivals)
        known = np.zeros(len(fleet.sites)), np.ascontiguousarray(arrivals), _state(fleet, end or self._start)
        observe_slot(self._rules, self._ahead, 0, *clock, *_jobs(end or self._start), *known, self._rest)
        state = self._rest[[name.startswith(_STATE) for name in state_names(fleet)]]
        whole_day = features[0, [CALENDAR.index(name) for name in _WHOLE_DAY]]
        return np.concatenate([whole_day, state, features[:, len(CALENDAR) :].ravel()])

    def decide(self, action: Array) -> Plan:
        fleet, start, plan = self._fleet, self._start, Plan.empty(self._fleet)
        state, decision, work_known = (
            _state(fleet, start),
            blank_decision(fleet),
            (self._arrivals, _jobs(start)[0]),
        )
        for _, work, arrival, _, part in start.scheduled:  # an earlier plan has sent it already
            state.unreleased[work, fleet.past + arrival] = max(
                0, state.unreleased[work, fleet.past + arrival] - part
            )
        plan.committed_kw = np.zeros(plan.grid_kw.shape)
        plan.backlog_release = np.zeros(plan.share.shape) if fleet.past else None
        for slot, entries in enumerate(action.reshape(fleet.slots, -1)):
            dry_slot(self._rules, self._ahead, slot, start.last, entries, *work_known, state, decision)
            enter_decision(fleet, plan, slot, slot_decision(decision), decision.committed_kw)
            plan.committed_kw[:, slot] = decision.committed_kw
        return plan
