"""Calls that will be told only after the plan is made. Earlier calls say when they may come, and how likely.

A site that is called gives way by itself. The call fails if its requests have nowhere to go, so other sites
keep spare instances whenever one is possible. Its jobs pause unless a *planned* discharge carries them, so
the program is charged for the restarts that it would have had on the days most like this one.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d

from dcenv import Array, Briefing, Plan
from policies.scheduling.pools import pools_of

_YEAR_DAYS = 365
_SEASON_DAYS = 45
"""A call is possible within so many days of an earlier one, or of its anniversary."""
_NEAR_HOURS = 2
_FEW_DAYS = 5
"""A site that has been called on fewer days may be called at any hour."""
_TRIALS = 12
_RECENT_DAYS = 3
_OF_CALLS, _OF_PRICE, _OF_HEAT = 0.3, 1.0, 3.0
"""The weights by which days are alike."""


class CallOutlook:
    def __init__(self, briefing: Briefing) -> None:
        self._briefing, fleet, past = briefing, briefing.fleet, briefing.history
        ages = np.append((np.datetime64(briefing.day) - past.dates).astype(int), 0)
        self._days = ages.max() - ages
        """The positions in `_struck` of the history's days, and then of the plan's."""
        sites, first_s = len(fleet.sites), fleet.start_s(briefing.day) - ages.max() * 86400
        struck = np.zeros((sites, (ages.max() + 2) * fleet.slots), bool)
        for known in (past, briefing.unfinished, briefing):
            if known and known.calls:
                struck |= known.calls.struck(sites, first_s, fleet.slot_s, struck.shape[1])
        self._struck = struck.reshape(sites, -1, fleet.slots).swapaxes(0, 1)  # day, site, slot
        self.trials = self._trials()
        """For `Start.untold_calls`."""

    def possible(self) -> Array:
        """By site and slot, whether a call may come. Until a year has been seen, one may in any season."""
        fleet, struck, today = self._briefing.fleet, self._struck, self._days[-1]
        age = today - np.flatnonzero(struck.any(axis=(1, 2)))
        from_anniversary = np.abs((age + _YEAR_DAYS // 2) % _YEAR_DAYS - _YEAR_DAYS // 2)
        in_season = today < _YEAR_DAYS or (from_anniversary <= _SEASON_DAYS).any()
        hours = maximum_filter1d(
            struck.any(axis=0), 2 * round(_NEAR_HOURS / fleet.slot_hours) + 1, mode="wrap"
        )
        hours |= (struck.any(axis=2).sum(axis=0) < _FEW_DAYS)[:, None]
        return hours & in_season & np.isfinite(fleet.firm_kw)[:, None]

    def _trials(self) -> tuple[Array, Array] | None:
        """Each site's calls on its days that were most like this one, and the restarts for each kW."""
        fleet, sites = self._briefing.fleet, np.arange(self._struck.shape[1])
        pausing = fleet.whole & np.isfinite(fleet.restart_s)
        if len(self._days) <= _TRIALS or not self._struck.any() or not pausing.any():
            return None
        nearest = self._days[np.argsort(self._unlikeness(), axis=0, kind="stable")[:_TRIALS]]
        struck = np.concatenate([self._struck[nearest + day, sites] for day in (0, 1)], axis=2)
        # A call that goes on past midnight counts, and the next day's own does not.
        struck[..., fleet.slots - 1 :] = np.logical_and.accumulate(struck[..., fleet.slots - 1 :], axis=2)
        hours = np.where(np.isfinite(fleet.move_s), fleet.move_s, fleet.restart_s)[pausing] / 3600
        gpu_kw = (fleet.least_power_cap * fleet.training_kw - fleet.idle_gpu_kw.mean())[pausing].clip(1e-3)
        price = (hours * fleet.restart_price[pausing] / gpu_kw).mean() / fleet.overhead
        return (struck, price) if struck.any() else None

    def _unlikeness(self) -> Array:
        """By past day and site: in the calls just before it, its highest price, and its heat."""
        briefing, past, days = self._briefing, self._briefing.history, self._days
        unseen = 1 + briefing.fleet.spec.lead_days
        called = np.pad(self._struck.any(axis=2).cumsum(axis=0), ((_RECENT_DAYS + unseen, 0), (0, 0)))
        highest = np.vstack([past.price.max(axis=2), briefing.price.max(axis=1)])
        signs = [
            (_OF_CALLS, called[days + _RECENT_DAYS] - called[days]),
            (_OF_PRICE, np.log(highest.clip(1e-3))),
        ]
        if past.pue is not None and briefing.pue is not None:
            signs.append((_OF_HEAT, np.vstack([past.pue.mean(axis=2), briefing.pue.mean(axis=1)])))
        return np.sum(
            [weight * ((one[:-1] - one[-1]) / (one.std(axis=0) + 1e-9)) ** 2 for weight, one in signs], axis=0
        )

    def add_spare_instances(self, plan: Plan, requests: Array) -> Array:
        """Give other sites room for the likely `requests` of any sites that may be called at once.

        Returns the power that this adds, by site and slot.
        """
        fleet, possible, before_kw = self._briefing.fleet, self.possible(), plan.grid_kw
        if not possible.any():
            return np.zeros_like(before_kw)
        facilities, pools = self._briefing.facilities, pools_of(fleet, tuple(fleet.inference_gpus))
        rate = plan.rate.sum(axis=2) * (requests / np.maximum(plan.rate.sum(axis=(0, 2)), 1e-12)).clip(0, 1)
        left_kw = (fleet.firm_kw[:, None] - facilities.load_kw(fleet.all_idle_kw[:, None])).clip(0)
        serving_kw = facilities.overhead * pools.gpu_kw(plan.instances, plan.rate)
        leaving = rate * (1 - left_kw / np.maximum(serving_kw, 1e-9)).clip(0)[:, None]
        # Spare instances draw power too, which a site that is called takes from its jobs.
        quiet = ~self.trials[0][..., : fleet.slots].any(axis=0) if self.trials else True
        for group in self._groups():
            called = group[:, None] & possible
            for service in range(len(fleet.services)):
                for hosts in (~called & quiet, ~called):
                    room = np.einsum("dct,dc->dt", plan.instances[:, service], pools.capacity[:, service])
                    lacking = np.where(called, leaving[:, service], rate[:, service] - room).sum(axis=0)
                    self._host(plan, service, lacking, hosts)
        return plan.grid_kw - before_kw

    def _groups(self) -> Array:
        """By group and site: each site alone, and those that have been called together.

        The largest come first. They leave the fewest hosts, whose room then serves the others too.
        """
        sites = self._struck.shape[1]
        together = self._struck.swapaxes(1, 2).reshape(-1, sites)
        groups = np.unique(np.vstack([together[together.any(axis=1)], np.eye(sites, dtype=bool)]), axis=0)
        return groups[np.argsort(-groups.sum(axis=1), kind="stable")]

    def _host(self, plan: Plan, service: int, lacking: Array, hosts: Array) -> None:
        """Add instances for a rate by slot, in proportion to those that each host has GPUs and power for."""
        if not (lacking > 0).any():
            return
        fleet, facilities = self._briefing.fleet, self._briefing.facilities
        pools = pools_of(fleet, tuple(fleet.inference_gpus))
        config = pools.frugal[:, service].argmax(axis=1)
        pool = np.arange(len(hosts)), service, config
        idle = fleet.inference_gpus[:, None] - np.einsum("dsct,sc->dt", plan.instances, fleet.config_gpus)
        full_kw = facilities.overhead * (pools.full_kw * pools.capacity)[pool][:, None]
        fed = (facilities.grid_max_kw - plan.grid_kw) / np.maximum(full_kw, 1e-9)
        fits = np.floor(np.minimum(idle / fleet.config_gpus[service, config, None], fed).clip(0))
        fits *= hosts * pools.frugal[pool][:, None]
        part = (lacking / np.maximum(pools.capacity[pool] @ fits, 1e-9)).clip(0, 1)
        more = np.ceil(fits * part - 1e-9) + 0.0
        plan.instances[pool] += more
        plan.grid_kw = plan.grid_kw + (facilities.overhead * pools.idle_kw[pool][:, None]).clip(0) * more
