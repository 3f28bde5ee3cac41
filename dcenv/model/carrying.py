"""What a plan leaves for the next day, as far as the plan alone can tell."""

from typing import Any

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.contract import Plan, decided
from dcenv.model.fleet import Fleet
from dcenv.model.jobs import Jobs
from dcenv.model.state import FleetState

_DUST = 1e-9


def battery_gain_kwh(fleet: Fleet, charge_kw: Array, discharge_kw: Array) -> Array:
    """The energy that each slot adds to each battery, by site and slot."""
    return fleet.battery_gain_kw(np.transpose(charge_kw), np.transpose(discharge_kw)).T * fleet.slot_hours


def releases(fleet: Fleet, plan: Plan, start: FleetState | None) -> Array:
    """The shares that are sent out on the plan's day, by site, class, slot and delay."""
    share = np.asarray(plan.share, float)
    release = np.zeros(share.shape) if plan.backlog_release is None else np.array(plan.backlog_release, float)
    for delay in range(min(fleet.delays, fleet.slots)):
        release[:, :, delay:, delay] = share[:, :, : fleet.slots - delay, delay]
    for site, work, arrival, slot, part in start.scheduled if start else ():
        if slot < fleet.slots:
            release[site, work, slot, slot - arrival] += part
    release[:, fleet.whole] = 0
    return release


def by_arrival(fleet: Fleet, release: Array) -> Array:
    """The sum of a day's releases, by class and arrival slot, from `fleet.past` slots before the day."""
    total, by_class = np.zeros((len(fleet.classes), fleet.past + fleet.slots)), release.sum(axis=0)
    for slot in range(fleet.slots):
        delays = np.arange(min(fleet.delays, fleet.past + slot + 1))
        total[:, fleet.past + slot - delays] += by_class[:, slot, delays]
    return total


def scheduled_after(fleet: Fleet, plan: Plan, start: FleetState) -> list[list[Any]]:
    """The releases that this plan and earlier ones have fixed for later days, counted from the next."""
    slots, share = fleet.slots, np.asarray(plan.share, float)
    delay = np.arange(fleet.delays)
    later = (np.arange(slots)[:, None] + delay >= slots) & (delay <= fleet.max_delay[:, None, None])
    later &= ~fleet.whole[:, None, None]
    fixed = [
        [site, work, arrival, arrival + wait, float(share[site, work, arrival, wait])]
        for site, work, arrival, wait in np.argwhere(later & (share > 0)).tolist()
    ]
    return [
        [site, work, arrival - slots, slot - slots, part]
        for site, work, arrival, slot, part in (*start.scheduled, *fixed)
        if slot >= slots
    ]


def projected(
    fleet: Fleet,
    start: FleetState,
    plan: Plan,
    seen: dict[str, Array] | None = None,
    *,
    jobs: Jobs | None = None,
) -> FleetState:
    """The next day's state if the plan comes true.

    `seen` has the flows of the slots that have passed, and `jobs` the whole jobs as they stand after those.
    """
    gains = battery_gain_kwh(fleet, plan.charge_kw, plan.discharge_kw)
    stored, peak_kw, passed = start.stored_kwh, start.peak_kw, seen["grid_kw"].shape[1] if seen else 0
    if seen and passed:
        stored, peak_kw = seen["stored_kwh"][:, -1], np.maximum(peak_kw, seen["grid_kw"].max(axis=1))
    for gain in gains.T[passed:]:
        stored = np.clip(stored + gain, fleet.min_kwh, fleet.max_kwh)
    today = (len(fleet.classes), fleet.slots)
    left = np.hstack([start.unreleased, np.ones(today)]) - by_arrival(fleet, releases(fleet, plan, start))
    left = left[:, fleet.slots :]
    in_time = np.arange(-fleet.past, 0) + fleet.max_delay[:, None] >= 0
    in_time &= ~fleet.whole[:, None]
    most = np.broadcast_to(plan.bands["training"][1] if "training" in plan.bands else np.nan, today)
    return start.next_day(
        stored_kwh=stored,
        planned_kwh=start.planned_kwh + gains.sum(axis=1),
        arrived=np.hstack([start.arrived, most])[:, fleet.slots :],
        unseen=min(start.unseen + fleet.slots, fleet.past),
        unreleased=np.where(in_time & (left > _DUST), left, 0.0),
        scheduled=scheduled_after(fleet, plan, start),
        queued=0 * start.queued,
        queues={},
        instances=np.rint(np.asarray(plan.instances, float)[..., -1]),
        peak_kw=peak_kw,
        planned_peak_kw=np.maximum(start.planned_peak_kw, np.max(plan.grid_kw, axis=1)),
        **_jobs_last_seen(fleet, start, plan, start.jobs if jobs is None else jobs),
    )


def _jobs_last_seen(fleet: Fleet, start: FleetState, plan: Plan, jobs: Jobs | None) -> dict[str, Any]:
    """A plan cannot tell what becomes of jobs, so they stay as they are, beside what was planned for them."""
    if jobs is None:
        return {}
    fields: dict[str, Any] = {"jobs": jobs}
    since = round((fleet.start_s(start.day) - jobs.time_s) / fleet.slot_s) + fleet.slots
    for name, decision in (("quota_since", "gpus"), ("power_cap_since", "power_cap")):
        parts = [one for one in (getattr(start, name), decided(fleet, plan, decision)) if one is not None]
        fields[name] = np.concatenate(parts, axis=2, dtype=float)[..., -since:]
    return fields
