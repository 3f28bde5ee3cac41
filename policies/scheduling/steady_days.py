"""The peaks that the rest of a month is worth in any case, were each day's load spread over its hours.

Below them a higher peak costs a plan nothing. To keep it lower would only build a queue of jobs, or send them
to dearer sites, and the peak would come all the same.
"""

from functools import lru_cache

import numpy as np

from dcenv import Array, Fleet, History, energy_cost
from policies.scheduling.pools import pools_of

_LOAD_DAYS, _PRICE_DAYS = 28, 7
_RARE_DAYS = 5
"""With so many days left, the median day is taken to come. Queues even out the busiest of a few."""
_SERVING = 0.5
"""The part of a site's inference pool that mean requests fill, beside their margin and busy hours."""
_STEPS = 20  # of a pool's work, from none to full speed


class SteadyDay:
    """A busy day's mean load, in kW that GPUs draw beyond their idle power. Arrays are by site."""

    def __init__(self, history: History, days_left: int) -> None:
        """The more days are left, the busier one will come, and the less a kW of peak costs for each hour."""
        self._fleet = fleet = history.fleet
        days, week = slice(-_LOAD_DAYS, None), slice(-_PRICE_DAYS, None)
        busy = days_left / (days_left + _RARE_DAYS)
        cost = energy_cost(fleet, history.price[week], history.carbon[week]).mean(axis=(0, 2))
        cost = fleet.overhead * (cost + fleet.demand_charge / (24 * (days_left + 1)))
        self._order = np.argsort(cost, kind="stable")

        gpus = fleet.training_gpus * fleet.class_allowed.any(axis=1)
        work = np.quantile(history.training[days].mean(axis=2).sum(axis=1), busy) / fleet.slot_hours
        step_kw = _step_kw(fleet)
        step_cost = np.outer(cost, np.maximum.accumulate(step_kw))
        step_cost += fleet.transfer_price.mean(axis=1, keepdims=True) / _STEPS
        taken = _fill(work, np.repeat(gpus / _STEPS, _STEPS), np.argsort(step_cost.ravel(), kind="stable"))
        training_kw = _STEPS * taken.reshape(-1, _STEPS) @ step_kw

        pools = pools_of(fleet, tuple(fleet.inference_gpus))
        rate, rate_kw = history.inference[days].mean(axis=2), pools.least_kw.max(axis=0)
        gpu_kw = rate.sum(axis=0) @ rate_kw / max(rate.sum(axis=0) @ pools.frugal_gpus.max(axis=0), 1e-9)
        serving_kw = _SERVING * fleet.inference_gpus * gpu_kw
        self._load_kw = training_kw.sum() + np.quantile(rate @ rate_kw, busy)

        idle_kw = fleet.facility_kw(fleet.all_idle_kw)
        self._idle_kw = idle_kw - history.renewable_kw[days].mean(axis=(0, 2))
        limit_kw = ((fleet.grid_max_kw - self._idle_kw) / fleet.overhead).clip(0)
        self._wanted_kw = np.minimum(training_kw + serving_kw, limit_kw)
        self._usable_kw = np.minimum(
            np.maximum(training_kw, _STEPS * gpus * step_kw[0]) + serving_kw, limit_kw
        )

    def peaks_kw(self, paid_kw: Array) -> Array:
        """The peaks so far, raised at the cheapest sites until they carry the load."""
        overhead = self._fleet.overhead
        carried_kw = ((paid_kw - self._idle_kw) / overhead).clip(0, self._usable_kw)
        room_kw = (self._wanted_kw - carried_kw).clip(0)
        carried_kw += _fill(self._load_kw - carried_kw.sum(), room_kw, self._order)
        return np.maximum(paid_kw, (self._idle_kw + overhead * carried_kw) * (carried_kw > 0))


steady_day = lru_cache(maxsize=4)(SteadyDay)


def _step_kw(fleet: Fleet) -> Array:
    """What each step of work adds to a GPU's power, as a mean of the classes: it is used, then uncapped."""
    work, kw = np.linspace(0, 1, _STEPS + 1), []
    for one, full_kw in enumerate(fleet.training_kw):
        cap, speed = fleet.power_curve(one)
        beyond_idle_kw = (cap * full_kw - fleet.idle_gpu_kw.mean()).clip(0)
        kw.append(np.interp(work, [0, *speed], [0, *beyond_idle_kw]))
    return np.diff(np.mean(kw, axis=0)).round(12)


def _fill(amount: float, room: Array, order: Array) -> Array:
    """How much of an amount each room takes, when they are filled in order."""
    taken = np.empty(len(room))
    taken[order] = (amount - room[order].cumsum() + room[order]).clip(0, room[order])
    return taken
