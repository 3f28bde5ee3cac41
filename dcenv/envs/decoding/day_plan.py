"""A day as seen from the evening before, and the plans that are made from that view."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from dcenv.envs.actions import slot_action_names
from dcenv.envs.decoding.v0_dispatch import dispatch
from dcenv.envs.decoding.v0_rules import MERIT, DispatchRules
from dcenv.envs.observing.v0_forecast import forecast_day, unstack
from dcenv.model.arrays import Array
from dcenv.model.contract import Briefing, Plan, planned_load_kw
from dcenv.model.fleet import Fleet
from dcenv.sim.compiled import outlined_kernel, row_of
from dcenv.sim.settlement.power import battery_gain_kw
from dcenv.sim.settlement.state import Decision, State, blank_decision, new_states, state_of

_FILLED = 0.85  # of a site's limits, which leaves room for headroom and for error


@dataclass(frozen=True, eq=False)
class MeritForecast:
    fleet: Fleet
    day: date
    energy_cost: Array  # site, slot
    carbon: Array  # site, slot
    forecast: Array  # stacked series, slot
    merit: Array  # slot, site


def look_ahead(briefing: Briefing, rules: DispatchRules) -> MeritForecast:
    fleet, forecast, cost = briefing.fleet, forecast_day(briefing), briefing.energy_cost
    merit = np.zeros((fleet.slots, len(fleet.sites)), MERIT)
    merit["share"] = _shares(fleet, rules, cost, forecast)
    merit["in_turn"] = np.argsort(cost.T * fleet.overhead, axis=1, kind="stable")
    return MeritForecast(fleet, briefing.day, cost, briefing.carbon, forecast, merit)


def inference_kw(rules: DispatchRules, rates: Array) -> Array:
    """The GPU power that rates by service and slot take, by slot."""
    return (rules.services["kw_per_rate"][:, None] * rates).sum(axis=0)


def _shares(fleet: Fleet, rules: DispatchRules, energy_cost: Array, forecast: Array) -> Array:
    """Put the forecast load on spare renewables first, then on the cheapest grids, as far as they go."""
    renewable_kw, training, inference = unstack(fleet, forecast)
    training_kw = (fleet.training_kw[:, None] * training).sum(axis=0) / fleet.slot_hours
    load_kw = training_kw + inference_kw(rules, inference)

    servers, trainers = rules.servers, rules.trainers
    serving = (servers["kw"] / servers["gpus"] * (servers["capacity"] > 0)).max(axis=0, initial=0)
    working = (trainers["kw"] * trainers["allowed"]).max(axis=0, initial=0)
    pools_kw = serving * fleet.inference_gpus + working * fleet.training_gpus
    spare_kw = renewable_kw.T - fleet.base_kw
    most_kw = _FILLED * np.clip(spare_kw + fleet.grid_max_kw, 0, pools_kw)
    free_kw = np.clip(spare_kw, 0, most_kw)

    cost = energy_cost.T * fleet.overhead
    order = np.argsort(np.hstack([np.minimum(cost, 0), cost]), axis=1, kind="stable")
    offered = np.hstack([free_kw, most_kw - free_kw]) / np.tile(fleet.overhead, 2)
    ranked = np.take_along_axis(offered, order, axis=1)
    taken = np.empty_like(offered)
    # A slot with no load in its forecast still needs a split, for the load that may come.
    wanted = np.maximum(load_kw, 1e-3)[:, None] - (ranked.cumsum(axis=1) - ranked)
    np.put_along_axis(taken, order, np.clip(wanted, 0, ranked), axis=1)
    by_site = taken.reshape(fleet.slots, 2, -1).sum(axis=1)
    total = by_site.sum(axis=1, keepdims=True)
    return np.divide(by_site, total, out=np.full(by_site.shape, 1 / len(fleet.sites)), where=total > 0)


@outlined_kernel
def _decide_day(
    rules: DispatchRules,
    actions: Array,
    merit: Array,
    expected: Array,
    arrivals: Array,
    state: State,
    day: Decision,
) -> None:
    """Fill in a decision for each slot, as if the batteries and the work did as they were told."""
    for slot in range(rules.slots):
        now = row_of(day, slot)
        dispatch(rules, slot, actions[slot], merit[slot], expected[slot], arrivals, state, now)
        for site in range(len(rules.sites)):
            gain_kw = battery_gain_kw(rules.sites[site], now.charge_kw[site], now.discharge_kw[site])
            state.sites[site].stored_kwh += gain_kw * rules.slot_hours
            for work in range(len(rules.classes)):
                for delay in range(min(rules.classes[work].max_delay, slot) + 1):
                    left = state.unreleased[work, slot - delay] - now.release[site, work, delay]
                    state.unreleased[work, slot - delay] = max(0.0, left)


def decode_plan(ahead: MeritForecast, rules: DispatchRules, action: Array) -> Plan:
    """The plan that a checked action for each slot makes of the forecast."""
    fleet = ahead.fleet
    state, days = state_of(new_states(fleet, 1), 0), blank_decision(fleet, fleet.slots)
    arrivals, expected = unstack(fleet, ahead.forecast)[1].copy(), ahead.forecast.T.copy()
    _decide_day(rules, action.reshape(fleet.slots, -1), ahead.merit, expected, arrivals, state, days)
    share = np.zeros((*fleet.class_allowed.shape, fleet.slots, fleet.delays))
    for delay in range(fleet.delays):
        share[:, :, : fleet.slots - delay, delay] = days.release[delay:, :, :, delay].transpose(1, 2, 0)
    slot_last = set(Decision._fields) - {"committed_kw", "release"}
    return Plan(share=share, **{name: np.moveaxis(getattr(days, name), 0, -1).copy() for name in slot_last})


def commit(ahead: MeritForecast, rules: DispatchRules) -> Plan:
    """The zero action's plan, buying the energy that it would draw if the forecast came true."""
    fleet = ahead.fleet
    plan = decode_plan(ahead, rules, np.zeros((fleet.slots, len(slot_action_names(fleet)))))
    renewable_kw, training, inference = unstack(fleet, ahead.forecast)
    capacity = plan.rate.sum(axis=(0, 2))
    busy = np.divide(inference, capacity, out=np.zeros_like(capacity), where=capacity > 0)
    gpu_hours = np.zeros_like(plan.gpus)
    for delay in range(fleet.delays):
        gpu_hours[..., delay:] += (plan.share[..., delay] * training)[..., : fleet.slots - delay]
    working = np.minimum(gpu_hours / fleet.slot_hours, plan.gpus)
    load_kw = planned_load_kw(fleet, replace(plan, rate=plan.rate * busy[:, None], gpus=working))
    return replace(plan, grid_kw=np.clip(load_kw - renewable_kw, 0, fleet.grid_max_kw[:, None]))
