"""What each (site, service, config) takes to carry a request a second, and which are worth having."""

from functools import lru_cache

import numpy as np

from dcenv import Array, Fleet


@lru_cache(maxsize=4)
def pools_of(fleet: Fleet, site_gpus: tuple[float, ...]) -> "Pools":
    return Pools(fleet, np.array(site_gpus))


class Pools:
    """What a request a second takes in each (site, service, config), when its instances run full."""

    def __init__(self, fleet: Fleet, site_gpus: Array | None = None) -> None:
        """`site_gpus` is each site's GPUs for inference, if not the fleet's."""
        fits = fleet.config_gpus <= (fleet.inference_gpus if site_gpus is None else site_gpus)[:, None, None]
        self.usable = fleet.config_allowed & (fleet.site_capacity > 0) & fits
        self.capacity = np.where(fleet.site_capacity > 0, fleet.site_capacity, 1.0)
        self.busy_kw = fleet.kw_per_rate
        self.idle_kw = fleet.idle_kw - fleet.idle_gpu_kw[:, None, None] * fleet.config_gpus
        """An instance with no requests, beyond what its GPUs would draw in none."""
        self.full_kw = self.busy_kw + self.idle_kw / self.capacity
        self.gpus = fleet.config_gpus / self.capacity
        # With configs in order of power, one is worth having only if it takes fewer GPUs than all before.
        order = np.lexsort((self.gpus, self.full_kw))
        gpus = np.take_along_axis(np.where(self.usable, self.gpus, np.inf), order, axis=2)
        fewest = np.minimum.accumulate(np.insert(gpus, 0, np.inf, axis=2), axis=2)[..., :-1]
        self.efficient = np.zeros_like(self.usable)
        """False where another config at the site takes no more power and no more GPUs."""
        np.put_along_axis(self.efficient, order, gpus < fewest, axis=2)
        self.frugal = np.zeros_like(self.usable)
        """The one config of each service that takes least power at the site."""
        np.put_along_axis(self.frugal, order, (gpus < fewest) & np.isinf(fewest), axis=2)
        self.least_kw = (self.frugal * self.full_kw).sum(axis=2)
        self.frugal_gpus = (self.frugal * self.gpus).sum(axis=2)
        self._fleet = fleet

    def gpu_kw(self, instances: Array, rate: Array) -> Array:
        """`Fleet.pool_kw` in the linear form that the program states, by site and slot, beyond idle GPUs'."""
        fleet = self._fleet
        idle = np.einsum("dsct,sc->dt", instances, fleet.idle_kw)
        if fleet.idle_gpu_kw.any():
            idle -= np.einsum("dsct,sc,d->dt", instances, fleet.config_gpus, fleet.idle_gpu_kw)
        return idle + np.einsum("dsct,sc->dt", rate, self.busy_kw)

    def fractions(self, rate: Array) -> Array:
        """The instances, not made whole, that carry these rates."""
        return rate / self.capacity[..., None]

    def without_waste(self, rate: Array, where: Array, site_gpus: Array) -> Array:
        """At these sites and slots, move requests to the frugal config as far as there are GPUs for it."""
        if not where.any():
            return rate
        frugal = self.frugal[..., None] * rate.sum(axis=2, keepdims=True)
        used, wanted = (np.einsum("dsct,dsc->dt", rates, self.gpus) for rates in (rate, frugal))
        moved = where * np.clip((site_gpus - used) / np.maximum(wanted - used, 1e-12), 0, 1)
        return rate + moved[:, None, None] * (frugal - rate)
