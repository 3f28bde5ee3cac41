"""Whole jobs in one slot: the GPUs and the power that the scheduler has for them, and their accounts."""

import math

from dcenv.model.arrays import Array
from dcenv.sim.compiled import each, outlined_kernel
from dcenv.sim.jobs.scheduler import BY_ANY_MEANS, FOR_QUOTA, count_running, make_way, open_slot, run_slot
from dcenv.sim.jobs.state import Scheduler
from dcenv.sim.settlement.power import fluid_kw, spare_gpu_kw
from dcenv.sim.settlement.state import Decision, Hardware, State, exceeds
from dcenv.sim.settlement.training import narrow_fluid, speed_at


@outlined_kernel
def cap_jobs(hardware: Hardware, state: State, s: Scheduler) -> None:
    """Give the scheduler the pools' power caps."""
    for site in each(state.sites):
        for work in each(hardware.classes):
            pool = s.pools[site, work]
            pool.power_cap = state.training_pools[site, work].power_cap
            pool.speed = speed_at(hardware.classes[work], pool.power_cap)
    count_running(s)


@outlined_kernel
def open_jobs(hardware: Hardware, conditions: Array, decision: Decision, state: State, s: Scheduler) -> None:
    """Pause jobs for the quotas, and stop those whose GPUs are lost. Fluid work gets what the rest leave."""
    for site in each(state.sites):
        s.sites[site].most_kw = math.inf
        for work in each(hardware.classes):
            s.pools[site, work].quota = decision.gpus[site, work]
    open_slot(s, conditions[0].start_s)
    cap_jobs(hardware, state, s)
    make_way(s, FOR_QUOTA)
    for site in each(state.sites):
        up, was_up, place = conditions[site].gpus_up, 1 - state.sites[site].gpus_lost, s.sites[site]
        place.most_gpus = hardware.sites[site].training_gpus * up
        if exceeds(was_up, up):  # a loss strikes busy and idle GPUs alike
            place.most_gpus = min(place.most_gpus, place.gpus * up / was_up)
        state.sites[site].gpus_lost = 1 - up
    make_way(s, BY_ANY_MEANS)
    for site in each(state.sites):
        s.sites[site].most_gpus = hardware.sites[site].training_gpus * conditions[site].gpus_up
        free = max(0.0, s.sites[site].most_gpus - s.sites[site].gpus)
        if exceeds(state.sites[site].fluid_gpus, free):
            narrow_fluid(hardware, site, free / state.sites[site].fluid_gpus, state)


@outlined_kernel
def run_jobs(hardware: Hardware, conditions: Array, decision: Decision, state: State, s: Scheduler) -> None:
    """Of the power that inference leaves, running jobs have first call, then fluid work, then other jobs."""
    for site in each(state.sites):
        spare_kw = spare_gpu_kw(hardware, site, conditions, decision, state)
        s.sites[site].most_kw = max(0.0, spare_kw + state.sites[site].reserve_gpu_kw)
    make_way(s, BY_ANY_MEANS)
    for site in each(state.sites):
        place, flows = s.sites[site], state.sites[site]
        place.most_gpus -= flows.fluid_gpus
        place.most_kw -= fluid_kw(hardware.sites[site], flows) + flows.reserve_gpu_kw
    seconds, totals = 3600 * hardware.slot_hours, state.totals[0]
    run_slot(s, conditions[0].start_s, conditions[0].start_s + round(seconds))
    for work in each(hardware.classes):
        spec = s.classes[work]
        totals.gpu_hours += spec.arrived_gpu_s / 3600
        totals.late_gpu_hours += spec.unplaced_late_gpu_s / 3600
        totals.unsent_gpu_hours += spec.unplaced_late_gpu_s / 3600
        totals.jobs_started += spec.started
        totals.waited_seconds += spec.wait_s
    for site in each(state.sites):
        flows = state.sites[site]
        flows.job_gpus = flows.job_gpu_kw = 0.0
        for work in each(hardware.classes):
            ran, pool = s.pools[site, work], state.training_pools[site, work]
            if not ran.allowed:
                continue
            pool.busy_gpus, pool.peak_gpus = ran.busy_gpu_s / seconds, ran.peak_gpus
            pool.given_gpu_hours += ran.busy_gpu_s / 3600
            pool.violated += exceeds(ran.peak_gpus, ran.quota)
            flows.job_gpus += pool.busy_gpus
            flows.job_gpu_kw += s.classes[work].full_kw * ran.full_power_gpu_s / seconds
            transfer = hardware.transfer_price[site, work] * ran.done_gpu_s / 3600
            restart = s.classes[work].restart_price * ran.restart_gpu_s / 3600
            flows.transfer_cost += transfer
            flows.restart_cost += restart
            flows.late_gpu_hours += ran.late_gpu_s / 3600
            totals.transfer_cost += transfer
            totals.restart_cost += restart
            totals.realized_cost += transfer + restart
            totals.late_gpu_hours += ran.late_gpu_s / 3600
            totals.done_gpu_hours += (ran.done_gpu_s - ran.undone_gpu_s) / 3600
            totals.restart_gpu_hours += ran.restart_gpu_s / 3600
            totals.undone_gpu_hours += ran.undone_gpu_s / 3600
            totals.job_pauses += ran.pauses
            totals.job_stops += ran.stops
