"""The day that is likely, and what a plan that is ready for a worse one would draw on it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcenv import Array, Briefing, Plan, planned_load_kw, releases
from policies.scheduling.job_trials import likely_use


class Likely(NamedTuple):
    """What is expected within the sets. Arrays are by series and slot."""

    renewable_kw: Array
    training: Array
    inference: Array
    together: float = 1.0
    """The part of the services' margins that must have power at once. They seldom all need theirs."""
    unseen_margin: Array | None = None
    """By class and slot, the GPU-hours that work needs beyond its set if it runs as it arrives."""


def expected_draw_kw(
    briefing: Briefing, plan: Plan, renewable_kw: Array, training: Array, inference: Array
) -> Array:
    """What the plan draws from the grid, by site and slot, on a day with these series.

    Whole jobs draw what they do in trials under the plan's quotas, whatever their series.
    """
    busy_gpus, power_cap = plan.gpus, plan.power_cap
    if briefing.fleet.whole.any():
        busy_gpus, power = likely_use(briefing, plan)
        mean_cap = np.divide(power, busy_gpus, out=np.ones_like(power), where=busy_gpus > 0)
        whole = briefing.fleet.whole[:, None]
        busy_gpus = np.where(whole, busy_gpus, plan.gpus)
        power_cap = None if power_cap is None else np.where(whole, mean_cap, power_cap)
    in_use = replace(plan, gpus=busy_gpus, power_cap=power_cap)
    return draw_with_full_quotas_kw(briefing, in_use, renewable_kw, training, inference)


def draw_with_full_quotas_kw(
    briefing: Briefing, plan: Plan, renewable_kw: Array, training: Array, inference: Array
) -> Array:
    """As `expected_draw_kw`, for a plan whose quotas are just what whole jobs are expected to use."""
    fleet, state, arrivals = briefing.fleet, briefing.start, training
    if state:
        # Work that has not been seen stands at its bound, which is as far above what is expected as today's.
        high = plan.bands["training"][1] if plan.bands else training
        usual = np.divide(training, high, out=np.ones_like(training), where=high > training)
        earlier = np.arange(-fleet.past, 0)
        scale = np.where(earlier >= -state.unseen, usual[:, earlier % fleet.slots], 1)
        arrivals = np.hstack([state.arrived * scale, training])
    arrival = np.maximum(fleet.past + np.arange(fleet.slots)[:, None] - np.arange(fleet.delays), 0)
    work = np.einsum("dctw,ctw->dct", releases(fleet, plan, state), arrivals[:, arrival])
    busy = inference / np.maximum(plan.rate.sum(axis=(0, 2)), 1e-12)
    speed = 1.0 if plan.power_cap is None else fleet.speed(plan.power_cap)
    gpus = np.where(fleet.whole[:, None], plan.gpus, np.minimum(plan.gpus, work / fleet.slot_hours / speed))
    running = replace(plan, rate=plan.rate * busy[:, None], gpus=gpus)
    net_kw = planned_load_kw(fleet, running, briefing) + plan.charge_kw - plan.discharge_kw - renewable_kw
    return np.clip(net_kw, 0, briefing.facilities.grid_max_kw)
