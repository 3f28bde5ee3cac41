"""Covers an ellipsoid around training work with a small linear program, for days of many slots.

The timetable is stated for *blocks* of slots. A *window* is a run of earlier blocks, of which a block takes
the same share. What a window needs in each slot is known beforehand, and what a slot needs is at most the sum
over its windows. So the cover is safe, and a little dearer than the best.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dcenv import Array
from policies.scheduling.program import Program, Solution, everywhere
from policies.uncertainty.sets import Ellipsoid

_LEAST_LAGS = 2
"""Blocks are an hour long, or shorter so that work can wait for so many."""
_MOST_BANDS = 5
"""Windows begin and end where the lags divide into so many parts."""


class Windows:
    """`variables` are by block and window. `delay` is the most slots that work may wait."""

    def __init__(self, program: Program, region: Ellipsoid, delay: int, need: Array) -> None:
        self._program, self._center = program, region.center
        self._axes = np.diag(region.axes) if region.axes.ndim == 1 else region.axes
        slots = len(need)
        longest = max(1, min(slots // 24, delay // _LEAST_LAGS))
        self._size = size = max(size for size in range(1, longest + 1) if slots % size == 0)
        self._spreads = _spreads(size, min(delay, slots - 1))
        lags = np.arange(len(self._spreads))
        # With a window of no lag alone, work can run as it arrives, as the day's last must.
        edges = np.union1d(np.linspace(0, len(lags), _MOST_BANDS + 1).round().astype(int), 1)
        least, beyond = (edges[side, None] for side in np.triu_indices(len(edges), 1))
        self._holds = 1.0 * ((lags >= least) & (lags < beyond))  # window, lag
        self._source = np.arange(slots // size)[:, None] - lags  # block, lag
        self.variables = program.variables(self._source[:, least[:, 0]] >= 0)
        self.by_slot = self.variables.repeat(size, axis=0)
        errors = self._by_lag(self._axes)
        variance = np.einsum(
            "wk,tkl,wl->tw", self._holds, errors @ errors.swapaxes(1, 2), self._holds, optimize=True
        )
        rows = program.equations(everywhere(slots))
        program.add(rows, need)
        needs = self.total(self._center) + np.sqrt(np.maximum(variance, 0))
        program.add(rows[:, None], self.by_slot, -np.maximum(needs, 0))

    def _by_lag(self, values: Array) -> Array:
        """Of values by arrival and any other axis, what each slot gets from all of the block at each lag."""
        slots, delays = len(values), self._spreads.shape[2]
        earlier = sliding_window_view(np.pad(values, ((delays - 1, 0), (0, 0))), delays, axis=0)[..., ::-1]
        return self._spreads.swapaxes(0, 1)[np.arange(slots) % self._size] @ earlier.swapaxes(1, 2)

    def total(self, amounts: Array) -> Array:
        """Of amounts by arrival, what each slot gets from each window."""
        return self._by_lag(amounts[:, None])[..., 0] @ self._holds.T

    def allocate(self, may_wait: Array) -> Array:
        """Each block's shares sum to 1. Returns, by arrival, the variables for what is put off."""
        program = self._program
        rows, put_off = (
            program.equations(everywhere(len(self._source)), 1),
            program.variables(may_wait[:: self._size]),
        )
        program.add(rows, put_off)
        program.add(
            rows[self._source][:, None], self.variables[..., None], self._holds * (self._source >= 0)[:, None]
        )
        return put_off.repeat(self._size)

    def shares(self, solution: Solution) -> Array:
        """By slot and delay."""
        by_lag = solution[self.variables] @ self._holds * (self._source >= 0)
        return np.tensordot(by_lag, self._spreads, 1).reshape(len(self._center), -1)

    def least_need(self, share: Array) -> Array:
        slot, delay = np.nonzero(share)
        routed = np.zeros((len(share), len(share)))
        routed[slot, slot - delay] = share[slot, delay]
        return np.maximum(routed @ self._center + np.linalg.norm(routed @ self._axes, axis=1), 0)


def _spreads(size: int, longest: int) -> Array:
    """By lag, place in the block and delay: the shares with which a block runs all of an earlier one's work.

    They are even, unless some work would then run before it arrives or after it is due. Then each slot takes
    the one at its own place.
    """
    lag, place, delay = np.ogrid[: longest // size + 1, :size, : longest + 1]
    source = lag * size + place - delay  # the arrival's place in its block
    even = (lag * size >= size - 1) & ((lag + 1) * size - 1 <= longest)
    return np.where(even, ((source >= 0) & (source < size)) / size, source == place)
