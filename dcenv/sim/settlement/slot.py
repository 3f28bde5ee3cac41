"""The settlement of one slot, which every engine and environment uses."""

from dcenv.model import bill
from dcenv.model.arrays import Array
from dcenv.sim.compiled import each, kernel
from dcenv.sim.jobs.state import Scheduler
from dcenv.sim.settlement.calls import answer_calls
from dcenv.sim.settlement.inference import route_requests, serve_requests
from dcenv.sim.settlement.jobs import open_jobs, run_jobs
from dcenv.sim.settlement.power import balance_power
from dcenv.sim.settlement.state import Decision, Hardware, State, exceeds
from dcenv.sim.settlement.training import expire_unreleased, release_training, run_training

_shortfall_cost = kernel(bill.shortfall_cost)
_SLIVER = 0.01
"""Training work counts in a rate's favour only from this share of what its class's busiest site got.

Otherwise a trace of work at each idle site would add unviolated pools, and lower the rate at no cost.
"""


@kernel
def _count_violations(hardware: Hardware, over: bool, state: State) -> None:
    """Until the day is `over`, training's rate is taken over every pool, so that it never has to fall."""
    totals = state.totals[0]
    services = pools = given = abandoned = 0.0
    for service in each(state.services):
        services += state.services[service].violated > 0
    for work in each(state.abandoned):
        abandoned += state.abandoned[work] > 0
        most = 0.0
        for site in each(state.sites):
            most = max(most, state.training_pools[site, work].given_gpu_hours)
        for site in each(state.sites):
            pool = state.training_pools[site, work]
            pools += pool.violated > 0
            given += not over or pool.violated > 0 or 1e-5 < pool.given_gpu_hours >= _SLIVER * most
    totals.violation_power = totals.violated_site_slots / (len(state.sites) * hardware.slots)
    # Work sent nowhere counts as one more pool, and a violated one: otherwise the empty plan would be safest.
    totals.violation_training = (pools + abandoned) / max(1.0, given + abandoned)
    totals.violation_inference = services / max(1, len(state.services))


@kernel
def _close_slot(hardware: Hardware, slot: int, conditions: Array, training: Array, state: State) -> None:
    """Expire what is due, and bring the penalty up to date. The closing slot pays to refill the batteries."""
    expire_unreleased(hardware, slot, training, state)
    totals = state.totals[0]
    totals.penalty = _shortfall_cost(hardware, totals)
    _count_violations(hardware, slot == hardware.slots - 1, state)
    if slot == hardware.closing_slot:
        for site in each(state.sites):
            start_kwh, stored_kwh = hardware.sites[site].start_kwh, state.sites[site].stored_kwh
            if exceeds(start_kwh, stored_kwh):
                totals.battery_shortfall_kwh += start_kwh - stored_kwh
                state.sites[site].refill_cost = conditions[site].refill_cost * (start_kwh - stored_kwh)
                totals.penalty += state.sites[site].refill_cost


@kernel
def settle_slot(
    hardware: Hardware,
    slot: int,
    conditions: Array,
    training: Array,
    inference: Array,
    decision: Decision,
    state: State,
    scheduler: Scheduler | None = None,
    calls: bool | None = None,
) -> float:
    """Advance a day by one slot, and return what that adds to its `total_cost`.

    `conditions` (by site) and `inference` (by service) are this slot's rows of a `ShockedDay`; `training` is
    the whole day's, by class and arrival slot. The decision is trusted to keep the hard limits.

    Whole jobs are the `scheduler`'s, and have zeros in `training`. `calls` is True where there may be any.
    What is None is not compiled.
    """
    totals = state.totals[0]
    before = totals.realized_cost + totals.penalty
    route_requests(hardware, conditions, inference, decision, state)
    release_training(hardware, slot, conditions, training, decision, state)
    if scheduler is not None:
        open_jobs(hardware, conditions, decision, state, scheduler)
    if calls is not None:
        answer_calls(hardware, conditions, decision, state, scheduler)
    if scheduler is not None:
        run_jobs(hardware, conditions, decision, state, scheduler)
    for site in each(state.sites):
        balance_power(hardware, site, conditions, decision, state)
        run_training(hardware, slot, site, state)
    serve_requests(hardware, slot, state)
    _close_slot(hardware, slot, conditions, training, state)
    return totals.realized_cost + totals.penalty - before
