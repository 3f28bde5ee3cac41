"""The day that is likely, for a plan that must be ready for a worse one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dcenv import Array, Fleet
from policies.scheduling.pools import pools_of
from policies.uncertainty.sets import Box, UncertaintySet


class Likely(NamedTuple):
    """What is expected within the sets. Arrays are by series and slot."""

    renewable_kw: Array
    training: Array
    inference: Array
    together: float = 1.0
    """The part of the services' margins that must have power at once. They seldom all need theirs."""
    unseen_margin: Array | None = None
    """By class and slot, the GPU-hours that work needs beyond its set if it runs as it arrives."""


class Use(NamedTuple):
    """Parts of the power that some GPUs would draw if all of their work came."""

    likely: Array
    ready: Array
    """What must fit within a site's supply, and counts towards its peak."""


FULL_USE = Use(np.ones(1), np.ones(1))


def inference_use(fleet: Fleet, likely: Likely, high: Array) -> Use:
    """By slot, for the day's mix of services. An instance draws its idle power in any case."""
    pools = pools_of(fleet)
    full_kw, busy_kw = pools.least_kw.max(axis=0), (pools.frugal * pools.busy_kw).sum(axis=2).max(axis=0)
    unused = busy_kw @ np.maximum(high - likely.inference, 0) / np.maximum(full_kw @ high, 1e-12)
    return Use(1 - unused, 1 - (1 - likely.together) * unused)


def training_use(sets: Sequence[UncertaintySet], likely: Likely, high: Array) -> Use:
    """By class and slot. The margin of any set but a box belongs to its whole day."""
    by_slot = np.array([isinstance(one, Box) for one in sets], bool)[:, None]
    work, most = (np.where(by_slot, one, one.sum(axis=1, keepdims=True)) for one in (likely.training, high))
    return Use(np.divide(work, most, out=np.ones_like(most), where=most > work), np.ones_like(most))
