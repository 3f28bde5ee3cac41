"""How `autoscale` and `headroom` are tuned for ε: each service gets a margin and a floor.

A margin that is a share of the load cannot meet a burst that follows a quiet hour. The floor does, as an
autoscaler's least number of replicas.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcenv import Array, History, calibration_days_needed, energy_cost
from policies.scheduling.pools import Pools
from policies.uncertainty.conformal import rank

_RECENT_DAYS = 99
_NOISE = 1e-9


class Tuned(NamedTuple):
    """By service. The last two are in requests a second."""

    margin: Array
    floor: Array
    ceiling: Array


def trial_days(epsilon: float) -> int:
    """How many of the latest days are tried."""
    return max(_RECENT_DAYS, calibration_days_needed(epsilon))


def with_floors(capacity: Array) -> Callable[[Array], Array]:
    """`provided`, for a capacity that a floor raises only in its own slot."""
    return lambda floor: np.maximum(capacity, floor[:, None, :, None])


def tune(
    past: History, margins: Array, provided: Callable[[Array], Array], observed: Array, epsilon: float
) -> Tuned:
    """The cheapest of those that would have kept ε, or else of those that would have failed least.

    `observed` is by day, service and slot. `provided` has the margin before those, and is given the floors
    by margin and service: a floor also moves what a scaler runs after it.
    """
    fleet, pools, days = past.fleet, Pools(past.fleet), len(observed)
    kwh_cost = max(energy_cost(fleet, past.price, past.carbon).mean(), 0) * fleet.overhead.mean()
    # The day to come counts as one more that fails. A floor that is fitted counts as another.
    allowed = max(days - rank(days, epsilon), 0)
    ceiling, chosen = _ceilings(past, pools, observed), np.zeros((2, len(fleet.services)))
    short = observed > provided(np.zeros((len(margins), len(ceiling)))) * (1 + _NOISE)
    missed = np.sort((observed * short).max(axis=3), axis=1)[:, ::-1]
    floors = np.where(missed[:, min(allowed, days - 1)] > 0, missed[:, max(allowed - 1, 0)], 0)
    with_floors = provided(floors)
    for service, most in enumerate(ceiling):
        rate, floor = observed[:, service], floors[:, service]
        capacity = np.minimum(with_floors[:, :, service], most)
        excess = np.maximum(rate - capacity * (1 + _NOISE), 0)
        failed = excess.any(axis=2).sum(axis=1)
        capacities = pools.capacity[:, service] * pools.frugal[:, service]
        site, config = np.unravel_index(capacities.argmax(), capacities.shape)
        instances = capacity / (capacities.max() or 1)
        # Where an idle instance draws no more than its GPUs would, fewer still break the tie.
        idle_cost = max(pools.idle_kw[site, service, config] * fleet.slot_hours * kwh_cost, 1e-6)
        cost = instances.sum(axis=(1, 2)) * idle_cost
        cost += np.diff(instances).clip(0).sum(axis=(1, 2)) * fleet.start_price[service, config]
        cost += excess.sum(axis=(1, 2)) * fleet.slot_s * fleet.settlement.excess_request
        best = np.where(failed <= max(allowed, failed.min()), cost, np.inf).argmin()
        chosen[:, service] = margins[best], min(floor[best], most)
    return Tuned(chosen[0], chosen[1], ceiling)


def _ceilings(past: History, pools: Pools, observed: Array) -> Array:
    """Services divide the GPUs by their peaks, so that one's margin cannot take what another needs."""
    gpus_each, gpus = pools.frugal_gpus.max(axis=0).clip(_NOISE), past.fleet.inference_gpus
    peak_gpus = np.maximum(observed.max(axis=(0, 2)) * gpus_each, past.fleet.config_gpus.min(axis=1))
    return np.minimum(gpus.sum() * peak_gpus / peak_gpus.sum(), gpus @ pools.frugal.any(axis=2)) / gpus_each
