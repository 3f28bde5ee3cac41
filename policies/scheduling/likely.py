"""The day that is likely, and what a plan that is ready for a worse one would draw on it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcenv import Array, Briefing, Plan, planned_load_kw, releases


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
    """What the plan draws from the grid, by site and slot, on a day with these series."""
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
    running = replace(
        plan, rate=plan.rate * busy[:, None], gpus=np.minimum(plan.gpus, work / fleet.slot_hours)
    )
    net_kw = planned_load_kw(fleet, running, briefing) + plan.charge_kw - plan.discharge_kw - renewable_kw
    return np.clip(net_kw, 0, briefing.facilities.grid_max_kw)
