"""Turns the relaxation's fractional instances into whole ones, slot by slot.

Every full instance of the relaxation is kept, since it wastes nothing. What is left of each stream gets the
cheapest mix of configs, at the cheapest site, by the relaxation's marginal prices and within the GPU and
power limits. If something does not fit, the slot is tried again with more instances loose and GPUs dearer.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from dcenv import Array, compiled
from policies.scheduling.blocks.energy import EnergyBlock
from policies.scheduling.blocks.inference import InferenceBlock, Serving
from policies.scheduling.problem import Problem
from policies.scheduling.program import Solution

_LOOSE = 3
"""How many of a site's full instances may be traded for a mix that fits the remainder better."""
_TRUST = 0.8
"""The weight of the marginal price against the tariff. It holds only near the relaxation's own load."""
_NOTHING = 1e-9
_OVERFLOW_PRICE = 0.3
"""What it is taken to cost, in mean tariffs, to push a kW of other load out of a full grid connection."""


class Configs(NamedTuple):
    """By service and config."""

    capacity: Array  # site, service, config
    gpus: Array
    idle_kw: Array  # site, service, config
    busy_kw: Array  # for each request a second
    usable: Array  # site, service, config
    least_kw: Array  # site, service: for each request a second, in the most frugal config
    order: Array  # the services, those with the fewest sites to choose from first
    launch_cost: Array


class SiteRoom(NamedTuple):
    """By site, for one slot. Power is the inference GPUs' own, before the site's overhead."""

    gpus: Array
    free_kw: Array  # met by renewables
    grid_kw: Array  # reached when the grid connection is full, with the rest of the site as planned
    most_kw: Array
    tariff: Array
    overflow: Array  # the price of going past `grid_kw`
    price: Array  # marginal
    gpu_price: Array


class _Placed(NamedTuple):
    instances: Array  # site, service, config
    rate: Array  # site, service, config
    kw: Array  # site
    gpus: Array  # site
    warm: Array  # site, service, config: how many instances cost nothing to launch


class _Offers(NamedTuple):
    """By site, what `_offer` last gave."""

    cost: Array
    kind: Array
    rate: Array


# With reference counts, array methods and a Python entry for each function, compiling takes 5 times as long.
_UNCOUNTED: dict[str, Any] = {"_nrt": False}
_step = register_jitable(forceinline=True, **_UNCOUNTED)


def whole_instances(
    problem: Problem, inference: InferenceBlock, relaxed: Solution, demand: Array, room: SiteRoom, conic: bool
) -> Serving:
    """`room` is by site and slot."""
    fleet, pools = problem.fleet, problem.pools
    rate = np.maximum(inference.rate(relaxed), 0)
    if not rate.size:
        return Serving(rate, rate, demand)
    spare = inference.spare(relaxed)
    order = np.argsort(np.count_nonzero(pools.frugal, axis=(0, 2)), kind="stable")
    configs = Configs(
        pools.capacity,
        fleet.config_gpus,
        pools.idle_kw,
        pools.busy_kw,
        pools.usable,
        pools.least_kw,
        order,
        inference.launch_cost,
    )
    rate = pools.without_waste(rate, room.price < 0, room.gpus)
    served = inference.served(rate)
    # Where a stream is cut short, an interior-point solver's last digits must not call for an instance.
    noise = 1e-5 * (1 + served) * conic
    target = np.where(demand - served < 1e-4 * (1 + demand), demand, np.maximum(served - noise, 0))
    rate *= np.minimum(target / np.maximum(served, 1e-12), 1)[:, :, None]
    instances, running = pools.fractions(rate) + spare, inference.running
    for slot in range(1 if problem.start.round_first_only else problem.today):
        now = SiteRoom(*(values[:, slot].copy() for values in room))
        # An instance costs nothing to launch if it runs already, or if the next slot would launch it anyway.
        warm = np.maximum(running, np.floor(instances[..., min(slot + 1, problem.slots - 1)]))
        needed, rate[..., slot] = _round_slot(
            configs, now, warm, rate[..., slot].copy(), target[..., slot].copy()
        )
        if inference.launch_cost.any():
            kept = np.minimum(running, np.rint(instances[..., slot])) * (inference.launch_cost > 0)
            needed = needed + _idle(configs, now, needed, rate[..., slot], kept)
        instances[..., slot] = running = needed
    return Serving(instances, rate, demand)


def _idle(configs: Configs, room: SiteRoom, needed: Array, rate: Array, kept: Array) -> Array:
    """The instances beyond those `needed` that are worth keeping, as far as each site has room for them."""
    idle = np.maximum(kept - needed, 0)
    gpus, kw = ((needed * each).sum(axis=(1, 2)) for each in (configs.gpus, configs.idle_kw))
    spare = room.gpus - gpus, room.most_kw - kw - (rate * configs.busy_kw).sum(axis=(1, 2))
    wanted = [(idle * each).sum(axis=(1, 2)) for each in (configs.gpus, configs.idle_kw)]
    fits = np.clip(np.divide(spare, np.maximum(wanted, 1e-12)).min(axis=0), 0, 1)
    return np.floor(idle * fits[:, None, None])


def site_room(
    problem: Problem, energy: EnergyBlock, inference: InferenceBlock, relaxed: Solution, hopeful: bool
) -> SiteRoom:
    """For every slot at once.

    If `hopeful`, instances may take power that the battery or training would have to give up.
    """
    pools, overhead, price = problem.pools, problem.facilities.overhead, energy.price(relaxed)
    rate = np.maximum(inference.rate(relaxed), 0)
    gpu_kw = pools.gpu_kw(pools.fractions(rate) + inference.spare(relaxed), rate)
    grid_kw = gpu_kw - energy.net_kw(relaxed) / overhead + problem.facilities.grid_max_kw / overhead
    overflow = 2 * np.maximum(price - energy.kw_cost, 0) + (
        _OVERFLOW_PRICE if hopeful else energy.deficit_cost
    )
    return SiteRoom(
        gpus=problem.inference_gpus,
        free_kw=np.minimum(gpu_kw - energy.billed_kw(relaxed) / overhead, grid_kw),
        grid_kw=grid_kw,
        most_kw=energy.most_gpu_kw(None if hopeful else relaxed),
        tariff=energy.kw_cost * overhead,
        overflow=overflow * overhead,
        price=(price + energy.load_cost) * overhead,
        gpu_price=np.maximum(relaxed.price(inference.gpu_limit), 0),
    )


def _round_slot(
    configs: Configs, room: SiteRoom, warm: Array, relaxed: Array, demand: Array
) -> tuple[Array, Array]:
    """Instances and rates for `demand`, which is by service and has one row, or a row for each site."""

    def attempt(loose: int, gpu_price: Array) -> tuple[_Placed, float]:
        sites, shape = len(relaxed), relaxed.shape
        placed = _Placed(np.zeros(shape), np.zeros(shape), np.zeros(sites), np.zeros(sites), warm)
        offers = _Offers(np.empty(sites), np.empty(sites, np.int64), np.empty(sites))
        return placed, _attempt(
            configs, room._replace(gpu_price=gpu_price), placed, offers, relaxed, demand, loose
        )

    best, least_unserved = attempt(0, room.gpu_price)
    if least_unserved == 0:
        return best.instances, best.rate
    dear = (np.abs(room.price).max() + 1) * (configs.idle_kw + configs.busy_kw * configs.capacity).max()
    for loose, markup in ((1, 0.0), (2, 0.1), (4, 1.0), (16, 100.0)):
        placed, unserved = attempt(loose, room.gpu_price + markup * dear)
        if unserved < least_unserved - _NOTHING:
            best, least_unserved = placed, unserved
        if least_unserved == 0:
            break
    return best.instances, best.rate


@compiled(**_UNCOUNTED)
def _attempt(
    configs: Configs,
    room: SiteRoom,
    placed: _Placed,
    offers: _Offers,
    relaxed: Array,
    demand: Array,
    loose: int,
) -> float:
    """Fill in `placed`, with so many of each pool's full instances `loose`. Returns what does not fit."""
    sites, services, kinds = relaxed.shape
    for site in range(sites):
        for service in range(services):
            for kind in range(kinds):
                capacity = configs.capacity[site, service, kind]
                full = math.floor(relaxed[site, service, kind] / capacity) - loose
                if full > 0:
                    _place(configs, placed, site, service, kind, full, full * capacity)
    unserved = 0.0
    for service in configs.order:
        for row in range(len(demand)):
            first, last = (0, sites) if len(demand) == 1 else (row, row + 1)
            served = 0.0
            for site in range(first, last):
                for kind in range(kinds):
                    served += placed.rate[site, service, kind]
            left = demand[row, service] - served
            unserved += _serve(configs, room, placed, offers, first, last, service, left)
    return unserved


@_step
def _serve(
    configs: Configs,
    room: SiteRoom,
    placed: _Placed,
    offers: _Offers,
    first: int,
    last: int,
    service: int,
    left: float,
) -> float:
    """Place what is left of a stream on the sites from `first` to `last`. Returns what does not fit."""
    near_the_end = 0.0
    for site in range(len(configs.capacity)):
        for capacity in configs.capacity[site, service]:
            near_the_end = max(near_the_end, 2 * capacity)
    changed = range(first, last)
    while left > _NOTHING:
        if left <= near_the_end:
            if _place_mix(configs, room, placed, first, last, service, left):
                return 0.0
            changed = range(first, last)  # what is left may no longer fill an instance
        for site in changed:
            offer = _offer(configs, room, placed, site, service, left)
            offers.cost[site], offers.kind[site], offers.rate[site] = offer
        best = first
        for site in range(first, last):
            best = site if offers.cost[site] < offers.cost[best] else best
        if offers.cost[best] == np.inf:
            return left
        _place(configs, placed, best, service, offers.kind[best], 1, offers.rate[best])
        left, changed = left - offers.rate[best], range(best, best + 1)
    return 0.0


@_step
def _offer(
    configs: Configs, room: SiteRoom, placed: _Placed, site: int, service: int, left: float
) -> tuple[float, int, float]:
    """The site's instance that is cheapest for each request: that cost, its config, and what it can carry."""
    least, best_kind, best_rate = np.inf, 0, 0.0
    for kind in range(configs.capacity.shape[2]):
        idle_kw, busy_kw = configs.idle_kw[site, service, kind], configs.busy_kw[service, kind]
        spare_kw = room.most_kw[site] - placed.kw[site] - idle_kw
        rate = min(left, configs.capacity[site, service, kind])
        if busy_kw > 0:
            rate = min(rate, spare_kw / busy_kw)
        if not configs.usable[site, service, kind] or rate <= _NOTHING:
            continue
        kw, gpus = idle_kw + busy_kw * rate, configs.gpus[service, kind]
        useful_kw = configs.least_kw[site, service] * rate
        cost = _cost(room, placed, site, kw, gpus, useful_kw) + room.gpu_price[site] * gpus
        cost += _launching(configs, placed, site, service, kind, 1)
        if cost / rate < least:
            least, best_kind, best_rate = cost / rate, kind, rate
    return least, best_kind, best_rate


@_step
def _place_mix(
    configs: Configs, room: SiteRoom, placed: _Placed, first: int, last: int, service: int, left: float
) -> bool:
    """Finish a stream at one site, with full instances of one config and the rest on another."""
    gpus, priced = configs.gpus[service], False
    for launch_cost in configs.launch_cost[service]:
        priced |= launch_cost != 0
    busy_kw = configs.busy_kw[service]
    least, best = np.inf, (0, 0, 0, 0, 0, 0, 0, 0.0)
    for site in range(first, last):
        capacity, rates, main = configs.capacity[site, service], placed.rate[site, service], 0
        idle_kw = configs.idle_kw[site, service]
        for kind in range(len(rates)):
            main = kind if rates[kind] > rates[main] else main
        loose = min(_LOOSE, math.floor(rates[main] / capacity[main] + _NOTHING))
        wanted = left + loose * capacity[main]
        freed_kw = loose * (idle_kw[main] + busy_kw[main] * capacity[main])
        useful_kw = configs.least_kw[site, service] * left
        for full in range(len(capacity)):
            for rest in range(len(capacity)):
                if not (configs.usable[site, service, full] and configs.usable[site, service, rest]):
                    continue
                for count in range(1 if full == rest else min(int(wanted / capacity[full]), 16) + 1):
                    rate = max(wanted - count * capacity[full], 0.0)
                    more = math.ceil(rate / capacity[rest] - 1e-12)
                    kw = count * (idle_kw[full] + busy_kw[full] * capacity[full]) - freed_kw
                    kw += more * idle_kw[rest] + rate * busy_kw[rest]
                    taken = count * gpus[full] + more * gpus[rest] - loose * gpus[main]
                    cost = _cost(room, placed, site, kw, taken, useful_kw) + room.gpu_price[site] * taken
                    for kind in range(len(capacity) * priced):
                        change = (kind == full) * count + (kind == rest) * more - (kind == main) * loose
                        cost += _launching(configs, placed, site, service, kind, change)
                    if cost < least:
                        least, best = cost, (site, main, loose, full, count, rest, more, rate)
    if least == np.inf:
        return False
    site, main, loose, full, count, rest, more, rate = best
    capacity = configs.capacity[site, service]
    _place(configs, placed, site, service, main, -loose, -loose * capacity[main])
    _place(configs, placed, site, service, full, count, count * capacity[full])
    _place(configs, placed, site, service, rest, more, rate)
    return True


@_step
def _launching(configs: Configs, placed: _Placed, site: int, service: int, kind: int, change: int) -> float:
    """What so many more instances add to the cost of launches."""
    cold = placed.instances[site, service, kind] - placed.warm[site, service, kind]
    return configs.launch_cost[service, kind] * (max(cold + change, 0.0) - max(cold, 0.0))


@_step
def _cost(room: SiteRoom, placed: _Placed, site: int, kw: float, gpus: float, useful_kw: float) -> float:
    """What more power costs at a site. Where power is paid for, only its useful part earns anything."""
    before, after = placed.kw[site], placed.kw[site] + kw
    if after > room.most_kw[site] + _NOTHING or placed.gpus[site] + gpus > room.gpus[site]:
        return np.inf
    bought = max(after, room.free_kw[site]) - max(before, room.free_kw[site])
    over = max(after, room.grid_kw[site]) - max(before, room.grid_kw[site])
    marginal = room.price[site] * (kw if room.price[site] > 0 else useful_kw)
    billed = max(room.tariff[site], 0.0) * bought + room.overflow[site] * over
    return _TRUST * marginal + (1 - _TRUST) * billed + 1e-5 * kw + 1e-9 * gpus


@_step
def _place(
    configs: Configs, placed: _Placed, site: int, service: int, kind: int, count: int, rate: float
) -> None:
    placed.instances[site, service, kind] += count
    placed.rate[site, service, kind] += rate
    if placed.instances[site, service, kind] == 0:
        placed.rate[site, service, kind] = 0.0
    placed.kw[site] += count * configs.idle_kw[site, service, kind] + rate * configs.busy_kw[service, kind]
    placed.gpus[site] += count * configs.gpus[service, kind]
