"""Closed forms for an M/M/1 queue whose requests give up after a timeout."""

import math
from typing import Any

from dcenv.sim.compiled import outlined_kernel

NO_TIMEOUTS = 30
"""Where (service rate − arrival rate) × timeout is above this, fewer than 1 request in 10¹³ times out."""


@outlined_kernel
def steady_queue(rate: float, config: Any) -> tuple[float, float, float]:
    """In the steady state: the share within the SLO, the share dropped, and a served request's mean wait.

    Below the timeout, the wait has an atom at 0 and a density in proportion to rate·exp(−spare·wait).
    That holds in overload too, where `spare` is negative.
    """
    service_rate, slack, timeout = config.service_rate, config.slack_s, config.timeout_s
    spare = service_rate - rate
    if abs(spare * timeout) < 1e-4:  # the formulas are 0/0 at full load
        spare = 1e-4 / timeout
        rate = service_rate - spare
    # Every mass is scaled by exp(shift), so that none overflows in deep overload.
    shift = min(spare * timeout, 0.0)
    idle = math.exp(shift)
    at_timeout = math.exp(shift - spare * timeout)
    served = idle + rate * (idle - at_timeout) / spare
    dropped = rate / service_rate * at_timeout
    on_time = service_rate * (idle - math.exp(shift - spare * slack)) / spare
    waited = rate * (idle - at_timeout * (1 + spare * timeout)) / spare**2
    return on_time / (served + dropped), dropped / (served + dropped), waited / served


@outlined_kernel
def slot_queue(
    rate: float, config: Any, seconds: float, backlog_s: float
) -> tuple[float, float, float, float]:
    """One instance over a slot that it starts `backlog_s` behind.

    Returns, for each request that arrives, the share within the SLO, the share dropped and the seconds that
    served requests wait; then the backlog that it hands on. An overload builds up and drains as a fluid.
    """
    on_time, dropped, wait = steady_queue(rate, config)
    overloaded = rate >= config.service_rate
    if not overloaded and backlog_s <= wait:
        return on_time, dropped, (1 - dropped) * wait, 0.0
    # Near full load the queue moves by chance: this is a random walk's pace over half the timeout.
    speed = max(abs(rate / config.service_rate - 1), 2.5 / (config.service_rate * config.timeout_s))
    moving = min(1.0, abs(wait - backlog_s) / (speed * seconds))
    reached = backlog_s + math.copysign(speed * seconds * moving, wait - backlog_s)
    span = max(abs(reached - backlog_s), 1e-12)
    within_slack = min(1.0, max(0.0, config.slack_s - min(backlog_s, reached)) / span)
    steady = 1 - moving
    return (
        moving * within_slack + steady * on_time,
        steady * dropped,
        moving * (backlog_s + reached) / 2 + steady * (1 - dropped) * wait,
        reached if overloaded or steady == 0 else 0.0,
    )
