"""Inference in one slot: where requests go, the power that they need, and what becomes of them."""

import math
from typing import Any

from dcenv.model import power
from dcenv.model.arrays import Array
from dcenv.sim.compiled import each, kernel
from dcenv.sim.settlement.mm1 import NO_TIMEOUTS, slot_queue
from dcenv.sim.settlement.state import Decision, Hardware, State, exceeds

_NO_RATE = 1e-9
_pool_kw = kernel(power.pool_kw)


@kernel
def route_requests(
    hardware: Hardware, conditions: Array, demand: Array, decision: Decision, state: State
) -> None:
    """List the running pools, and split each service's requests among them by their planned rates."""
    configs, sites, pools, totals = hardware.configs, state.sites, state.pools, state.totals[0]
    seconds = 3600 * hardware.slot_hours
    for site in each(sites):
        sites[site].inference_gpu_kw = sites[site].planned_inference_gpu_kw = 0.0
        sites[site].instance_gpus = sites[site].planned_instance_gpus = 0.0
    end, starts, start_cost = 0, 0.0, 0.0
    for service in each(demand):
        start, planned, capacity = end, 0.0, 0.0
        places = hardware.places[service]
        for place in each(places):
            site, config = places[place].site, places[place].config
            instances = decision.instances[site, service, config]
            started = max(0.0, instances - state.running[site, service, config])
            state.running[site, service, config] = instances
            if instances <= 0:
                continue
            spec, rate = configs[site, service, config], decision.rate[site, service, config]
            starts += started
            if spec.start_price > 0:
                start_cost += started * spec.start_price
                sites[site].start_cost += started * spec.start_price
            sites[site].planned_inference_gpu_kw += _pool_kw(spec, instances, rate)
            surviving = conditions[site].gpus_up
            sites[site].planned_instance_gpus += instances * spec.config_gpus
            sites[site].instance_gpus += instances * spec.config_gpus * surviving
            if surviving > 0:
                pool = pools[end]
                pool.site, pool.service, pool.config = site, service, config
                pool.instances, pool.planned_rate = instances * surviving, rate * surviving
                planned += pool.planned_rate
                capacity += pool.instances * spec.capacity
                end += 1

        # Instances that the plan gives no rate still take the traffic, or they would count without working.
        by_plan = planned > _NO_RATE
        whole = planned if by_plan else capacity
        arriving = demand[service]
        scale = arriving / whole if whole > 0 else 0.0
        violated = whole <= 0 and exceeds(arriving, 0.0)
        state.services[service].unrouted_rate = arriving if whole <= 0 else 0.0
        if whole <= 0:
            totals.refused_requests += arriving * seconds
        for index in range(start, end):
            pool = pools[index]
            spec = configs[pool.site, service, pool.config]
            routed = scale * (pool.planned_rate if by_plan else pool.instances * spec.capacity)
            pool.rate = routed * conditions[pool.site].local_demand
            arriving += pool.rate - routed
            # A rate counts only as far as each pool's instances can carry their part of it.
            violated |= exceeds(pool.rate, pool.instances * spec.capacity)
            sites[pool.site].inference_gpu_kw += _pool_kw(spec, pool.instances, pool.rate)

        state.services[service].rate, state.services[service].pools_end = arriving, end
        totals.requests += arriving * seconds
        if violated or (not hardware.intraday and exceeds(arriving, planned)):
            state.services[service].violated += 1
    totals.instance_starts += starts
    totals.start_cost += start_cost
    totals.realized_cost += start_cost


@kernel
def _misrouted_rate(pool: Any, config: Any) -> float:
    """What a pool fails to serve, whatever room the others have.

    That is what the plan itself sends past the pool's capacity, or what is past its service rate.
    """
    if config.capacity <= 0:
        return pool.rate
    past_capacity = min(pool.rate, pool.planned_rate) - pool.instances * config.capacity
    return max(0.0, past_capacity, pool.rate - pool.instances * config.service_rate)


@kernel
def _behind_queue(
    pool: Any, config: Any, backlog: Any, slot: int, seconds: float
) -> tuple[float, float, float]:
    """The shares of requests that miss and time out, and the served ones' TTFT for each arrival.

    The pool may be behind from the last slot, or fall behind in this one. New instances start empty.
    """
    rate = pool.rate / pool.instances
    on_time, dropped, waited, left_s = slot_queue(rate, config, seconds, 0.0)
    behind = pool.instances
    if backlog.slot == slot and backlog.seconds > 0:
        share = min(1.0, backlog.instances / pool.instances)
        carried = slot_queue(rate, config, seconds, backlog.seconds)
        on_time += share * (carried[0] - on_time)
        dropped += share * (carried[1] - dropped)
        waited += share * (carried[2] - waited)
        if left_s > 0:
            left_s += share * (carried[3] - left_s)
        else:
            left_s, behind = carried[3], share * pool.instances
    if left_s > 0:
        backlog.seconds, backlog.instances, backlog.slot = left_s, behind, slot + 1
    return 1 - on_time, dropped, waited + (1 - dropped) * (1 / config.service_rate + config.prefill_s)


@kernel
def serve_requests(hardware: Hardware, slot: int, state: State) -> None:
    """Charge for requests beyond the capacity that has power, and queue the rest in closed form."""
    totals, seconds = state.totals[0], 3600 * hardware.slot_hours
    shed = queued = missed = timed_out = ttft_s = 0.0
    start = 0
    for service in each(state.services):
        stream = state.services[service]
        was_behind, stream.behind = stream.behind, 0
        capacity = lost = 0.0
        for index in range(start, stream.pools_end):
            pool = state.pools[index]
            config = hardware.configs[pool.site, service, pool.config]
            powered = state.sites[pool.site].inference_powered
            rate = powered * pool.rate
            capacity += powered * pool.instances * config.capacity
            lost += powered * _misrouted_rate(pool, config) + (pool.rate - rate)
            shed += pool.rate - rate
            pool.textbook_rate = 0.0
            if rate <= 0:
                continue
            queued += rate
            spare = config.service_rate - pool.rate / pool.instances
            if spare * config.timeout_s > NO_TIMEOUTS and not was_behind:  # the textbook queue
                pool.textbook_rate, pool.log_miss_share = rate, -spare * config.slack_s
                ttft_s += rate * (1 / spare + config.prefill_s)
            else:
                backlog = state.backlogs[pool.site, service, pool.config]
                per_request = _behind_queue(pool, config, backlog, slot, seconds)
                pool.missed_rate = rate * per_request[0]
                missed += pool.missed_rate
                timed_out += rate * per_request[1]
                ttft_s += rate * per_request[2]
                stream.behind |= backlog.slot > slot
        start = stream.pools_end
        excess = max(stream.rate - capacity, lost)
        if exceeds(stream.rate, stream.rate - excess):
            totals.excess_requests += excess * seconds
    for index in range(start):  # a call to exp in the loop above would spill its registers for every pool
        pool = state.pools[index]
        if pool.textbook_rate > 0:
            missed += pool.textbook_rate * math.exp(pool.log_miss_share)
    totals.refused_requests += shed * seconds
    totals.queued_requests += queued * seconds
    totals.missed_requests += missed * seconds
    totals.timed_out_requests += timed_out * seconds
    totals.ttft_seconds += ttft_s * seconds
