"""Turns one slot's action into a decision within the hard limits.

It looks no further than the slot. When work runs, what batteries hold and how high a peak goes are the
agent's to decide.
"""

from typing import Any

import numpy as np

from dcenv.envs.v1.outlook import Outlook
from dcenv.envs.v1.placing import add_load, place_inference, place_training
from dcenv.envs.v1.rules import Rules
from dcenv.model.arrays import Array
from dcenv.sim.compiled import each, kernel, outlined_kernel
from dcenv.sim.settlement.state import Decision, State

# The groups of an action, among those by class and those by site. `actions.py` names them.
_HEADROOM, RELEASE, _THRIFT = range(3)
_RESERVE, _PEAK, BATTERY, _ROUTE_INFERENCE, _ROUTE_TRAINING, COMMIT = range(6)
_USUAL_CAP = 1.1
_USUAL_WAIT = 0.4  # of the delay that a class allows


@kernel
def of_class(rules: Rules, action: Array, group: int, work: Any) -> float:
    return action[2 * len(rules.services) + group * len(rules.classes) + np.int64(work)]


@kernel
def of_site(rules: Rules, action: Array, group: int, site: Any) -> float:
    return action[
        2 * len(rules.services) + 3 * len(rules.classes) + group * len(rules.sites) + np.int64(site)
    ]


@kernel
def wanted_kwh(site: Any, action: float) -> float:
    """The energy that an action asks a battery to hold."""
    reach = site.max_kwh - site.start_kwh if action > 0 else site.start_kwh - site.min_kwh
    return site.start_kwh + action * reach


@kernel
def pace(max_delay: int, slots_left: float, action: float) -> float:
    """The share of a class's work that is to run now. The zero action's rises as the run's end nears."""
    usual = max(1 / (1 + _USUAL_WAIT * max_delay), min(1.0, 3 / (slots_left + 3)))
    return usual ** (1 - action) if action > 0 else usual * (1 + action)


@kernel
def _battery_kw(rules: Rules, site: Any, gain_kwh: float) -> float:
    """The power into a battery, negative when it discharges, that comes nearest to that gain."""
    if gain_kwh > 0:
        return min(gain_kwh / (site.efficiency * rules.slot_hours), site.max_charge_kw)
    return max(gain_kwh * site.efficiency / rules.slot_hours, -site.max_discharge_kw)


@kernel
def _open_battery(rules: Rules, site: Any, slots_left: float, stored_kwh: float, action: float) -> None:
    least, most = site.min_kwh, site.max_kwh
    if rules.day_ahead and slots_left < np.inf:
        hours = slots_left * rules.slot_hours
        least = max(least, site.start_kwh - hours * site.max_charge_kw * site.efficiency)
        most = min(most, site.start_kwh + hours * site.max_discharge_kw / site.efficiency)
    site.least_battery_kw = _battery_kw(rules, site, least - stored_kwh)
    site.most_battery_kw = _battery_kw(rules, site, most - stored_kwh)
    wanted_kw = _battery_kw(rules, site, wanted_kwh(site, action) - stored_kwh)
    site.battery_kw = min(max(wanted_kw, site.least_battery_kw), site.most_battery_kw)


@kernel
def _cap_kw(rules: Rules, site: Any, view: Any, paid_kw: float, action: float) -> float:
    """The draw that only load which cannot wait may pass."""
    if site.demand_charge <= 0:
        return view.grid_max_kw * (1 + min(action, 0.0))
    level = 1 + action + (len(rules.sites) - 1) * max(action, 0.0) ** 2
    # A plan made a day ahead errs so much that filling up to the month's peak would raise it every day.
    return min(max(_USUAL_CAP * view.usual_kw * level, 0.0 if rules.day_ahead else paid_kw), view.grid_max_kw)


@kernel
def _open_sites(
    rules: Rules, views: Array, slots_left: float, action: Array, state: State, decision: Decision
) -> None:
    """Start each site with its base load, less its renewables and what its battery is asked to give."""
    for index in each(rules.sites):
        site, view, now = rules.sites[index], views[index], state.sites[index]
        _open_battery(rules, site, slots_left, now.stored_kwh, of_site(rules, action, BATTERY, index))
        site.reserve = 0.75 * (1 + of_site(rules, action, _RESERVE, index))
        site.draw_kw = view.base_kw - view.renewable_kw + min(site.battery_kw, 0.0)
        site.wary_kw = site.full_kw = site.draw_kw + min(site.reserve * view.doubt_kw, view.renewable_kw)
        site.limit_kw, site.committed_kw = view.grid_max_kw, decision.committed_kw[index]
        site.cap_kw = _cap_kw(rules, site, view, now.peak_kw, of_site(rules, action, _PEAK, index))
        site.weight = view.weight * ((1 + of_site(rules, action, _ROUTE_INFERENCE, index)) ** 3 + 1e-6)
        site.bonus = 0.5 * view.usual_cost * of_site(rules, action, _ROUTE_TRAINING, index)


@kernel
def _size_up(
    rules: Rules,
    work: Any,
    slot: int,
    slots_left: float,
    view: Any,
    action: Array,
    arrivals: Array,
    state: State,
) -> None:
    """The GPUs for a class's due work, for known work that could wait, and for the slot's own arrival."""
    spec, now = rules.classes[work], rules.past + slot
    waiting = 0.0
    for arrival in range(max(0, now - spec.max_delay), now):
        waiting += state.unreleased[work, arrival] * arrivals[work, arrival]
    due = due_guess = 0.0
    if slots_left == 0 or spec.max_delay == 0:
        due, due_guess = waiting + view.expected, view.expected
    elif now >= spec.max_delay:
        due = state.unreleased[work, now - spec.max_delay] * arrivals[work, now - spec.max_delay]
    eager = of_class(rules, action, RELEASE, work) + of_class(rules, action, _THRIFT, work) * view.cheapness
    wanted = pace(spec.max_delay, slots_left, min(max(eager, -1.0), 1.0)) * (waiting + view.expected)
    per_hour = 1 / rules.slot_hours
    spec.due, spec.due_guess = due * per_hour, (due if rules.day_ahead else due_guess) * per_hour
    spec.known = max(0.0, min(wanted, waiting) - due) * per_hour
    spec.guess = max(0.0, wanted - max(waiting, due)) * per_hour
    spec.headroom, spec.found = (1 + of_class(rules, action, _HEADROOM, work)) ** 2, 0.0


@kernel
def _release(
    rules: Rules,
    work: Any,
    slot: int,
    slots_left: float,
    view: Any,
    arrivals: Array,
    state: State,
    out: Array,
) -> None:
    """Send what is due, and then the oldest work as far as it found GPUs, to where those are."""
    spec, now, places = rules.classes[work], rules.past + slot, 0
    for index in each(rules.sites):
        places += rules.trainers[work, index].allowed
    for index in each(rules.sites):
        trainer = rules.trainers[work, index]
        trainer.found = trainer.found / spec.found if spec.found > 0 else trainer.allowed / max(places, 1)
        for delay in range(spec.max_delay + 1):
            out[index, work, delay] = 0.0
    room = spec.found * rules.slot_hours
    for delay in range(min(spec.max_delay, now), -1, -1):
        share = state.unreleased[work, now - delay]
        if share <= 0:
            continue
        gpu_hours = share * (arrivals[work, now - delay] if delay else view.expected)
        if delay < spec.max_delay and slots_left > 0:
            if room <= 1e-9:
                return
            share *= room / gpu_hours if gpu_hours > room else 1.0
        room -= gpu_hours
        for index in each(rules.sites):
            out[index, work, delay] = share * rules.trainers[work, index].found


@kernel
def _charge(rules: Rules) -> None:
    """Batteries charge as far as the cap allows, and before work that could wait."""
    for index in each(rules.sites):
        site = rules.sites[index]
        if site.battery_kw > 0:
            room_kw = min(site.cap_kw - site.wary_kw, site.limit_kw - site.full_kw)
            site.battery_kw = max(min(site.battery_kw, room_kw), site.least_battery_kw, 0.0)
            add_load(site, site.battery_kw, site.battery_kw)


@kernel
def _close_sites(rules: Rules, decision: Decision) -> None:
    """A battery gives what it can to hold the cap."""
    for index in each(rules.sites):
        site = rules.sites[index]
        shaved_kw = min(max(site.wary_kw - site.cap_kw, 0.0), site.battery_kw - site.least_battery_kw)
        add_load(site, -shaved_kw, -shaved_kw)
        site.battery_kw -= shaved_kw
        decision.charge_kw[index] = max(0.0, site.battery_kw)
        decision.discharge_kw[index] = max(0.0, -site.battery_kw)
        decision.grid_kw[index] = min(max(0.0, site.full_kw), site.limit_kw)


@outlined_kernel
def dispatch(
    rules: Rules,
    outlook: Outlook,
    slot: int,
    closing: bool,
    action: Array,
    arrivals: Array,
    state: State,
    decision: Decision,
) -> None:
    """Fill in `decision`, given its `committed_kw`. The run ends with a day that is `closing`.

    Of `arrivals`, by class and slot from `past` slots before the day, only earlier slots are read.
    """
    views, classes = outlook.sites[slot], outlook.classes[slot]
    slots_left = rules.slots - 1.0 - slot if closing else np.inf
    _open_sites(rules, views, slots_left, action, state, decision)
    place_inference(rules, views, outlook.rates[slot], action, decision)

    pool = sure = extra = 0.0
    for work in each(classes):
        _size_up(rules, work, slot, slots_left, classes[work], action, arrivals, state)
        spec = rules.classes[work]
        sure += spec.due + spec.known + spec.guess
        extra += spec.headroom * (spec.due_guess + spec.guess + spec.known * rules.day_ahead)
    for index in each(views):
        site = rules.sites[index]
        site.spare_gpus = site.training_gpus
        pool += site.training_gpus
        for work in each(classes):  # work that waits at a site cannot move
            gpu_kw = rules.classes[work].training_kw * views[index].overhead
            gpus = min(state.training_pools[index, work].queued_gpu_hours / rules.slot_hours, site.spare_gpus)
            if gpus > 0 and gpus * gpu_kw > site.limit_kw - site.full_kw and gpu_kw > 0:
                gpus = max(0.0, site.limit_kw - site.full_kw) / gpu_kw
            decision.gpus[index, work], rules.trainers[work, index].found = gpus, 0.0
            site.spare_gpus -= gpus
            add_load(site, gpus * gpu_kw, gpus * gpu_kw)
    # One class's headroom must not take another's only GPUs.
    afforded = min(1.0, max(0.0, pool - sure) / extra) if extra > 0 else 1.0
    for stage in range(3):
        if stage == 1:
            _charge(rules)
        for turn in each(classes):
            work = rules.classes[turn].in_turn
            spec = rules.classes[work]
            gpus = (spec.due, spec.known, spec.guess)[stage]
            if gpus > 1e-9:
                unsure = (spec.due_guess / gpus, 1.0 * rules.day_ahead, 1.0)[stage]
                place_training(
                    rules, views, work, gpus, 1 + afforded * spec.headroom * unsure, stage == 0, decision
                )
    for work in each(classes):
        _release(rules, work, slot, slots_left, classes[work], arrivals, state, decision.release)
    _close_sites(rules, decision)
