"""What a plan must cover for one series over a day. Each vector has an entry a slot."""

from dataclasses import dataclass

import numpy as np

from dcenv import Array


@dataclass(frozen=True, eq=False)
class Box:
    """Every day that lies between `low` and `high` in each slot."""

    low: Array
    high: Array
    center: Array | None = None
    """What is expected, if not the middle. It matters only where the fleet cannot cover the box."""


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """Every `center + axes @ u` with ‖u‖₂ ≤ 1. A one-dimensional `axes` stands for a diagonal matrix."""

    center: Array
    axes: Array

    @property
    def reach(self) -> Array:
        """How far the set extends from its center in each slot."""
        return np.abs(self.axes) if self.axes.ndim == 1 else np.linalg.norm(self.axes, axis=1)

    @property
    def low(self) -> Array:
        return self.center - self.reach

    @property
    def high(self) -> Array:
        return self.center + self.reach


class RoughEllipsoid(Ellipsoid):
    """Around training work, it is covered by a timetable that is nearly the best, and far quicker to find."""


@dataclass(frozen=True, eq=False)
class _SampleDays:
    days: Array  # sample, slot

    @property
    def low(self) -> Array:
        return self.days.min(axis=0)

    @property
    def high(self) -> Array:
        return self.days.max(axis=0)


class Samples(_SampleDays):
    """Each of some whole days, and nothing in between is assumed: `days` is by sample and slot."""


@dataclass(frozen=True, eq=False)
class WassersteinBall(_SampleDays):
    """Every distribution within `radius` of the sample `days`, in the type-1 distance under the ∞-norm.

    A plan covers it when the worst-case CVaR, at level `epsilon`, of the day's largest violation is at most
    zero. That has no fixed extent, so `low` and `high` are only the samples' range.
    """

    radius: float
    epsilon: float


UncertaintySet = Box | Ellipsoid | Samples | WassersteinBall


def expected(region: UncertaintySet) -> Array:
    """The middle of a set."""
    if isinstance(region, Box):
        middle = (region.low + region.high) / 2 if region.center is None else region.center
        return np.minimum(middle, region.high)
    return region.center if isinstance(region, Ellipsoid) else region.days.mean(axis=0)
