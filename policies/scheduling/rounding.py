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


class SiteRoom(NamedTuple):
    """By site and slot. Power is the inference GPUs' own, before the site's overhead."""

    gpus: Array
    free_kw: Array  # met by renewables
    grid_kw: Array  # reached when the grid connection is full, with the rest of the site as planned
    most_kw: Array
    tariff: Array
    overflow: Array  # the price of going past `grid_kw`
    price: Array  # marginal
    gpu_price: Array


# The compiled code gets two tables of records. Each further array that it is handed slows its compiling.
_POOL = np.dtype(
    [
        *((name, float) for name in ("capacity", "gpus", "idle_kw", "launch_cost")),  # of an instance
        ("busy_kw", float),  # for each request a second
        ("least_kw", float),  # the same, in the site's most frugal config
        ("usable", float),
        ("relaxed", float),  # the relaxation's rate
        ("warm", float),  # how many instances cost nothing to launch
        *((name, float) for name in ("instances", "rate")),  # what has been placed
    ]
)
_SITE = np.dtype(
    [
        *((name, float) for name in SiteRoom._fields),
        *((name, float) for name in ("placed_kw", "placed_gpus")),
        *((name, float) for name in ("offer_cost", "offer_kind", "offer_rate")),  # as `_offer` left them
    ]
)

# With reference counts, array methods and a Python entry for each function, compiling takes 5 times as long.
_UNCOUNTED: dict[str, Any] = {"_nrt": False}
_step = register_jitable(forceinline=True, **_UNCOUNTED)


def whole_instances(
    problem: Problem,
    inference: InferenceBlock,
    relaxed: Solution,
    demand: Array,
    room: SiteRoom,
    conic: bool,
    *,
    first: int = 0,
) -> Serving:
    """The slots before the program's `first` are over, and stay fractions."""
    fleet, pools = problem.fleet, problem.pools
    rate = np.maximum(inference.rate(relaxed), 0)
    if not rate.size:
        return Serving(rate, rate, demand)
    spare = inference.spare(relaxed)
    order = np.argsort(np.count_nonzero(pools.frugal, axis=(0, 2)), kind="stable")
    table, sites = np.zeros(rate.shape[:3], _POOL), np.zeros((problem.slots, len(rate)), _SITE)
    table["gpus"], table["launch_cost"] = fleet.config_gpus, inference.launch_cost
    table["least_kw"] = pools.least_kw[..., None]
    for name in ("capacity", "idle_kw", "busy_kw", "usable"):
        table[name] = getattr(pools, name)
    for name, values in zip(room._fields, room, strict=True):
        sites[name] = values.T
    rate = pools.without_waste(rate, room.price < 0, room.gpus)
    served = inference.served(rate)
    # Where a stream is cut short, an interior-point solver's last digits must not call for an instance.
    noise = 1e-5 * (1 + served) * conic
    target = np.where(demand - served < 1e-4 * (1 + demand), demand, np.maximum(served - noise, 0))
    rate *= np.minimum(target / np.maximum(served, 1e-12), 1)[:, :, None]
    instances, running = pools.fractions(rate) + spare, inference.running
    for slot in range(first, first + 1 if problem.start.round_first_only else problem.today):
        # An instance costs nothing to launch if it runs already, or if the next slot would launch it anyway.
        table["warm"] = np.maximum(running, np.floor(instances[..., min(slot + 1, problem.slots - 1)]))
        table["relaxed"] = rate[..., slot]
        placed = _round_slot(table, sites[slot], order, target[..., slot].copy())
        needed, rate[..., slot] = placed["instances"], placed["rate"]
        if inference.launch_cost.any():
            kept = np.minimum(running, np.rint(instances[..., slot])) * (inference.launch_cost > 0)
            needed = needed + _idle(placed, sites[slot], kept)
        instances[..., slot] = running = needed
    return Serving(instances, rate, demand)


def _idle(pools: Array, sites: Array, kept: Array) -> Array:
    """The instances beyond those placed that are worth keeping, as far as each site has room for them."""
    idle, takes = np.maximum(kept - pools["instances"], 0), (pools["gpus"], pools["idle_kw"])
    if not idle.any():
        return idle
    gpus, kw = ((pools["instances"] * each).sum(axis=(1, 2)) for each in takes)
    spare = sites["gpus"] - gpus, sites["most_kw"] - kw - (pools["rate"] * pools["busy_kw"]).sum(axis=(1, 2))
    wanted = [(idle * each).sum(axis=(1, 2)) for each in takes]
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


def _round_slot(pools: Array, sites: Array, order: Array, demand: Array) -> Array:
    """The pools, with instances and rates for `demand`, which has one row, or one for each site.

    `order` lists the services, those with the fewest sites to choose from first.
    """

    def attempt(loose: int, markup: float) -> tuple[Array, float]:
        placed, dearer = pools.copy(), sites.copy()
        dearer["gpu_price"] += markup
        return placed, _attempt(placed, dearer, order, demand, loose)

    best, least_unserved = attempt(0, 0.0)
    if least_unserved == 0:
        return best
    dear = (np.abs(sites["price"]).max() + 1) * (
        pools["idle_kw"] + pools["busy_kw"] * pools["capacity"]
    ).max()
    for loose, markup in ((1, 0.0), (2, 0.1), (4, 1.0), (16, 100.0)):
        placed, unserved = attempt(loose, markup * dear)
        if unserved < least_unserved - _NOTHING:
            best, least_unserved = placed, unserved
        if least_unserved == 0:
            break
    return best


@compiled(**_UNCOUNTED)
def _attempt(pools: Array, sites: Array, order: Array, demand: Array, loose: int) -> float:
    """Place instances, with so many of each pool's full ones `loose`. Returns what does not fit."""
    for at in range(len(sites)):
        for service in range(pools.shape[1]):
            _keep_full(pools[at, service], sites[at], loose)
    unserved, span = 0.0, len(sites) // len(demand)
    for turn in range(len(order)):
        for row in range(len(demand)):
            service = order[turn]
            unserved += _serve(pools[:, service], sites, row * span, (row + 1) * span, demand[row, service])
    return unserved


@_step
def _keep_full(configs: Array, site: Any, loose: int) -> None:
    """`configs` are the pools of one service at the site."""
    for kind in range(len(configs)):
        pool = configs[kind]
        full = math.floor(pool.relaxed / pool.capacity) - loose
        if full > 0:
            _place(pool, site, full, full * pool.capacity)


@_step
def _serve(pools: Array, sites: Array, first: int, last: int, demand: float) -> float:
    """Finish a stream on a service's pools, from site `first` to `last`. Returns what does not fit."""
    near_the_end = served = 0.0
    for at in range(len(sites)):
        for kind in range(pools.shape[1]):
            near_the_end = max(near_the_end, 2 * pools[at, kind].capacity)
            served += pools[at, kind].rate * (first <= at < last)
    left, changed = demand - served, range(first, last)
    while left > _NOTHING:
        if left <= near_the_end:
            if _place_mix(pools, sites, first, last, left):
                return 0.0
            changed = range(first, last)  # what is left may no longer fill an instance
        for at in changed:
            _offer(pools[at], sites[at], left)
        best = first
        for at in range(first, last):
            best = at if sites[at].offer_cost < sites[best].offer_cost else best
        site = sites[best]
        if site.offer_cost == np.inf:
            return left
        _place(pools[best, int(site.offer_kind)], site, 1, site.offer_rate)
        left, changed = left - site.offer_rate, range(best, best + 1)
    return 0.0


@_step
def _offer(configs: Array, site: Any, left: float) -> None:
    """Note the site's instance that is cheapest for each request: that cost, its config, and its rate."""
    site.offer_cost = np.inf
    for kind in range(len(configs)):
        pool = configs[kind]
        rate = min(left, pool.capacity)
        if pool.busy_kw > 0:
            rate = min(rate, (site.most_kw - site.placed_kw - pool.idle_kw) / pool.busy_kw)
        if pool.usable and rate > _NOTHING:
            cost = _cost(site, pool.idle_kw + pool.busy_kw * rate, pool.gpus, pool.least_kw * rate)
            cost = (cost + _launching(pool, 1)) / rate
            if cost < site.offer_cost:
                site.offer_cost, site.offer_kind, site.offer_rate = cost, kind, rate


@_step
def _place_mix(pools: Array, sites: Array, first: int, last: int, left: float) -> bool:
    """Finish a stream at one site, with full instances of one config and the rest on another."""
    least, best, kinds = np.inf, (0, 0, 0, 0, 0, 0, 0, 0.0), pools.shape[1]
    for at in range(first, last):
        configs, main = pools[at], 0
        for kind in range(kinds):
            main = kind if configs[kind].rate > configs[main].rate else main
        loose = min(_LOOSE, math.floor(configs[main].rate / configs[main].capacity + _NOTHING))
        for pair in range(kinds * kinds):
            full, rest = pair // kinds, pair % kinds
            cost, count, more, rate = _best_mix(configs, sites[at], main, loose, full, rest, left)
            if cost < least:
                least, best = cost, (at, main, loose, full, count, rest, more, rate)
    if least == np.inf:
        return False
    at, main, loose, full, count, rest, more, rate = best
    _place(pools[at, main], sites[at], -loose, -loose * pools[at, main].capacity)
    _place(pools[at, full], sites[at], count, count * pools[at, full].capacity)
    _place(pools[at, rest], sites[at], more, rate)
    return True


@_step
def _best_mix(
    configs: Array, site: Any, main: int, loose: int, full: int, rest: int, left: float
) -> tuple[float, int, int, float]:
    """The cheapest mix of two configs for what is `left`, and for `loose` instances of the `main` one.

    Returns its cost, the instances that run `full`, those that take the `rest`, and the latter's rate.
    """
    freed, filled, topped, best = configs[main], configs[full], configs[rest], (np.inf, 0, 0, 0.0)
    if filled.usable * topped.usable == 0:
        return best
    wanted = left + loose * freed.capacity
    freed_kw = loose * (freed.idle_kw + freed.busy_kw * freed.capacity)
    for count in range(1 if full == rest else min(int(wanted / filled.capacity), 16) + 1):
        rate = max(wanted - count * filled.capacity, 0.0)
        more = math.ceil(rate / topped.capacity - 1e-12)
        kw = count * (filled.idle_kw + filled.busy_kw * filled.capacity) - freed_kw
        kw += more * topped.idle_kw + rate * topped.busy_kw
        taken = count * filled.gpus + more * topped.gpus - loose * freed.gpus
        cost = _cost(site, kw, taken, freed.least_kw * left)
        for kind in range(len(configs)):
            change = (kind == full) * count + (kind == rest) * more - (kind == main) * loose
            cost += _launching(configs[kind], change)
        if cost < best[0]:
            best = cost, count, more, rate
    return best


@_step
def _launching(pool: Any, change: int) -> float:
    """What so many more instances add to the cost of launches."""
    cold = pool.instances - pool.warm
    return pool.launch_cost * (max(cold + change, 0.0) - max(cold, 0.0))


@_step
def _cost(site: Any, kw: float, gpus: float, useful_kw: float) -> float:
    """What more power and GPUs cost at a site. Where power is paid for, only its useful part earns."""
    before, after = site.placed_kw, site.placed_kw + kw
    if after > site.most_kw + _NOTHING or site.placed_gpus + gpus > site.gpus:
        return np.inf
    bought = max(after, site.free_kw) - max(before, site.free_kw)
    over = max(after, site.grid_kw) - max(before, site.grid_kw)
    marginal = site.price * (kw if site.price > 0 else useful_kw)
    billed = max(site.tariff, 0.0) * bought + site.overflow * over
    return _TRUST * marginal + (1 - _TRUST) * billed + 1e-5 * kw + 1e-9 * gpus + site.gpu_price * gpus


@_step
def _place(pool: Any, site: Any, count: int, rate: float) -> None:
    pool.instances += count
    pool.rate = pool.rate + rate if pool.instances else 0.0
    site.placed_kw += count * pool.idle_kw + rate * pool.busy_kw
    site.placed_gpus += count * pool.gpus
