"""The peaks that the rest of a month will need in any case, were each day's load spread over its hours.

Below them a higher peak costs a plan nothing. To keep it lower would only build a queue of jobs, and the peak
would come all the same once they fell due.
"""

from functools import lru_cache

import numpy as np

from dcenv import Array, History
from policies.scheduling.pools import pools_of

_LOAD_DAYS, _PRICE_DAYS = 28, 7
_RARE_DAYS = 5
"""With so many days left, the median day is taken to come. Queues even out the busiest of a few."""
_SERVING = 0.5
"""The part of a site's inference pool that mean requests fill, beside their margin and busy hours."""


class SteadyDays:
    """Recent days' mean loads, in kW that GPUs draw beyond their idle power. Other arrays are by site."""

    def __init__(self, history: History) -> None:
        self._fleet = fleet = history.fleet
        self._days_kw = np.zeros(0)
        if not len(history):
            return
        days, week = slice(-_LOAD_DAYS, None), slice(-_PRICE_DAYS, None)
        pools = pools_of(fleet, tuple(fleet.inference_gpus))
        gpus = fleet.training_gpus * fleet.class_allowed.any(axis=1)
        # Each day's work runs under the lowest caps at which the GPUs get it done.
        work = history.training[days].mean(axis=2) / fleet.slot_hours
        curves = [fleet.power_curve(one) for one in range(len(fleet.classes))]
        speed = np.clip(
            work.sum(axis=1, keepdims=True) / max(gpus.sum(), 1), [one[1, 0] for one in curves], 1
        )
        cap = np.column_stack(
            [np.interp(one, *curve[::-1]) for one, curve in zip(speed.T, curves, strict=True)]
        )
        gpu_kw = (cap * fleet.training_kw - fleet.idle_gpu_kw.mean()).clip(0)
        rate, rate_kw = history.inference[days].mean(axis=2), pools.least_kw.max(axis=0)
        self._days_kw = (work / speed * gpu_kw).sum(axis=1) + rate @ rate_kw

        serving_kw = rate.sum(axis=0) @ rate_kw / max(rate.sum(axis=0) @ pools.frugal_gpus.max(axis=0), 1e-9)
        idle_kw = fleet.facility_kw(fleet.idle_gpu_kw * (fleet.training_gpus + fleet.inference_gpus))
        self._idle_kw = idle_kw - history.renewable_kw[days].mean(axis=(0, 2))
        full_kw = gpus * gpu_kw.mean() + _SERVING * fleet.inference_gpus * serving_kw
        self._most_kw = np.minimum(full_kw, (fleet.grid_max_kw - self._idle_kw) / fleet.overhead).clip(0)
        cost = history.price[week] + fleet.carbon_price[:, None] * history.carbon[week]
        transfer = (fleet.transfer_price / np.maximum(fleet.training_kw, 1e-9)).mean(axis=1) / fleet.overhead
        self._kwh_cost = cost.mean(axis=(0, 2)) + transfer

    def peaks_kw(self, paid_kw: Array, days_left: int) -> Array:
        """The peaks so far, raised at the cheapest sites. The more days left, the busier one will come."""
        if not len(self._days_kw):
            return paid_kw
        fleet = self._fleet
        carried_kw = ((paid_kw - self._idle_kw) / fleet.overhead).clip(0, self._most_kw)
        lacking_kw = np.quantile(self._days_kw, days_left / (days_left + _RARE_DAYS)) - carried_kw.sum()
        order = np.argsort(self._kwh_cost + fleet.demand_charge / (24 * (days_left + 1)), kind="stable")
        room_kw = (self._most_kw - carried_kw)[order]
        carried_kw[order] += (lacking_kw - (room_kw.cumsum() - room_kw)).clip(0, room_kw)
        return np.maximum(paid_kw, (self._idle_kw + fleet.overhead * carried_kw) * (carried_kw > 0))


steady_days = lru_cache(maxsize=2)(SteadyDays)
