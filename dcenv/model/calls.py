"""Calls: the times at which the grid holds a site to its `firm_kw`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dcenv.model.arrays import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Calls:
    """Each array has an entry for each call. Times are in seconds since 1970, UTC."""

    site: Array  # a position in `fleet.sites`
    start_s: Array
    end_s: Array
    told_s: Array  # when its notice is given

    @classmethod
    def listed(cls, site: ArrayLike, start_s: ArrayLike, end_s: ArrayLike, notice_s: ArrayLike) -> "Calls":
        """From columns in any order. They are kept by site and start."""
        sites, starts, ends, notices = np.broadcast_arrays(site, start_s, end_s, notice_s)
        calls = cls(
            site=sites.astype(np.int64),
            start_s=starts.astype(float),
            end_s=ends.astype(float),
            told_s=(starts - notices).astype(float),
        )
        return calls[np.lexsort((calls.told_s, calls.end_s, calls.start_s, calls.site))]

    def __len__(self) -> int:
        return len(self.site)

    def __getitem__(self, which: Any) -> "Calls":
        return Calls(**{name: np.array(values[which], ndmin=1) for name, values in vars(self).items()})

    def told_by(self, time_s: float) -> "Calls":
        return self[self.told_s <= time_s]

    def after(self, time_s: float) -> "Calls":
        """Those that are not over by then."""
        return self[self.end_s > time_s]

    def merged(self) -> "Calls":
        """With those that overlap or touch at a site as one. Do this last, or it gives later ones away."""
        reached_s = self.end_s.copy()
        for site in np.unique(self.site):
            reached_s[self.site == site] = np.maximum.accumulate(self.end_s[self.site == site])
        begins = np.ones(len(self), bool)
        begins[1:] = (self.site[1:] != self.site[:-1]) | (self.start_s[1:] > reached_s[:-1])
        first = np.flatnonzero(begins)
        return Calls(
            site=self.site[first],
            start_s=self.start_s[first],
            end_s=np.maximum.reduceat(self.end_s, first),
            told_s=np.minimum.reduceat(self.told_s, first),
        )

    def slots(self, first_s: float, slot_s: float) -> tuple[Array, Array]:
        """The first slot that each overlaps, and the one after its last, counted from `first_s`."""
        first, stop = (self.start_s - first_s) // slot_s, -((first_s - self.end_s) // slot_s)
        return first.astype(np.int64), stop.astype(np.int64)

    def struck(self, sites: int, first_s: float, slot_s: float, slots: int) -> Array:
        """By site and slot, whether a call overlaps it."""
        changes = np.zeros((sites, slots + 1), np.int64)
        for at, step in zip(self.slots(first_s, slot_s), (1, -1), strict=True):
            np.add.at(changes, (self.site, at.clip(0, slots)), step)
        return changes.cumsum(axis=1)[:, :slots] > 0
