"""How a site that is called gives way, whatever was decided for it. docs/method/calls.md has the order.

Power is in GPU kW beyond what the same GPUs draw when idle. The last step, which fails a call, is what any
deficit brings about: `run_jobs` stops the jobs that are left, and `balance_power` sheds.
"""

import math
from typing import Any

from dcenv.model import power
from dcenv.model.arrays import Array
from dcenv.sim.compiled import each, kernel, outlined_kernel
from dcenv.sim.jobs.scheduler import BY_PAUSING, make_way
from dcenv.sim.jobs.state import Scheduler
from dcenv.sim.settlement.jobs import cap_jobs
from dcenv.sim.settlement.power import deliverable_kw, fluid_kw, spare_gpu_kw
from dcenv.sim.settlement.state import Decision, Hardware, State, exceeds
from dcenv.sim.settlement.training import find_runnable, narrow_fluid

_pool_kw = kernel(power.pool_kw)
_HALVINGS = 40


@kernel
def _jobs_kw(site: int, scheduler: Scheduler | None) -> float:
    if scheduler is None:
        return 0.0
    return scheduler.sites[site].kw


@outlined_kernel
def _short_kw(
    hardware: Hardware,
    site: int,
    conditions: Array,
    decision: Decision,
    state: State,
    scheduler: Scheduler | None,
) -> float:
    """What a site lacks for its load as it stands; below zero where it has power to spare."""
    flows = state.sites[site]
    training_kw = fluid_kw(hardware.sites[site], flows) + _jobs_kw(site, scheduler)
    return training_kw - spare_gpu_kw(hardware, site, conditions, decision, state) - flows.reserve_gpu_kw


@outlined_kernel
def _cap(
    hardware: Hardware, site: int, depth: float, decision: Decision, state: State, scheduler: Scheduler | None
) -> None:
    """Take each class's cap that part of the way from what was decided to the foot of its curve."""
    flows = state.sites[site]
    flows.fluid_gpus = flows.training_gpu_kw = 0.0
    for work in each(hardware.classes):
        spec, pool = hardware.classes[work], state.training_pools[site, work]
        decided = min(max(decision.power_cap[site, work], spec.power[0]), 1.0)
        pool.power_cap = max(decided - depth * (decided - spec.power[0]), spec.power[0])
        find_runnable(spec, hardware.slot_hours, pool, flows)
    if scheduler is not None:
        cap_jobs(hardware, state, scheduler)


@outlined_kernel
def _cut_training(
    hardware: Hardware,
    site: int,
    conditions: Array,
    decision: Decision,
    state: State,
    scheduler: Scheduler | None,
) -> None:
    """Cap it no deeper than is needed. If no cap is enough, stop fluid work, and then jobs that can pause."""
    _cap(hardware, site, 1.0, decision, state, scheduler)
    short_kw = _short_kw(hardware, site, conditions, decision, state, scheduler)
    if not exceeds(short_kw, 0.0):
        too_little, enough = 0.0, 1.0
        for _ in range(_HALVINGS):
            depth = (too_little + enough) / 2
            _cap(hardware, site, depth, decision, state, scheduler)
            if _short_kw(hardware, site, conditions, decision, state, scheduler) > 0:
                too_little = depth
            else:
                enough = depth
        _cap(hardware, site, enough, decision, state, scheduler)
        return
    drawn_kw = fluid_kw(hardware.sites[site], state.sites[site])
    narrow_fluid(hardware, site, 1 - short_kw / drawn_kw if drawn_kw > short_kw else 0.0, state)
    if scheduler is not None:
        scheduler.sites[site].most_kw = max(0.0, spare_gpu_kw(hardware, site, conditions, decision, state))
        make_way(scheduler, BY_PAUSING)
        scheduler.sites[site].most_kw = math.inf


@kernel
def _room(spec: Any, pool: Any, spare_kw: float) -> float:
    """The requests a second that a pool could still take within the SLO, and that its site has power for."""
    room = max(0.0, pool.instances * spec.capacity - pool.rate) if spare_kw >= 0 else 0.0
    return min(room, spare_kw / spec.kw_per_rate) if room > 0 and spec.kw_per_rate > 0 else room


@outlined_kernel
def _take_in(
    hardware: Hardware,
    site: int,
    service: int,
    rate: float,
    conditions: Array,
    decision: Decision,
    state: State,
    scheduler: Scheduler | None,
) -> float:
    """Spread some of a site's requests over the others' room for them. Returns the rate that fitted."""
    first = state.services[service - 1].pools_end if service > 0 else 0
    whole_room = taken = 0.0
    for turn in range(3):  # find the room, share it out, and fill in where two pools counted the same power
        for index in range(first, state.services[service].pools_end):
            pool = state.pools[index]
            if pool.site == site:
                continue
            spec, flows = hardware.configs[pool.site, service, pool.config], state.sites[pool.site]
            spare_kw = -_short_kw(hardware, int(pool.site), conditions, decision, state, scheduler)
            room = _room(spec, pool, spare_kw - flows.reserve_gpu_kw)
            if turn == 0:
                whole_room += room
            elif room > 0:
                more = min(room * min(1.0, rate / whole_room) if turn == 1 else room, max(0.0, rate - taken))
                flows.inference_gpu_kw += spec.kw_per_rate * more
                pool.rate += more
                taken += more
    return taken


@outlined_kernel
def _move_requests(
    hardware: Hardware,
    site: int,
    conditions: Array,
    decision: Decision,
    state: State,
    scheduler: Scheduler | None,
) -> None:
    """The share of a pool whose requests leave is switched off, and its GPUs are idle."""
    flows = state.sites[site]
    for index in range(state.services[-1].pools_end if len(state.services) else 0):
        pool = state.pools[index]
        if pool.site != site:
            continue
        short_kw = _short_kw(hardware, site, conditions, decision, state, scheduler)
        spec = hardware.configs[site, pool.service, pool.config]
        drawn_kw, gpus = _pool_kw(spec, pool.instances, pool.rate), pool.instances * spec.config_gpus
        saved_kw = drawn_kw - hardware.sites[site].idle_gpu_kw * gpus
        if not exceeds(short_kw, 0.0) or saved_kw <= 0:
            continue
        share = min(1.0, short_kw / saved_kw)
        if pool.rate > 0:
            wanted, service = share * pool.rate, int(pool.service)
            moved = _take_in(hardware, site, service, wanted, conditions, decision, state, scheduler)
            share = share if moved > wanted * (1 - 1e-12) else moved / pool.rate
        flows.inference_gpu_kw -= share * drawn_kw
        flows.instance_gpus -= share * gpus
        pool.instances *= 1 - share
        pool.planned_rate *= 1 - share
        pool.rate *= 1 - share


@outlined_kernel
def answer_calls(
    hardware: Hardware, conditions: Array, decision: Decision, state: State, scheduler: Scheduler | None
) -> None:
    """Bring each site that is called under its `firm_kw` without harm, if that can be done, and count."""
    for site in range(len(state.sites)):
        now, flows = conditions[site], state.sites[site]
        flows.reserve_gpu_kw = flows.giving_way = 0.0
        if now.called and exceeds(_short_kw(hardware, site, conditions, decision, state, scheduler), 0.0):
            flows.giving_way = 1.0
            _cut_training(hardware, site, conditions, decision, state, scheduler)
            short_kw = _short_kw(hardware, site, conditions, decision, state, scheduler)
            most_kw = deliverable_kw(hardware, site, now, hardware.sites[site].max_discharge_kw, flows)
            more_kw = most_kw - deliverable_kw(hardware, site, now, decision.discharge_kw[site], flows)
            flows.reserve_gpu_kw = max(0.0, min(short_kw, more_kw / now.overhead))
    totals = state.totals[0]
    for site in range(len(state.sites)):
        now, flows, fails = conditions[site], state.sites[site], False
        if flows.giving_way:
            _move_requests(hardware, site, conditions, decision, state, scheduler)
            short_kw = _short_kw(hardware, site, conditions, decision, state, scheduler)
            fails = exceeds(now.grid_max_kw + now.overhead * short_kw, now.grid_max_kw)
        # Of the calls that end in a slot, only one can have begun before it.
        totals.calls += now.calls_ending
        totals.calls_failed += now.calls_ending if fails else min(now.calls_ending, flows.call_failed)
        flows.call_failed = now.call_goes_on * (1.0 if fails else flows.call_failed * (now.calls_ending == 0))
