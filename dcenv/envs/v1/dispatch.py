"""Turns one slot's action into a decision within the hard limits, and does so through a day's forecast.

It looks no further than the slot. When work runs, what batteries hold and how high a peak goes are the
agent's to decide.
"""

from typing import Any

import numpy as np

from dcenv.envs.v1.outlook import Outlook
from dcenv.envs.v1.quotas import cap_power, fit_jobs, keep_jobs, open_quotas
from dcenv.envs.v1.rules import Rules, add_load
from dcenv.model.arrays import Array
from dcenv.sim.compiled import each, kernel, outlined_kernel
from dcenv.sim.settlement.power import battery_gain_kw
from dcenv.sim.settlement.state import Decision, State

# The groups of an action that are by site. `actions.py` names them.
_RESERVE, _PEAK, _BATTERY, _ROUTE_INFERENCE, _ROUTE_TRAINING, _COMMIT = range(6)
_USUAL_CAP = 1.1
_USUAL_WAIT = 0.4  # of the delay that a class allows
_NOTHING = 1e-9
_WATT = 1e-3
_PAST_THE_CAP = 1e3  # per kWh: dearer than any price
_PEAK_HOURS = 200  # that a higher peak is taken to serve, when sites are ranked by what passing the cap costs


@kernel
def _launch(site: Any, overhead: float, server: Any, count: float, busy: float, capped: bool) -> float:
    """Claim GPUs and power for as many of `count` instances as the site has room for."""
    idle_kw, busy_kw = overhead * server.idle_kw, overhead * server.busy_kw
    reserved_kw = idle_kw + busy_kw * (busy + site.reserve * (1 - busy))
    if count * server.gpus > site.spare_gpus:
        count = np.floor(site.spare_gpus / server.gpus)
    if count * (idle_kw + busy_kw) > site.limit_kw - site.full_kw and idle_kw + busy_kw > 0:
        count = np.floor((site.limit_kw - site.full_kw) / (idle_kw + busy_kw))
    if capped and count * reserved_kw > site.cap_kw - site.reserved_kw and reserved_kw > 0:
        count = np.floor((site.cap_kw - site.reserved_kw) / reserved_kw)
    count = max(count, 0.0)
    site.spare_gpus -= count * server.gpus
    site.draw_kw += count * idle_kw
    site.placed_kw += count * busy_kw
    site.reserved_kw += count * reserved_kw
    site.full_kw += count * (idle_kw + busy_kw)
    return count


@kernel
def _spread(
    rules: Rules, views: Array, service: Any, servers: Array, rate: float, busy: float, decision: Decision
) -> float:
    """Start instances for a rate, and return their capacity.

    They go by the sites' weights and then wherever there is room: first under the caps, and then past them.
    """
    sites, weight, heaviest, first = rules.sites, 0.0, 0.0, 0
    for place in range(len(sites)):
        own = sites[place].weight * servers[place].nearness
        weight += own
        first, heaviest = place if own > heaviest else first, max(heaviest, own)
    left = rate
    for stage in range(4 if weight > 0 else 0):
        per_weight, owed = left / weight, 0.0
        for turn in range(len(sites)):
            if left <= _NOTHING:
                return rate - left
            # By weight the heaviest site comes last, and rounds up. It is the first to take what is left.
            place = first + turn + 1 - (stage & 1)
            index = np.uint64(place - len(sites) * (place >= len(sites)))
            server = servers[index]
            if server.capacity <= 0:
                continue
            if stage & 1:
                count = np.ceil(left / server.capacity - _NOTHING)
            else:
                owed += per_weight * sites[index].weight * server.nearness
                count = owed / server.capacity
                count = np.ceil(count - _NOTHING) if np.int64(index) == first else np.floor(count + 0.5)
                owed -= count * server.capacity
            count = _launch(sites[index], views[index].overhead, server, count, busy, stage < 2)
            left -= count * server.capacity
            decision.instances[index, service, server.config] += count
            decision.rate[index, service, server.config] += count * server.capacity
    return rate - left


@kernel
def _place_inference(rules: Rules, views: Array, rates: Array, action: Array, decision: Decision) -> None:
    sites, services, count = rules.sites, rules.services, len(rates)
    pool = lean = compact = bare = 0.0
    for index in each(sites):
        sites[index].spare_gpus = sites[index].inference_gpus
        pool += sites[index].inference_gpus
        for service in each(rates):
            for config in each(decision.rate[index, service]):
                decision.instances[index, service, config] = decision.rate[index, service, config] = 0.0
    for service in each(rates):
        spec = services[service]
        spec.headroom = 0.25 + action[service] * (0.6 + 0.15 * action[service])
        lean += rates[service] * (1 + spec.headroom) * spec.lean_gpus
        compact += rates[service] * (1 + spec.headroom) * spec.compact_gpus
        bare += rates[service] * (1 + min(spec.headroom, 0.0)) * spec.compact_gpus
    short = 0.0 if lean <= pool else 1.0 if compact >= pool else (lean - pool) / (lean - compact)
    # One service's headroom must not take another's only GPUs.
    afforded = 1.0 if compact <= pool else 0.0 if bare >= pool else (pool - bare) / (compact - bare)
    for turn in each(rates):
        service = services[turn].in_turn
        spec, rate = services[service], rates[service]
        wanted = rate * (1 + min(spec.headroom, afforded * spec.headroom))
        share = min(max(short + action[count + service], 0.0), 1.0) * (spec.compact_gpus < spec.lean_gpus)
        for index in each(sites):
            sites[index].placed_kw = 0.0
        capacity, busy = 0.0, min(1.0, rate / wanted)
        for kind in range(1 if share > 0 else 0, -1, -1):
            part = share * wanted if kind else wanted - capacity
            capacity += _spread(rules, views, service, rules.servers[service, kind], part, busy, decision)
        for index in each(sites):
            sites[index].draw_kw += sites[index].placed_kw * (rate / capacity if capacity > rate else 1.0)


@kernel
def _next_step(site: Any, view: Any, forced: bool) -> tuple[float, float]:
    """What a site's next kWh costs, and for how many kW that holds."""
    under_cap_kw = site.cap_kw - site.reserved_kw
    if under_cap_kw > _WATT:
        if site.draw_kw < -_WATT:
            return 0.0, min(under_cap_kw, -site.draw_kw)
        if site.draw_kw < site.committed_kw - _WATT:
            return view.cost - site.imbalance_premium, min(under_cap_kw, site.committed_kw - site.draw_kw)
        return view.cost + site.imbalance_premium, under_cap_kw
    if not forced:
        return np.inf, 0.0
    battery_kw = under_cap_kw + min(site.battery_kw, 0.0) - site.least_battery_kw
    if battery_kw > _WATT:
        return _PAST_THE_CAP + view.cost + site.wear_price, battery_kw
    return 2 * _PAST_THE_CAP + view.cost + site.demand_charge / _PEAK_HOURS, np.inf


@kernel
def _place_training(
    rules: Rules, views: Array, work: Any, gpus: float, claim: float, forced: bool, decision: Decision
) -> None:
    """Find GPUs at full speed where they cost least. Each claims `claim` GPUs, for its headroom.

    Only `forced` work passes a site's cap.
    """
    sites, spec = rules.sites, rules.classes[work]
    while gpus > _NOTHING:
        best, least, taken = -1, np.inf, 0.0
        for index in range(len(sites)):
            site, view, trainer = sites[index], views[index], rules.trainers[work, index]
            if not trainer.allowed or site.spare_gpus <= _NOTHING or site.limit_kw - site.full_kw <= _WATT:
                continue
            price, room_kw = _next_step(site, view, forced)
            gpu_kw = max(trainer.gpu_kw * trainer.slowness * view.overhead, _NOTHING)
            cost = (price + view.water_cost - site.bonus) * gpu_kw + trainer.transfer_price
            if cost < least:
                room_kw = min(room_kw, (site.limit_kw - site.full_kw) / claim)
                free = site.spare_gpus / (claim * trainer.slowness)
                best, least, taken = index, cost, min(room_kw / gpu_kw, free, gpus)
        if best < 0 or taken <= 0:
            return
        trainer = rules.trainers[work, best]
        load_kw = taken * trainer.slowness * trainer.gpu_kw * views[best].overhead
        add_load(sites[best], load_kw, claim * load_kw)
        sites[best].spare_gpus -= claim * taken * trainer.slowness
        decision.gpus[best, work] += claim * taken * trainer.slowness
        trainer.found += taken
        spec.found += taken
        gpus -= taken


@kernel
def _of_site(rules: Rules, action: Array, group: int, site: Any) -> float:
    return action[rules.sites_at + group * len(rules.sites) + np.int64(site)]


@kernel
def _wanted_kwh(site: Any, action: float) -> float:
    """The energy that an action asks a battery to hold."""
    reach = site.max_kwh - site.start_kwh if action > 0 else site.start_kwh - site.min_kwh
    return site.start_kwh + action * reach


@kernel
def _pace(max_delay: int, slots_left: float, action: float) -> float:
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
    wanted_kw = _battery_kw(rules, site, _wanted_kwh(site, action) - stored_kwh)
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
        _open_battery(rules, site, slots_left, now.stored_kwh, _of_site(rules, action, _BATTERY, index))
        site.reserve = 0.75 * (1 + _of_site(rules, action, _RESERVE, index))
        site.draw_kw = view.base_kw - view.renewable_kw + min(site.battery_kw, 0.0)
        site.reserved_kw = site.full_kw = site.draw_kw + min(site.reserve * view.doubt_kw, view.renewable_kw)
        site.limit_kw, site.committed_kw = view.grid_max_kw, decision.committed_kw[index]
        site.cap_kw = _cap_kw(rules, site, view, now.peak_kw, _of_site(rules, action, _PEAK, index))
        site.weight = view.weight * ((1 + _of_site(rules, action, _ROUTE_INFERENCE, index)) ** 3 + 1e-6)
        site.bonus = 0.5 * view.usual_cost * _of_site(rules, action, _ROUTE_TRAINING, index)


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
    eager = action[spec.release_at] + action[spec.thrift_at] * view.cheapness
    wanted = _pace(spec.max_delay, slots_left, min(max(eager, -1.0), 1.0)) * (waiting + view.expected)
    per_hour = 1 / rules.slot_hours
    spec.due, spec.due_guess = due * per_hour, (due if rules.day_ahead else due_guess) * per_hour
    spec.known = max(0.0, min(wanted, waiting) - due) * per_hour
    spec.guess = max(0.0, wanted - max(waiting, due)) * per_hour
    spec.headroom, spec.found = (1 + action[spec.headroom_training_at]) ** 2, 0.0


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
            if room <= _NOTHING:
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
            room_kw = min(site.cap_kw - site.reserved_kw, site.limit_kw - site.full_kw)
            site.battery_kw = max(min(site.battery_kw, room_kw), site.least_battery_kw, 0.0)
            add_load(site, site.battery_kw, site.battery_kw)


@kernel
def _close_sites(rules: Rules, decision: Decision) -> None:
    """A battery gives what it can to hold the cap."""
    for index in each(rules.sites):
        site = rules.sites[index]
        shaved_kw = min(max(site.reserved_kw - site.cap_kw, 0.0), site.battery_kw - site.least_battery_kw)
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
    jobs: Array | None,
    state: State,
    decision: Decision,
) -> None:
    """Fill in `decision`, given its `committed_kw`. The run ends with a day that is `closing`.

    Of `arrivals`, by class and slot from `past` slots before the day, only earlier slots are read. `jobs` are
    the whole jobs that have been submitted; where it is None, their rules are not compiled.
    """
    views, classes = outlook.sites[slot], outlook.classes[slot]
    slots_left = rules.slots - 1.0 - slot if closing else np.inf
    _open_sites(rules, views, slots_left, action, state, decision)
    if rules.has_curves:
        cap_power(rules, action, decision)
    if jobs is not None:
        keep_jobs(rules, views, classes, action, jobs, decision)
    _place_inference(rules, views, outlook.rates[slot], action, decision)
    for index in each(views):
        rules.sites[index].spare_gpus = rules.sites[index].training_gpus
    if jobs is not None:
        fit_jobs(rules, views, decision)

    pool = sure = extra = 0.0
    for work in each(classes):
        spec = rules.classes[work]
        if spec.whole:
            continue
        _size_up(rules, work, slot, slots_left, classes[work], action, arrivals, state)
        sure += spec.due + spec.known + spec.guess
        extra += spec.headroom * (spec.due_guess + spec.guess + spec.known * rules.day_ahead)
    for index in each(views):
        site = rules.sites[index]
        pool += site.spare_gpus
        for work in each(classes):  # work that waits at a site cannot move
            if rules.classes[work].whole:
                continue
            trainer, queued = rules.trainers[work, index], state.training_pools[index, work].queued_gpu_hours
            gpu_kw = trainer.gpu_kw * views[index].overhead
            gpus = min(queued * trainer.slowness / rules.slot_hours, site.spare_gpus)
            if gpus > 0 and gpus * gpu_kw > site.limit_kw - site.full_kw and gpu_kw > 0:
                gpus = max(0.0, site.limit_kw - site.full_kw) / gpu_kw
            decision.gpus[index, work], trainer.found = gpus, 0.0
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
            if gpus > _NOTHING:
                unsure = (spec.due_guess / gpus, 1.0 * rules.day_ahead, 1.0)[stage]
                _place_training(
                    rules, views, work, gpus, 1 + afforded * spec.headroom * unsure, stage == 0, decision
                )
    for work in each(classes):
        if not rules.classes[work].whole:
            _release(rules, work, slot, slots_left, classes[work], arrivals, state, decision.release)
    if jobs is not None:
        open_quotas(rules, views, jobs, decision)
    _close_sites(rules, decision)


@kernel
def dry_slot(
    rules: Rules,
    ahead: Outlook,
    slot: int,
    closing: bool,
    action: Array,
    arrivals: Array,
    jobs: Array | None,
    state: State,
    decision: Decision,
) -> None:
    """Decide a slot, commit to what it would draw, and advance `state` as if the forecast came true.

    The `jobs` stay as they stand: those that end are taken to be followed by others like them.
    """
    for index in each(rules.sites):
        decision.committed_kw[index] = 0.0
    dispatch(rules, ahead, slot, closing, action, arrivals, jobs, state, decision)
    for index in each(rules.sites):
        site = rules.sites[index]
        more_kw = 0.5 * ahead.sites[slot, index].usual_kw * _of_site(rules, action, _COMMIT, index)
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
            ran = decision.gpus[index, work] * rules.slot_hours / rules.trainers[work, index].slowness
            pool.queued_gpu_hours = max(0.0, pool.queued_gpu_hours - ran)


@outlined_kernel
def commit(
    rules: Rules,
    ahead: Outlook,
    first: bool,
    closing: bool,
    action: Array,
    arrivals: Array,
    jobs: Array | None,
    state: State,
    decision: Decision,
    committed_kw: Array,
) -> None:
    """Fill in `committed_kw`, by slot and site, with what the day would draw if the action held all day.

    `state` has the month's peaks, and is working space otherwise. Unless the day is a run's `first`, it is
    taken to start with the stored energy and the waiting work that the action leads to in the long run.
    """
    for index in each(rules.sites):
        level = 0.0 if first else _of_site(rules, action, _BATTERY, index)
        state.sites[index].stored_kwh = _wanted_kwh(rules.sites[index], level)
    for work in each(rules.classes):
        max_delay = rules.classes[work].max_delay
        share = _pace(max_delay, 1e9, action[rules.classes[work].release_at])
        waiting = 0.0 if first else min(1 / max(share, 1e-9) - 1, max_delay)
        for arrival in range(rules.past + rules.slots):
            state.unreleased[work, arrival] = min(max(waiting + 1 + arrival - rules.past, 0.0), 1.0)
    for slot in range(rules.slots):
        dry_slot(rules, ahead, slot, closing, action, arrivals, jobs, state, decision)
        for index in each(rules.sites):
            committed_kw[slot, index] = decision.committed_kw[index]
