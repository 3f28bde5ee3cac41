"""Fluid training in one slot: work is sent to sites, queues for their GPUs, and expires at its deadline."""

from typing import Any

from dcenv.model.arrays import Array
from dcenv.model.hard_limits import SHARE_TOLERANCE
from dcenv.sim.compiled import each, kernel, outlined_kernel
from dcenv.sim.settlement.state import Decision, Hardware, State, exceeds


@kernel
def speed_at(spec: Any, power_cap: float) -> float:
    """The share of its full speed that a class keeps under a cap within its curve."""
    if power_cap >= 1:
        return 1.0
    above = 1
    while spec.power[above] < power_cap:
        above += 1
    part = (power_cap - spec.power[above - 1]) / (spec.power[above] - spec.power[above - 1])
    return spec.speed[above - 1] + part * (spec.speed[above] - spec.speed[above - 1])


@kernel
def find_runnable(spec: Any, hours: float, pool: Any, flows: Any) -> float:
    """Add to a site's load as much of a queue as its GPUs could run. Returns the most that they could."""
    speed = speed_at(spec, pool.power_cap)
    most = pool.room_gpu_hours * speed
    pool.runnable_gpu_hours = most if exceeds(pool.queued_gpu_hours, most) else pool.queued_gpu_hours
    pool.busy_gpus = pool.runnable_gpu_hours / (speed * hours)
    flows.fluid_gpus += pool.busy_gpus
    flows.training_gpu_kw += spec.training_kw * pool.power_cap * pool.runnable_gpu_hours / (speed * hours)
    return most


@outlined_kernel
def narrow_fluid(hardware: Hardware, site: int, part: float, state: State) -> None:
    """Leave a site's fluid work a part of the GPUs that it would use."""
    flows = state.sites[site]
    flows.fluid_gpus = flows.training_gpu_kw = 0.0
    for work in each(hardware.classes):
        pool = state.training_pools[site, work]
        pool.room_gpu_hours = part * pool.busy_gpus * hardware.slot_hours
        find_runnable(hardware.classes[work], hardware.slot_hours, pool, flows)


@kernel
def release_training(
    hardware: Hardware, slot: int, conditions: Array, arrivals: Array, decision: Decision, state: State
) -> None:
    """Send work to the sites' queues, and find how much of each queue its GPUs could run."""
    sites, totals, release = state.sites, state.totals[0], decision.release
    now = hardware.past + slot
    for site in each(sites):
        sites[site].training_gpu_kw = sites[site].planned_training_gpu_kw = 0.0
        sites[site].fluid_gpus = sites[site].planned_training_gpus = 0.0
    for work in each(hardware.classes):
        spec, gpu_hours = hardware.classes[work], arrivals[work, now]
        for site in each(sites):
            state.training_pools[site, work].sent_gpu_hours = 0.0
        for delay in range(min(spec.max_delay, now) + 1):
            asked = 0.0
            for site in each(sites):
                asked += release[site, work, delay]
            if asked <= 0:
                continue
            left = state.unreleased[work, now - delay]
            state.unreleased[work, now - delay] = max(0.0, left - asked)
            arrived = arrivals[work, now - delay] * (left / asked if asked > left else 1.0)
            for site in each(sites):
                share = arrived * release[site, work, delay]
                sent = share * conditions[site].local_demand
                gpu_hours += sent - share
                state.jobs[site, work, delay] += sent
                state.training_pools[site, work].sent_gpu_hours += sent
        totals.gpu_hours += gpu_hours

        for site in each(sites):
            pool = state.training_pools[site, work]
            room = decision.gpus[site, work] * conditions[site].gpus_up * hardware.slot_hours
            pool.given_gpu_hours += pool.sent_gpu_hours
            pool.queued_gpu_hours += pool.sent_gpu_hours
            pool.room_gpu_hours = room
            pool.power_cap = min(max(decision.power_cap[site, work], spec.power[0]), 1.0)
            most = find_runnable(spec, hardware.slot_hours, pool, sites[site])
            pool.violated += exceeds(pool.sent_gpu_hours, most)
            sites[site].planned_training_gpus += decision.gpus[site, work]
            sites[site].planned_training_gpu_kw += (
                spec.training_kw * pool.power_cap * decision.gpus[site, work]
            )


@kernel
def run_training(hardware: Hardware, slot: int, site: int, state: State) -> None:
    """Run a site's queues on the GPUs that have power, earliest deadline first. What is then due is late."""
    totals = state.totals[0]
    for work in each(hardware.classes):
        pool, max_delay = state.training_pools[site, work], hardware.classes[work].max_delay
        if pool.queued_gpu_hours <= 0:
            continue
        room = pool.runnable_gpu_hours * state.sites[site].training_powered
        pool.busy_gpus *= state.sites[site].training_powered
        totals.done_gpu_hours += room
        totals.transfer_cost += hardware.transfer_price[site, work] * room
        state.sites[site].transfer_cost += hardware.transfer_price[site, work] * room
        totals.realized_cost += hardware.transfer_price[site, work] * room
        cleared = room >= pool.queued_gpu_hours
        pool.queued_gpu_hours = 0.0
        for age in range(max_delay, -1, -1):
            waiting = state.jobs[site, work, age]
            state.jobs[site, work, age] = 0.0
            if cleared:
                continue
            run = min(room, waiting)
            room -= run
            if age == max_delay or slot == hardware.closing_slot:
                totals.late_gpu_hours += waiting - run
                state.sites[site].late_gpu_hours += waiting - run
            else:
                state.jobs[site, work, age + 1] = waiting - run
                pool.queued_gpu_hours += waiting - run


@kernel
def expire_unreleased(hardware: Hardware, slot: int, arrivals: Array, state: State) -> None:
    """Work that is due in this slot and was never sent to a site is late."""
    for work in each(hardware.classes):
        oldest = hardware.past + slot - hardware.classes[work].max_delay
        newest = hardware.past + slot if slot == hardware.closing_slot else oldest
        for arrival in range(max(oldest, 0), newest + 1):
            share = state.unreleased[work, arrival]
            state.unreleased[work, arrival] = 0.0
            if exceeds(arrivals[work, arrival], (1 - share) * arrivals[work, arrival]):
                state.totals[0].late_gpu_hours += share * arrivals[work, arrival]
                state.totals[0].unsent_gpu_hours += share * arrivals[work, arrival]
                if share > SHARE_TOLERANCE:
                    state.abandoned[work] += 1.0
