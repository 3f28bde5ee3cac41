"""A service's requests, drawn a block at a time, and an instance run on them."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from dcenv.model.arrays import Array
from dcenv.model.serving.instance import ARRIVAL, Instance, Served
from dcenv.model.spec import TokenLengths

TABLE_ROWS = 4096
_BLOCK, _LEAST_BLOCK = 4096, 256


@lru_cache(maxsize=256)
def length_table(tokens: TokenLengths) -> Array:
    """Equally likely pairs of tokens in and out."""
    if tokens.sample:
        return np.array(tokens.sample, float)
    scores = ndtri((np.arange(TABLE_ROWS) + 0.5) / TABLE_ROWS)

    def lognormal(mean: float, cv: float) -> Array:
        sizes = np.exp(math.sqrt(math.log1p(cv**2)) * scores)
        return np.rint(mean * sizes / sizes.mean()).clip(1)

    # A stride near the golden section pairs each part of one range with every part of the other.
    outputs = lognormal(tokens.output, tokens.output_cv)[np.arange(TABLE_ROWS) * 2531 % TABLE_ROWS]
    return np.column_stack([lognormal(tokens.input, tokens.input_cv), outputs])


class Traffic(NamedTuple):
    """What reaches one instance."""

    rate: float
    lengths: Array
    """A `length_table`."""
    gap_scv: float = 1.0
    """The squared coefficient of variation of gaps. Above 1, they are hyperexponential."""
    trace: Array | None = None
    """Gaps, prompts and outputs to replay in a loop, as multiples of their means."""

    def draw(self, random: np.random.Generator, position: int, count: int) -> tuple[Array, Array]:
        """Gaps in seconds, and lengths. A trace is read from `position`."""
        if self.trace is not None:
            rows = self.trace[np.arange(position, position + count) % len(self.trace)]
            return rows[:, 0] / self.rate, np.rint(rows[:, 1:] * self.lengths.mean(axis=0)).clip(1)
        gaps = random.standard_exponential(count)
        if self.gap_scv > 1:
            common = (1 + math.sqrt((self.gap_scv - 1) / (self.gap_scv + 1))) / 2
            gaps /= 2 * np.where(random.random(count) < common, common, 1 - common)
        return gaps / self.rate, self.lengths.take(random.integers(len(self.lengths), size=count), axis=0)


def serve_for(
    instance: Instance,
    traffic: Traffic,
    seconds: float,
    random: np.random.Generator,
    record: Callable[[Served], None],
) -> Instance:
    """Pass every request of the next `seconds` to `record`, and return the instance as it is at their end.

    Requests that are unfinished by then are followed to their end, as if the same traffic went on.
    """

    def serve(arrival_s: Array, lengths: Array, until: float) -> None:
        served = instance.serve(arrival_s, lengths, until)
        first, last = np.searchsorted(served.arrival_s, [0, seconds])
        if last > first:
            record(Served._make(column[first:last] for column in served))

    now, position, at_end = 0.0, int(random.integers(2**40)), None
    while at_end is None or (instance.unfinished[:1, ARRIVAL] < seconds).any():
        # A long queue is copied with each block, so blocks grow with it.
        expected = min(traffic.rate * max(seconds - now, 0.0), _BLOCK)
        count = int(expected) + max(_LEAST_BLOCK, len(instance.unfinished))
        gaps, lengths = traffic.draw(random, position, count)
        arrival_s, position, cut = now + np.cumsum(gaps), position + count, 0
        now = arrival_s[-1]
        if at_end is None and now >= seconds:
            cut = int(np.searchsorted(arrival_s, seconds))
            serve(arrival_s[:cut], lengths[:cut], seconds)
            at_end = instance.handed_on(seconds)
        serve(arrival_s[cut:], lengths[cut:], now)
    return at_end
