"""Which sites get a slot's instances and training GPUs."""

from typing import Any

import numpy as np

from dcenv.envs.v1.rules import Rules
from dcenv.model.arrays import Array
from dcenv.sim.compiled import each, kernel
from dcenv.sim.settlement.state import Decision

_NOTHING = 1e-9
_WATT = 1e-3
_PAST_THE_CAP = 1e3  # per kWh: dearer than any price
_PEAK_HOURS = 200  # that a higher peak is taken to serve, when sites are ranked by what passing the cap costs


@kernel
def add_load(site: Any, expected_kw: float, full_kw: float) -> None:
    site.draw_kw += expected_kw
    site.wary_kw += expected_kw
    site.full_kw += full_kw


@kernel
def _start(site: Any, overhead: float, server: Any, count: float, busy: float, capped: bool) -> float:
    """Claim GPUs and power for as many of `count` instances as the site has room for."""
    idle_kw, busy_kw = overhead * server.idle_kw, overhead * server.busy_kw
    wary_kw = idle_kw + busy_kw * (busy + site.reserve * (1 - busy))
    if count * server.gpus > site.spare_gpus:
        count = np.floor(site.spare_gpus / server.gpus)
    if count * (idle_kw + busy_kw) > site.limit_kw - site.full_kw and idle_kw + busy_kw > 0:
        count = np.floor((site.limit_kw - site.full_kw) / (idle_kw + busy_kw))
    if capped and count * wary_kw > site.cap_kw - site.wary_kw and wary_kw > 0:
        count = np.floor((site.cap_kw - site.wary_kw) / wary_kw)
    count = max(count, 0.0)
    site.spare_gpus -= count * server.gpus
    site.draw_kw += count * idle_kw
    site.placed_kw += count * busy_kw
    site.wary_kw += count * wary_kw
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
            count = _start(sites[index], views[index].overhead, server, count, busy, stage < 2)
            left -= count * server.capacity
            decision.instances[index, service, server.config] += count
            decision.rate[index, service, server.config] += count * server.capacity
    return rate - left


@kernel
def place_inference(rules: Rules, views: Array, rates: Array, action: Array, decision: Decision) -> None:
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
def _next_step(rules: Rules, site: Any, view: Any, forced: bool) -> tuple[float, float]:
    """What a site's next kWh costs, and for how many kW that holds."""
    under_cap_kw = site.cap_kw - site.wary_kw
    if under_cap_kw > _WATT:
        if site.draw_kw < -_WATT:
            return 0.0, min(under_cap_kw, -site.draw_kw)
        if site.draw_kw < site.committed_kw - _WATT:
            return view.cost - rules.imbalance_premium, min(under_cap_kw, site.committed_kw - site.draw_kw)
        return view.cost + rules.imbalance_premium, under_cap_kw
    if not forced:
        return np.inf, 0.0
    battery_kw = under_cap_kw + min(site.battery_kw, 0.0) - site.least_battery_kw
    if battery_kw > _WATT:
        return _PAST_THE_CAP + view.cost + site.wear_price, battery_kw
    return 2 * _PAST_THE_CAP + view.cost + site.demand_charge / _PEAK_HOURS, np.inf


@kernel
def place_training(
    rules: Rules, views: Array, work: Any, gpus: float, claim: float, forced: bool, decision: Decision
) -> None:
    """Find working GPUs where they cost least. Each claims `claim` GPUs, for its headroom.

    Only `forced` work passes a site's cap.
    """
    sites, spec = rules.sites, rules.classes[work]
    while gpus > _NOTHING:
        best, least, taken = -1, np.inf, 0.0
        for index in range(len(sites)):
            site, view, trainer = sites[index], views[index], rules.trainers[work, index]
            if not trainer.allowed or site.spare_gpus <= _NOTHING or site.limit_kw - site.full_kw <= _WATT:
                continue
            price, room_kw = _next_step(rules, site, view, forced)
            gpu_kw = max(spec.training_kw * view.overhead, _NOTHING)
            cost = (price + view.water_cost - site.bonus) * gpu_kw + trainer.transfer_price
            if cost < least:
                room_kw = min(room_kw, (site.limit_kw - site.full_kw) / claim)
                best, least, taken = index, cost, min(room_kw / gpu_kw, site.spare_gpus / claim, gpus)
        if best < 0 or taken <= 0:
            return
        load_kw = taken * spec.training_kw * views[best].overhead
        add_load(sites[best], load_kw, claim * load_kw)
        sites[best].spare_gpus -= claim * taken
        decision.gpus[best, work] += claim * taken
        rules.trainers[work, best].found += taken
        spec.found += taken
        gpus -= taken
