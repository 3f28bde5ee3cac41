"""A day's bill by site, and its failures by place and slot. The vector environments never keep one."""

import math

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.contract import Breakdown
from dcenv.model.fleet import Fleet
from dcenv.model.metrics import BILL
from dcenv.sim.compiled import each, kernel
from dcenv.sim.settlement.state import State


class DayLog:
    """Is told of each settled slot, and by an engine of where its requests missed their SLO."""

    def __init__(self, fleet: Fleet, state: State) -> None:
        self._fleet, self._state = fleet, state
        places, services = len(fleet.sites) + 1, len(fleet.services)
        self._requests = np.zeros((fleet.slots, 3, places, services))
        self._simulated_misses = np.zeros((fleet.slots, places * services))
        self._inference = np.zeros((fleet.slots + 1, services))
        self._training = np.zeros((fleet.slots + 1, places, len(fleet.classes)))
        self._gpus = np.zeros((fleet.slots, 2, *fleet.class_allowed.shape))

    def add_slot(self, slot: int) -> None:
        state, seconds = self._state, 3600 * self._fleet.slot_hours
        _log_requests(seconds, state.sites, state.services, state.pools, self._requests[slot])
        so_far = self._inference[slot + 1], self._training[slot + 1]
        _log_violations(state.services, state.training_pools, state.abandoned, *so_far)
        _log_gpus(state.training_pools, self._gpus[slot])

    def add_misses(self, pool: int, slot: int, weight: float) -> None:
        """Simulated requests that were too slow or timed out, in any unit that is the same all day.

        `pool` is a flat position by site, service and config, and `slot` the one in which they arrived.
        """
        self._simulated_misses[slot, pool // self._fleet.config_allowed.shape[2]] += weight

    def add_pools_misses(self, pools: Array, slot: int, weights: Array) -> None:
        """`add_misses` for many pools."""
        np.add.at(self._simulated_misses[slot], pools // self._fleet.config_allowed.shape[2], weights)

    def breakdown(self, flows: Array) -> Breakdown:
        """`flows` holds the sites' records, by slot."""
        arrived, refused, missed = self._requests.transpose(1, 2, 3, 0)
        total, closed_form = float(self._state.totals[0]["missed_requests"]), missed.sum()
        estimated = False
        if (simulated := self._simulated_misses.sum()) > 0:
            missed = self._simulated_misses.T.reshape(missed.shape) * (total / simulated)
        elif not math.isclose(total, closed_form, rel_tol=1e-9):
            missed, estimated = _stretched(missed, arrived - refused, total), total > 0
        return Breakdown(
            bill=self._bill(flows),
            requests=arrived.copy(),
            slo_misses=refused + missed,
            misses_estimated=estimated,
            training_violated=(self._training[1:] > self._training[:-1]).transpose(1, 2, 0),
            inference_violated=(self._inference[1:] > self._inference[:-1]).T,
            busy_gpus=self._gpus[:, 0].transpose(1, 2, 0),
            peak_gpus=self._gpus[:, 1].transpose(1, 2, 0),
        )

    def _bill(self, flows: Array) -> dict[str, Array]:
        sites, totals, prices = self._state.sites, self._state.totals[0], self._fleet.settlement
        bill = np.zeros((len(BILL) + 1, len(sites) + 1))
        bill[:-1, :-1] = [sites[term] for term in BILL]
        unserved_kwh = flows["unserved_kw"].sum(axis=0) * self._fleet.slot_hours
        bill[-1, :-1] = (
            prices.unserved_kwh * unserved_kwh
            + prices.late_gpu_hour * sites["late_gpu_hours"]
            + sites["refill_cost"]
        )
        bill[-1, -1] = (
            prices.late_gpu_hour * totals["unsent_gpu_hours"]
            + prices.excess_request * totals["excess_requests"]
        )
        return dict(zip((*BILL, "penalty"), bill, strict=True))


def _stretched(missed: Array, queued: Array, total: float) -> Array:
    """The closed form's misses, brought to an engine's total. No place gets more than it has requests."""
    if total <= missed.sum():
        return missed * (total / missed.sum())
    on_time = np.maximum(queued - missed, 0)
    return missed + on_time * ((total - missed.sum()) / (on_time.sum() or 1.0))


@kernel
def _log_requests(seconds: float, sites: Array, services: Array, pools: Array, log: Array) -> None:
    """Fill `log`, by fate (arrived, refused, missed in a queue), site and service. The last site is none."""
    start = 0
    for service in each(services):
        log[0, -1, service] = log[1, -1, service] = services[service].unrouted_rate * seconds
        for index in range(start, services[service].pools_end):
            pool = pools[index]
            queued = sites[pool.site].inference_powered * pool.rate
            log[0, pool.site, service] += pool.rate * seconds
            log[1, pool.site, service] += (pool.rate - queued) * seconds
            if pool.textbook_rate > 0:
                log[2, pool.site, service] += pool.textbook_rate * math.exp(pool.log_miss_share) * seconds
            elif queued > 0:
                log[2, pool.site, service] += pool.missed_rate * seconds
        start = services[service].pools_end


@kernel
def _log_gpus(training_pools: Array, log: Array) -> None:
    for site in each(training_pools):
        for work in each(training_pools[site]):
            pool = training_pools[site, work]
            log[0, site, work], log[1, site, work] = pool.busy_gpus, max(pool.busy_gpus, pool.peak_gpus)


@kernel
def _log_violations(
    services: Array, training_pools: Array, abandoned: Array, inference: Array, training: Array
) -> None:
    """Note how often each constraint has been violated so far. The last site of `training` is none."""
    for service in each(services):
        inference[service] = services[service].violated
    for work in each(abandoned):
        training[-1, work] = abandoned[work]
        for site in each(training_pools):
            training[site, work] = training_pools[site, work].violated
