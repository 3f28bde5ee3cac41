"""Single requests through single-server queues, by Lindley's recursion.

Random numbers are a hash of (stream, position). So any instance's requests can be drawn without drawing the
others', two plans meet the same luck, and a block of draws is a loop that the compiler turns into SIMD.
"""

import math
from typing import Any

import numpy as np

from dcenv.model.arrays import Array
from dcenv.sim.compiled import each, kernel, outlined_kernel
from dcenv.sim.settlement.state import record

BLOCK = 256
_STEP = np.uint64(0x9E3779B97F4A7C15)
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LN2 = math.log(2)

Queue = tuple[float, float, float, float]
Tally = tuple[int, int, int, float]
Draws = tuple[Array, Array]

SAMPLED_POOL = record(
    "rate service_rate slack_s timeout_s arrival_scv service_scv prefill_share in_system_s",
    "interval instances start end before earlier_start earlier_end arrived slow timed_out",
)
"""One slot of a pool, which `interval` names. Its `rate` is that of one of its `instances`.

The sampled ones' backlogs lie from `start` to `end`. The `earlier` ones are of those that ran `before`.
"""


@kernel
def _hash(stream: np.uint64, position: int) -> np.uint64:
    """The SplitMix64 generator's output at a position."""
    bits = stream + np.uint64(position + 1) * _STEP
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def _uniforms(stream: np.uint64, position: int) -> tuple[float, float]:
    """Two draws strictly between 0 and 1, from the halves of one hash."""
    bits = _hash(stream, position)
    high, low = np.int32(bits >> np.uint64(32)), np.int32(bits & np.uint64(0xFFFFFFFF))
    return (float(high) + 0.5) * 2.0**-32 + 0.5, (float(low) + 0.5) * 2.0**-32 + 0.5


@kernel
def minus_log(value: float) -> float:
    """−ln(value) to within 1e-9. Unlike the C library's, it vectorizes, and has the same bits everywhere."""
    bits = np.float64(value).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    near_one = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (near_one - 1) / (near_one + 1)
    square = ratio * ratio
    series = 2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7 + square * (2 / 9))))
    return -(float(np.int32(exponent)) * _LN2 + ratio * series)


@kernel
def _draw(stream: np.uint64, start: int, gaps: Array, sizes: Array) -> None:
    """As one loop, each turn would be too long for the processor to overlap with the next."""
    for index in range(len(gaps)):
        gaps[index], sizes[index] = _uniforms(stream, start + index)
    for draws in (gaps, sizes):
        for index in range(len(draws)):
            draws[index] = minus_log(draws[index])


@kernel
def _reshape(draws: Array, scv: float, stream: np.uint64, start: int) -> None:
    """Give exponential draws another squared coefficient of variation, and keep their mean of 1.

    Below 1 they become a constant plus an exponential; above, a hyperexponential with balanced means.
    """
    if scv < 1:
        spread = math.sqrt(scv)
        for index in range(len(draws)):
            draws[index] = 1 - spread + spread * draws[index]
    elif scv > 1:
        common = (1 + math.sqrt((scv - 1) / (scv + 1))) / 2
        for index in range(len(draws)):
            chance = common if _uniforms(stream, start + index)[0] < common else 1 - common
            draws[index] /= 2 * chance


@kernel
def _replay(trace: Array, start: int, prefill_share: float, gaps: Array, sizes: Array) -> None:
    row = start % len(trace)
    for index in range(len(gaps)):
        gaps[index] = trace[row, 0]
        sizes[index] = prefill_share * trace[row, 1] + (1 - prefill_share) * trace[row, 2]
        row = row + 1 if row + 1 < len(trace) else 0


@outlined_kernel
def _serve(
    gaps: Array, sizes: Array, queue: Queue, seconds: float, clock: float, free_at: float, tally: Tally
) -> tuple[float, float, Tally]:
    """A block of one instance's requests. Inlined, it would lose its registers to the draws' constants."""
    rate, service_rate, slack_s, timeout_s = queue
    mean_gap_s, mean_service_s = 1 / rate, 1 / service_rate
    arrived, slow, timed_out, in_system_s = tally
    for index in each(gaps):
        clock += gaps[index] * mean_gap_s
        if clock >= seconds:
            break
        arrived += 1
        if free_at - clock > timeout_s:
            timed_out += 1
            continue
        free_at = (free_at if free_at > clock else clock) + sizes[index] * mean_service_s
        slow += free_at - clock > slack_s
        in_system_s += free_at - clock
    return clock, free_at, (arrived, slow, timed_out, in_system_s)


@kernel
def _run_pool(
    pool: Any, backlog_s: Array, seed: int, seconds: float, trace: Array, gaps: Array, sizes: Array
) -> None:
    """Run a pool's sampled instances from their backlogs, which it updates."""
    zero = np.int64(0)  # for a literal, Numba would compile each callee once more
    queue, tally = (pool.rate, pool.service_rate, pool.slack_s, pool.timeout_s), (zero, zero, zero, 0.0)
    for instance in range(len(backlog_s)):
        stream = _hash(_hash(np.uint64(seed), pool.interval), instance)
        clock, free_at, drawn = 0.0, backlog_s[instance], zero
        while clock < seconds:
            if len(trace):
                _replay(trace, np.int64(stream >> np.uint64(2)) + drawn, pool.prefill_share, gaps, sizes)
            else:
                _draw(stream, drawn, gaps, sizes)
                _reshape(gaps, pool.arrival_scv, _hash(~stream, zero), drawn)
                _reshape(sizes, pool.service_scv, _hash(~stream, zero + 1), drawn)
            drawn += BLOCK
            clock, free_at, tally = _serve(gaps, sizes, queue, seconds, clock, free_at, tally)
        backlog_s[instance] = max(0.0, free_at - seconds)
    pool.arrived, pool.slow, pool.timed_out, pool.in_system_s = tally


@outlined_kernel
def carry_over(earlier_s: Array, before: int, now: int, backlog_s: Array, seed: int, interval: int) -> None:
    """Fill in the backlogs of a sample of `now` instances, from a sample of the `before` that ran last.

    The sample is spread evenly over the pool from a random offset, so new, empty instances get their due.
    """
    offset = _uniforms(_hash(~np.uint64(seed), interval), np.int64(0))[0]
    for index in range(len(backlog_s)):
        instance = int((index + offset) * now / len(backlog_s))
        backlog_s[index] = earlier_s[instance * len(earlier_s) // before] if instance < before else 0.0


@outlined_kernel
def run_pools(
    pools: Array, earlier_s: Array, backlog_s: Array, seed: int, seconds: float, trace: Array, draws: Draws
) -> None:
    """Run `SAMPLED_POOL` records for `seconds`, and fill in their tallies and `backlog_s`.

    A `trace` with any rows is replayed in place of random draws. `draws` is room for two `BLOCK`s.
    """
    for position in range(len(pools)):
        pool = pools[position]
        own_s, last_s = backlog_s[pool.start : pool.end], earlier_s[pool.earlier_start : pool.earlier_end]
        if len(last_s) and pool.before != pool.instances:
            carry_over(last_s, pool.before, pool.instances, own_s, seed, pool.interval)
        elif len(last_s):  # the day before may have sampled another share
            for index in range(len(own_s)):
                own_s[index] = last_s[index % len(last_s)]
        _run_pool(pool, own_s, seed, seconds, trace, draws[0], draws[1])
