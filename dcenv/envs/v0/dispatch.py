"""Turns one slot's action into a decision within the hard limits. Both environments use it."""

from typing import Any, NamedTuple

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.fleet import Fleet
from dcenv.sim.compiled import each, kernel, outlined_kernel, row_of
from dcenv.sim.settlement.power import battery_gain_kw
from dcenv.sim.settlement.state import Decision, State, record

_ROUTING = 3  # where the headrooms end in an action
_NOTHING = 1e-9
_MOST_TRAINING_HEADROOM = 4.0

# The `in_turn` fields of an array of records, read in order, list its positions by priority.
MERIT = record("share", positions="in_turn")
_LIMITS = "base_kw overhead grid_max_kw inference_gpus training_gpus"
_BATTERY = "max_charge_kw max_discharge_kw efficiency min_kwh max_kwh start_kwh"
_SITE = record(
    f"{_LIMITS} {_BATTERY} weight quota_kw renewable_kw supply_kw spare_kw spare_gpus", positions="in_turn"
)
_SERVER = record("capacity per_capacity gpus kw gpu_kw", positions="config")
_SERVICE = record("gpus_per_rate kw_per_rate", positions="in_turn")
_CLASS = record("training_kw due optional unsure found", "max_delay", "in_turn")
_TRAINER = record("kw found part", "allowed")


def slot_action_names(fleet: Fleet) -> tuple[str, ...]:
    """In the order in which `dispatch` reads them."""
    return (
        *("headroom:inference", "headroom:training", "headroom:power"),
        *(f"route_inference:{site}" for site in fleet.sites),
        *(f"route_training:{site}" for site in fleet.sites),
        *(f"release:{work}" for work in fleet.classes),
        *(f"battery:{site}" for site in fleet.sites),
    )


class DispatchRules(NamedTuple):
    """A fleet as `dispatch` reads it, with its working space. Each thread needs its own."""

    sites: Array  # site
    services: Array  # service
    servers: Array  # service, site: one instance of the config that is used there; no capacity if none is
    classes: Array  # class
    trainers: Array  # class, site
    slots: int
    slot_hours: float
    most_inference_headroom: float
    day_ahead: bool
    """If True, no arrival is known for sure, and the battery must end the day where it began."""


def rules_for(fleet: Fleet, day_ahead: bool) -> DispatchRules:
    sites = np.zeros(len(fleet.sites), _SITE)
    for name in f"{_LIMITS} {_BATTERY}".split():
        sites[name] = getattr(fleet, name)

    trainers = np.zeros((len(fleet.classes), len(fleet.sites)), _TRAINER)
    trainers["allowed"] = fleet.class_allowed.T & (fleet.training_gpus > 0)
    trainers["kw"] = fleet.training_kw[:, None] * fleet.overhead
    classes = np.zeros(len(fleet.classes), _CLASS)
    classes["training_kw"], classes["max_delay"] = fleet.training_kw, fleet.max_delay
    # Work that can run in the fewest places chooses first.
    classes["in_turn"] = np.lexsort((fleet.max_delay, trainers["allowed"].sum(axis=1)))

    servers = _leanest_servers(fleet)
    places = (servers["capacity"] > 0).sum(axis=1)
    services = np.zeros(len(fleet.services), _SERVICE)
    services["in_turn"] = np.argsort(places, kind="stable")
    for name, amount in (("gpus_per_rate", servers["gpus"]), ("kw_per_rate", servers["gpu_kw"])):
        services[name] = (amount * servers["per_capacity"]).sum(axis=1) / np.maximum(places, 1)
    most_headroom = 2.0 if day_ahead else 1.0
    return DispatchRules(
        sites, services, servers, classes, trainers, fleet.slots, fleet.slot_hours, most_headroom, day_ahead
    )


def _leanest_servers(fleet: Fleet) -> Array:
    """For each service and site, the usable config that takes the least energy a request."""
    full_kw = fleet.full_kw
    fits = fleet.config_gpus <= fleet.inference_gpus[:, None, None]
    usable = fleet.config_allowed & fits & (fleet.capacity > 0)
    config = np.divide(full_kw, fleet.capacity, out=np.full(usable.shape, np.inf), where=usable).argmin(2).T
    chosen = np.arange(len(config))[:, None], config
    servers = np.zeros(config.shape, _SERVER)
    servers["config"], servers["gpus"] = config, fleet.config_gpus[chosen]
    servers["capacity"] = fleet.capacity[chosen] * usable.any(axis=2).T
    np.divide(1, servers["capacity"], out=servers["per_capacity"], where=servers["capacity"] > 0)
    servers["gpu_kw"] = full_kw[chosen]
    servers["kw"] = full_kw[chosen] * fleet.overhead
    return servers


@kernel
def _battery_kw(rules: DispatchRules, slot: int, site: Any, stored_kwh: float, action: float) -> float:
    """The power into a battery, which is negative when it discharges."""
    kwh_in, kwh_out = site.efficiency * rules.slot_hours, rules.slot_hours / site.efficiency
    least, most = site.min_kwh, site.max_kwh
    if rules.day_ahead:
        slots_left = rules.slots - 1 - slot
        least = max(least, site.start_kwh - slots_left * site.max_charge_kw * kwh_in)
        most = min(most, site.start_kwh + slots_left * site.max_discharge_kw * kwh_out)
    gain = action * (site.max_charge_kw * kwh_in if action > 0 else site.max_discharge_kw * kwh_out)
    gain = min(max(gain, least - stored_kwh), most - stored_kwh)
    return min(gain / kwh_in, site.max_charge_kw) if gain > 0 else max(gain / kwh_out, -site.max_discharge_kw)


@kernel
def _weigh_sites(sites: Array, merit: Array, action: Array, first: int) -> None:
    """Weights that add up to 1. An action that shuns every site leaves the shares as they are."""
    total = 0.0
    for index in each(sites):
        total += max(0.0, merit[index].share + action[first + index])
    for index in each(sites):
        weight = max(0.0, merit[index].share + action[first + index])
        sites[index].weight = weight / total if total > 0 else merit[index].share


@kernel
def _take(site: Any, count: float, gpus: float, kw: float, whole: bool) -> float:
    """Claim GPUs and power for as many of `count` instances or GPUs as the site has room for."""
    if count * gpus > site.spare_gpus or count * kw > site.spare_kw:
        count = min(count, site.spare_gpus / gpus, site.spare_kw / kw if kw > 0 else count)
        count = np.floor(count) if whole else count
    site.spare_gpus = max(0.0, site.spare_gpus - count * gpus)
    site.spare_kw = max(0.0, site.spare_kw - count * kw)
    return count


@kernel
def _launch_instances(rules: DispatchRules, service: int, rate: float, decision: Decision) -> None:
    """Fill the sites' quotas in turn, so that few services are split and little is lost to rounding.

    What no quota takes goes to the cheapest site with room.
    """
    for index in each(rules.sites):
        config = rules.servers[service, index].config
        decision.instances[index, service, config] = decision.rate[index, service, config] = 0.0
    for spilling in range(2):
        for turn in each(rules.sites):
            if rate <= _NOTHING:
                return
            index = rules.sites[turn].in_turn
            site, server = rules.sites[index], rules.servers[service, index]
            if server.capacity <= 0 or not (spilling or site.quota_kw > 0):
                continue
            wanted = np.ceil(rate * server.per_capacity - _NOTHING)
            if not spilling and wanted * server.gpu_kw > site.quota_kw:
                wanted = np.ceil(site.quota_kw / server.gpu_kw)
            count = _take(site, wanted, server.gpus, server.kw, True)
            site.quota_kw -= count * server.gpu_kw
            rate -= count * server.capacity
            decision.instances[index, service, server.config] += count
            decision.rate[index, service, server.config] += count * server.capacity


@kernel
def _provide_inference(rules: DispatchRules, expected: Array, headroom: float, decision: Decision) -> None:
    sites, pool, gpus, gpu_kw = rules.sites, 0.0, 0.0, 0.0
    for service in each(expected):
        gpus += expected[service] * rules.services[service].gpus_per_rate
        gpu_kw += expected[service] * rules.services[service].kw_per_rate
    last = 0
    for index in each(sites):
        pool += sites[index].inference_gpus
        last = sites[index].in_turn if sites[sites[index].in_turn].weight > 0 else last
    if gpus * (1 + headroom) > pool:  # one service's headroom must not take another's only GPUs
        headroom = max(0.0, pool / gpus - 1)
    for index in each(sites):
        sites[index].spare_gpus = sites[index].inference_gpus
        sites[index].quota_kw = sites[index].weight * gpu_kw * (1 + headroom)
    sites[last].quota_kw = np.inf  # rounding up has used more than the quotas add up to
    for turn in each(expected):
        service = rules.services[turn].in_turn
        _launch_instances(rules, service, expected[service] * (1 + headroom), decision)


@kernel
def _find_gpus(rules: DispatchRules, work: int, gpus: float) -> None:
    """Share GPUs among the sites by their weights. What does not fit goes to the cheapest site with room."""
    sites, weight = rules.sites, 0.0
    for index in each(sites):
        weight += sites[index].weight * rules.trainers[work, index].allowed
    per_weight = gpus / weight if weight > 0 else 0.0
    for spilling in range(2):
        if gpus <= _NOTHING:
            return
        for turn in each(sites):
            index = sites[turn].in_turn
            trainer = rules.trainers[work, index]
            if trainer.allowed and gpus > _NOTHING:
                wanted = gpus if spilling else per_weight * sites[index].weight
                taken = _take(sites[index], wanted, 1.0, trainer.kw, False)
                trainer.found += taken
                rules.classes[work].found += taken
                gpus -= taken


@kernel
def _is_due(rules: DispatchRules, slot: int, work: int, delay: int) -> bool:
    return delay == rules.classes[work].max_delay or slot == rules.slots - 1


@kernel
def _size_up(
    rules: DispatchRules, slot: int, work: int, eager: float, coming: float, arrivals: Array, state: State
) -> None:
    """The GPUs that a class's due work and its optional work need, and how many of them rest on a guess."""
    spec = rules.classes[work]
    due = optional = unsure = 0.0
    for delay in range(min(spec.max_delay, slot) + 1):
        gpu_hours = state.unreleased[work, slot - delay] * (arrivals[work, slot - delay] if delay else coming)
        if _is_due(rules, slot, work, delay):
            due += gpu_hours
        else:
            gpu_hours *= eager
            optional += gpu_hours
        if delay == 0 or rules.day_ahead:
            unsure += gpu_hours
    per_hour = 1 / rules.slot_hours
    spec.due, spec.optional, spec.unsure, spec.found = (
        due * per_hour,
        optional * per_hour,
        unsure * per_hour,
        0,
    )


@kernel
def _release(
    rules: DispatchRules, slot: int, work: int, eager: float, state: State, decision: Decision
) -> None:
    """Send the due work, and as much of the optional work as found GPUs, to where the GPUs are."""
    spec, places = rules.classes[work], 0
    eager *= min(1.0, max(0.0, spec.found - spec.due) / spec.optional) if spec.optional > 0 else 0.0
    for index in each(rules.sites):
        places += rules.trainers[work, index].allowed
    for index in each(rules.sites):
        trainer = rules.trainers[work, index]
        decision.gpus[index, work] += trainer.found
        trainer.part = trainer.found / spec.found if spec.found > 0 else trainer.allowed / max(places, 1)
    for delay in range(spec.max_delay + 1):
        share = state.unreleased[work, slot - delay] if delay <= slot else 0.0
        share *= 1.0 if _is_due(rules, slot, work, delay) else eager
        for index in each(rules.sites):
            decision.release[index, work, delay] = share * rules.trainers[work, index].part


@kernel
def _eagerness(action: float) -> float:
    return 1 - ((1 - action) / 2) ** 2


@kernel
def _provide_training(
    rules: DispatchRules,
    slot: int,
    release: Array,
    headroom: float,
    expected: Array,
    arrivals: Array,
    state: State,
    decision: Decision,
) -> None:
    """GPUs go to the sites' own queues, then to due work, then to optional work, and last to headroom."""
    for index in each(rules.sites):
        site = rules.sites[index]
        site.spare_gpus = site.training_gpus
        for work in each(expected):
            trainer, queued = rules.trainers[work, index], state.training_pools[index, work].queued_gpu_hours
            trainer.found = decision.gpus[index, work] = 0.0
            if queued > 0:
                decision.gpus[index, work] = _take(site, queued / rules.slot_hours, 1.0, trainer.kw, False)
    for work in each(expected):
        _size_up(rules, slot, work, _eagerness(release[work]), expected[work], arrivals, state)
    for stage in range(3):
        for turn in each(expected):
            work = rules.classes[turn].in_turn
            spec = rules.classes[work]
            _find_gpus(rules, work, (spec.due, spec.optional, headroom * spec.unsure)[stage])
    for work in each(expected):
        _release(rules, slot, work, _eagerness(release[work]), state, decision)


@kernel
def dispatch(
    rules: DispatchRules,
    slot: int,
    action: Array,
    merit: Array,
    expected: Array,
    arrivals: Array,
    state: State,
    decision: Decision,
) -> None:
    """Fill in `decision`, all but its `committed_kw`.

    `merit` has the split among sites that a zero action keeps, and ranks them by cost. `expected` is the
    slot's stacked series. Of `arrivals`, by class and slot, only earlier slots are read.
    """
    sites, count, classes = rules.sites, len(rules.sites), len(rules.classes)
    releases = _ROUTING + 2 * count
    for index in each(sites):
        site, stored_kwh = sites[index], state.sites[index].stored_kwh
        battery_kw = _battery_kw(rules, slot, site, stored_kwh, action[releases + classes + index])
        decision.charge_kw[index], decision.discharge_kw[index] = max(0.0, battery_kw), max(0.0, -battery_kw)
        site.in_turn = merit[index].in_turn
        site.renewable_kw = expected[index] * _eagerness(-action[2])
        site.supply_kw = site.grid_max_kw + site.renewable_kw + decision.discharge_kw[index]
        site.supply_kw = site.spare_kw = max(0.0, site.supply_kw - site.base_kw)

    _weigh_sites(sites, merit, action, _ROUTING)
    headroom = rules.most_inference_headroom * ((1 + action[0]) / 2) ** 3
    _provide_inference(rules, expected[count + classes :], headroom, decision)

    _weigh_sites(sites, merit, action, _ROUTING + count)
    headroom = _MOST_TRAINING_HEADROOM * ((1 + action[1]) / 2) ** 3
    coming = expected[count : count + classes]
    _provide_training(rules, slot, action[releases:], headroom, coming, arrivals, state, decision)

    for index in each(sites):
        site = sites[index]
        load_kw = site.base_kw + site.supply_kw - site.spare_kw
        draw_kw = load_kw + decision.charge_kw[index] - decision.discharge_kw[index] - site.renewable_kw
        decision.grid_kw[index] = min(max(0.0, draw_kw), site.grid_max_kw)


@outlined_kernel
def dispatch_day(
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
