"""A fleet as the dispatcher reads it."""

from typing import Any, NamedTuple

import numpy as np

from dcenv.envs.v1.actions import entry_keys
from dcenv.model.arrays import Array
from dcenv.model.fleet import Fleet
from dcenv.sim.compiled import kernel
from dcenv.sim.settlement.state import hardware_of, record

_GIVEN = (
    "inference_gpus training_gpus demand_charge wear_price idle_gpu_kw imbalance_premium"
    " max_charge_kw max_discharge_kw efficiency min_kwh max_kwh start_kwh"
)
# As load is placed, `draw_kw` is the grid draw that is expected, `reserved_kw` that with a reserve for
# error, and `full_kw` the draw if every planned request came and every planned GPU worked.
_SITE = record(
    f"{_GIVEN} draw_kw reserved_kw full_kw limit_kw cap_kw committed_kw reserve weight spare_gpus placed_kw"
    " battery_kw least_battery_kw most_battery_kw bonus"
)
# The power of a GPU or an instance is that beyond what its GPUs draw when idle, which is in the base load.
_SERVER = record("capacity gpus idle_kw busy_kw nearness", positions="config")
_SERVICE = record("lean_gpus compact_gpus kw_per_rate headroom compact capacity", positions="in_turn")
# A field that ends in `_at` is a position in a slot's action. `gpus` are those that the class may use.
_CLASS = record(
    "max_slowdown gpus due known guess due_guess headroom found",
    "max_delay whole pauses moves",
    "in_turn headroom_training_at release_at thrift_at",
)
# `slowness` is the GPUs that do the work of one at full power. `opening` is the share of the site's free GPUs
# that a quota may take, and `unclaimed` what is left of that.
_TRAINER = record(
    "transfer_price gpu_kw slowness found running paused due opening weight unclaimed",
    "allowed",
    "quota_at power_cap_at",
)


class Rules(NamedTuple):
    """It holds the dispatcher's working space too, so each thread needs its own."""

    sites: Array  # site
    services: Array  # service; `lean_gpus` and `compact_gpus` are for each request a second
    servers: Array  # service, (least energy, fewest GPUs), site: one instance; no capacity if none fits
    capacity: Array  # site, service, config
    classes: Array  # class
    trainers: Array  # class, site
    curves: Array  # class, as `Hardware` has them
    sites_at: int
    """Where the groups by site begin in a slot's action."""
    has_curves: bool
    slots: int
    past: int
    slot_hours: float
    day_ahead: bool
    """If True, no arrival is known for sure, and batteries must end a run where they began it."""


@kernel
def add_load(site: Any, expected_kw: float, full_kw: float) -> None:
    site.draw_kw += expected_kw
    site.reserved_kw += expected_kw
    site.full_kw += full_kw


def rules_for(fleet: Fleet, day_ahead: bool = False) -> Rules:
    sites = np.zeros(len(fleet.sites), _SITE)
    for name in _GIVEN.split():
        sites[name] = getattr(fleet, name)

    trainers = np.zeros((len(fleet.classes), len(fleet.sites)), _TRAINER)
    trainers["allowed"] = fleet.class_allowed.T & (fleet.training_gpus > 0)
    trainers["transfer_price"] = fleet.transfer_price.T
    trainers["gpu_kw"], trainers["slowness"] = fleet.training_kw[:, None] - fleet.idle_gpu_kw, 1.0
    classes = np.zeros(len(fleet.classes), _CLASS)
    for name in ("max_delay", "max_slowdown", "whole"):
        classes[name] = getattr(fleet, name)
    classes["pauses"], classes["moves"] = np.isfinite([fleet.restart_s, fleet.move_s])
    classes["gpus"] = np.maximum(fleet.training_gpus @ fleet.class_allowed, 1)
    at = {key: position for position, key in enumerate(entry_keys(fleet))}
    for work, name in enumerate(fleet.classes):
        for group in ("headroom_training", "release", "thrift"):
            classes[f"{group}_at"][work] = at.get((group, name), 0)
        for group in ("quota", "power_cap"):
            trainers[f"{group}_at"][work] = [at.get((group, name, site), 0) for site in fleet.sites]
    # What can run in the fewest places chooses first.
    classes["in_turn"] = np.lexsort((fleet.max_delay, trainers["allowed"].sum(axis=1)))

    full_kw = fleet.pool_kw(1, fleet.site_capacity) - fleet.idle_gpu_kw[:, None, None] * fleet.config_gpus
    servers = np.stack(
        [_servers(fleet, size) for size in (full_kw, fleet.config_gpus + 1e-6 * full_kw)], axis=1
    )
    usable = servers["capacity"] > 0
    services = np.zeros(len(fleet.services), _SERVICE)
    services["in_turn"] = np.argsort(usable[:, 0].sum(axis=1), kind="stable")
    share = (
        usable / np.where(usable, servers["capacity"], 1) / np.maximum(usable.sum(axis=2, keepdims=True), 1)
    )
    services["lean_gpus"], services["compact_gpus"] = (servers["gpus"] * share).sum(axis=2).T
    services["kw_per_rate"] = ((servers["idle_kw"] + servers["busy_kw"]) * share)[:, 0].sum(axis=1)
    capacity = fleet.site_capacity.copy()
    curves, has_curves = hardware_of(fleet, intraday=True).classes, bool((fleet.least_power_cap < 1).any())
    return Rules(
        sites, services, servers, capacity, classes, trainers, curves, at["headroom_power", fleet.sites[0]],
        has_curves, fleet.slots, int(fleet.past), fleet.slot_hours, day_ahead,
    )  # fmt: skip


def _servers(fleet: Fleet, size: Array) -> Array:
    """For each service and site, the usable config that has the least of `size` for each request."""
    capacity = fleet.site_capacity
    usable = (
        fleet.config_allowed & (fleet.config_gpus <= fleet.inference_gpus[:, None, None]) & (capacity > 0)
    )
    config = np.divide(size, capacity, out=np.full(usable.shape, np.inf), where=usable).argmin(axis=2).T
    service, site = np.indices(config.shape)
    servers = np.zeros(config.shape, _SERVER)
    servers["config"], servers["gpus"] = config, fleet.config_gpus[service, config]
    servers["capacity"] = (capacity * usable)[site, service, config]
    servers["idle_kw"] = fleet.idle_kw[service, config] - fleet.idle_gpu_kw[site] * servers["gpus"]
    servers["busy_kw"] = fleet.kw_per_rate[service, config] * servers["capacity"]
    at_home = fleet.capacity[service, config]
    servers["nearness"] = (servers["capacity"] / np.where(at_home > 0, at_home, 1)) ** 4
    return servers
