"""Observations and decisions from briefings, as `compare` gives them. They are those of the environments."""

from dataclasses import replace

import numpy as np

from dcenv.envs.common.series import stacked, unstack
from dcenv.envs.common.spaces import Scaling
from dcenv.envs.v0.dispatch import DispatchRules, dispatch, dispatch_day, rules_for, slot_action_names
from dcenv.envs.v0.observing import day_observation, observe_state, slot_observations
from dcenv.envs.v0.outlook import MeritForecast, look_ahead, nowcast
from dcenv.model.arrays import Array
from dcenv.model.contract import Briefing, Plan, SlotBriefing, SlotDecision, planned_load_kw
from dcenv.sim.settlement.state import blank_decision, new_states, slot_decision, state_of

_DECIDED = ("grid_kw", "charge_kw", "discharge_kw", "instances", "rate", "gpus")


def _decode_plan(ahead: MeritForecast, rules: DispatchRules, action: Array) -> Plan:
    """The plan that a checked action for each slot makes of the forecast."""
    fleet = ahead.fleet
    state, days = state_of(new_states(fleet, 1), 0), blank_decision(fleet, fleet.slots)
    arrivals, expected = unstack(fleet, ahead.forecast)[1].copy(), ahead.forecast.T.copy()
    dispatch_day(rules, action.reshape(fleet.slots, -1), ahead.merit, expected, arrivals, state, days)
    share = np.zeros((*fleet.class_allowed.shape, fleet.slots, fleet.delays))
    for delay in range(fleet.delays):
        share[:, :, : fleet.slots - delay, delay] = days.release[delay:, :, :, delay].transpose(1, 2, 0)
    return Plan(share=share, **{name: np.moveaxis(getattr(days, name), 0, -1).copy() for name in _DECIDED})


def commit(ahead: MeritForecast, rules: DispatchRules) -> Plan:
    """The zero action's plan, buying the energy that it would draw if the forecast came true."""
    fleet = ahead.fleet
    plan = _decode_plan(ahead, rules, np.zeros((fleet.slots, len(slot_action_names(fleet)))))
    renewable_kw, training, inference = unstack(fleet, ahead.forecast)
    capacity = plan.rate.sum(axis=(0, 2))
    busy = np.divide(inference, capacity, out=np.zeros_like(capacity), where=capacity > 0)
    gpu_hours = np.zeros_like(plan.gpus)
    for delay in range(fleet.delays):
        gpu_hours[..., delay:] += (plan.share[..., delay] * training)[..., : fleet.slots - delay]
    working = np.minimum(gpu_hours / fleet.slot_hours, plan.gpus)
    load_kw = planned_load_kw(fleet, replace(plan, rate=plan.rate * busy[:, None], gpus=working))
    return replace(plan, grid_kw=np.clip(load_kw - renewable_kw, 0, fleet.grid_max_kw[:, None]))


class DayDecoderV0:
    """The step of `DayAhead-v0`."""

    def __init__(self, briefing: Briefing, scaling: Scaling, rules: DispatchRules | None = None) -> None:
        self._rules = rules or rules_for(briefing.fleet, day_ahead=True)
        self._ahead = look_ahead(briefing, self._rules)
        self.names, self.observation = day_observation(self._ahead, self._rules, scaling)

    def decide(self, action: Array) -> Plan:
        return _decode_plan(self._ahead, self._rules, action)


class SlotDecoderV0:
    """A day of `Intraday-v0`. For each slot in turn, call `observe` and then `decide`."""

    def __init__(self, briefing: Briefing, scaling: Scaling) -> None:
        fleet = self._fleet = briefing.fleet
        self._scaling, self._rules = scaling, rules_for(fleet, day_ahead=False)
        self._ahead = look_ahead(briefing, self._rules)
        self.commitment = commit(self._ahead, self._rules)
        self._state = state_of(new_states(fleet, 1), 0)
        self._slot = 0
        self._seen = self._expected = np.zeros_like(self._ahead.forecast)

    def features(self) -> tuple[list[str], Array]:
        """The observation's names, and its fixed part by slot as far as the day has been seen."""
        return slot_observations(
            self._ahead, self._rules, self._scaling, self.commitment.grid_kw, self._expected, self._seen
        )

    def observe(self, now: SlotBriefing) -> Array:
        state, self._slot = self._state, now.slot
        state.sites["stored_kwh"], state.unreleased[:] = now.stored_kwh, now.unreleased
        state.training_pools["queued_gpu_hours"] = now.queued_gpu_hours
        self._seen = np.zeros_like(self._seen)
        self._seen[:, : now.slot] = stacked(now)
        self._expected = nowcast(self._fleet, self._ahead.forecast, self._seen)
        names, fixed = self.features()
        observation = np.empty(len(names), np.float32)
        usual = self._scaling.series
        observe_state(self._rules, now.slot, fixed[now.slot], usual, self._arrivals, state, observation)
        return observation

    def decide(self, action: Array) -> SlotDecision:
        """What a checked action does in the slot that was last observed."""
        decision, slot = blank_decision(self._fleet), self._slot
        merit, expected = self._ahead.merit[slot], self._expected[:, slot].copy()
        dispatch(self._rules, slot, action, merit, expected, self._arrivals, self._state, decision)
        return slot_decision(decision)

    @property
    def _arrivals(self) -> Array:
        return unstack(self._fleet, self._seen)[1]
