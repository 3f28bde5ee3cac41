"""The arrays that `dispatch` works with."""

from typing import NamedTuple

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.fleet import Fleet
from dcenv.sim.settlement.state import record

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
