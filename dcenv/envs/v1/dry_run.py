"""Runs the dispatcher through a day's forecast: for a commitment, and for a day-ahead plan."""

from dcenv.envs.v1.dispatch import BATTERY, COMMIT, RELEASE, dispatch, of_class, of_site, pace, wanted_kwh
from dcenv.envs.v1.outlook import Outlook
from dcenv.envs.v1.rules import Rules
from dcenv.model.arrays import Array
from dcenv.sim.compiled import each, kernel, outlined_kernel
from dcenv.sim.settlement.power import battery_gain_kw
from dcenv.sim.settlement.state import Decision, State


@kernel
def dry_slot(
    rules: Rules,
    ahead: Outlook,
    slot: int,
    closing: bool,
    action: Array,
    arrivals: Array,
    state: State,
    decision: Decision,
) -> None:
    """Decide a slot, commit to what it would draw, and advance `state` as if the forecast came true."""
    for index in each(rules.sites):
        decision.committed_kw[index] = 0.0
    dispatch(rules, ahead, slot, closing, action, arrivals, state, decision)
    for index in each(rules.sites):
        site = rules.sites[index]
        more_kw = 0.5 * ahead.sites[slot, index].usual_kw * of_site(rules, action, COMMIT, index)
        decision.committed_kw[index] = min(max(site.draw_kw + more_kw, 0.0), site.limit_kw)
        gain_kw = battery_gain_kw(site, decision.charge_kw[index], decision.discharge_kw[index])
        state.sites[index].stored_kwh += gain_kw * rules.slot_hours
        state.sites[index].peak_kw = max(state.sites[index].peak_kw, site.draw_kw)
    now = rules.past + slot
    for work in each(rules.classes):
        for delay in range(min(rules.classes[work].max_delay, now), -1, -1):
            left = state.unreleased[work, now - delay]
            if left <= 0:
                continue
            for site in each(rules.sites):
                left -= decision.release[site, work, delay]
            state.unreleased[work, now - delay] = left if left > 1e-12 else 0.0
            if left > 1e-12:  # the oldest work goes first, so none after this went
                break
        for index in each(rules.sites):
            pool = state.training_pools[index, work]
            ran = decision.gpus[index, work] * rules.slot_hours
            pool.queued_gpu_hours = max(0.0, pool.queued_gpu_hours - ran)


@outlined_kernel
def commit(
    rules: Rules,
    ahead: Outlook,
    first: bool,
    closing: bool,
    action: Array,
    arrivals: Array,
    state: State,
    decision: Decision,
    committed_kw: Array,
) -> None:
    """Fill in `committed_kw`, by slot and site, with what the day would draw if the action held all day.

    `state` has the month's peaks, and is working space otherwise. Unless the day is a run's `first`, it is
    taken to start with the stored energy and the waiting work that the action leads to in the long run.
    """
    for index in each(rules.sites):
        level = 0.0 if first else of_site(rules, action, BATTERY, index)
        state.sites[index].stored_kwh = wanted_kwh(rules.sites[index], level)
    for work in each(rules.classes):
        max_delay = rules.classes[work].max_delay
        share = pace(max_delay, 1e9, of_class(rules, action, RELEASE, work))
        waiting = 0.0 if first else min(1 / max(share, 1e-9) - 1, max_delay)
        for arrival in range(rules.past + rules.slots):
            state.unreleased[work, arrival] = min(max(waiting + 1 + arrival - rules.past, 0.0), 1.0)
    for slot in range(rules.slots):
        dry_slot(rules, ahead, slot, closing, action, arrivals, state, decision)
        for index in each(rules.sites):
            committed_kw[slot, index] = decision.committed_kw[index]
