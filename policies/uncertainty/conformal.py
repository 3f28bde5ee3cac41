"""Conformal calibration: split, as in the paper's Algorithms 1 and 2, and online.

Arrays are by day, series and slot. A series marked `joint` is covered over its whole day, and any other
slot by slot; either way a score is returned for each slot, so that all series share one array.
"""

import math
from functools import lru_cache

import numpy as np

from dcenv import Array, SetupError, as_written, calibration_days_needed

# A series that never varied has no deviation to divide by.
MIN_DEVIATION = 1e-9
_BURSTY = 2.0
"""A series is bursty if a bad day's worst error is over this many times its mean."""
LEAST_OFFSET = -0.25
"""A constraint that cannot miss, like solar power at night, would otherwise bank credit without end."""
_SHARED_STEP = 0.5
"""Drift strikes all groups of days at once, so each day also moves a common offset by this part of a step."""


@lru_cache
def rank(days: int, epsilon: float) -> int:
    """⌈(N + 1)(1 − ε)⌉, counted from 1."""
    return math.ceil((days + 1) * (1 - as_written(epsilon)))


def threshold(scores: Array, epsilon: float) -> Array:
    """The score, along the first axis, that a new day stays within with probability 1 − ε or more."""
    if len(scores) < (need := calibration_days_needed(epsilon)):
        raise SetupError(f"ε = {epsilon:g} needs {need} calibration days, and there are {len(scores)}.")
    return np.sort(scores, axis=0)[max(1, rank(len(scores), epsilon)) - 1]


def box_scores(low: Array, high: Array, observed: Array, joint: Array) -> Array:
    """Algorithm 1: how far a day strays outside its interval, and 0 if it stays inside."""
    return largest(np.maximum(low - observed, observed - high), joint)


def largest(excess: Array, joint: Array) -> Array:
    """The excess, or the day's largest for a joint series, and at least 0."""
    return np.maximum(np.where(joint[:, None], excess.max(axis=-1, keepdims=True), excess), 0)


def ellipsoid_scores(mean: Array, deviation: Array, observed: Array, joint: Array) -> Array:
    """Algorithm 2: the sum of squared errors, each in its own standard deviations."""
    squares = ((observed - mean) / np.maximum(deviation, MIN_DEVIATION)) ** 2
    return np.where(joint[:, None], squares.sum(axis=-1, keepdims=True), squares)


def semi_axes(deviation: Array, squared_radius: Array) -> Array:
    """The ellipsoid of the days whose score is at most `squared_radius`."""
    return np.maximum(deviation, MIN_DEVIATION) * np.sqrt(squared_radius)


def most_margin(worst_errors: Array, mean: Array, epsilon: float) -> Array:
    """By series, the conformal quantile of each day's worst error as it was, or infinity if not bursty.

    Errors are scored against the size of recent ones. A burst after a quiet time then gets a huge score, and
    that score would ask for a huge margin once the series is busy.
    """
    margin = threshold(worst_errors, epsilon)
    return np.where(margin > _BURSTY * mean, margin, np.inf)


class Margin:
    """A quantile of recent scores, plus an offset that misses push up, for each of an array of constraints.

    Each day adds `step × (miss - ε)` or more to its group's offset, which starts at 0. So over any T days of
    a group, whatever the data, misses ≤ εT + (the offset's rise) / step. And the offset stops rising once
    it covers every day.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        epsilon: float,
        step: float,
        window: int,
        groups: int = 1,
        *,
        least: float = LEAST_OFFSET,
    ) -> None:
        self._epsilon, self._step, self._least = epsilon, step, least
        self.window = max(window, calibration_days_needed(epsilon))
        self._scores = np.zeros((0, *shape))
        self._own, self._shared = np.zeros((groups, *shape)), np.zeros(shape)

    @property
    def offsets(self) -> Array:
        return self._own + self._shared

    @property
    def ready(self) -> bool:
        return len(self._scores) >= calibration_days_needed(self._epsilon)

    @property
    def quantile(self) -> Array:
        return threshold(self._scores, self._epsilon)

    def feed_back(self, missed: Array, group: int = 0) -> None:
        move = self._step * (missed - self._epsilon)
        self._own[group] = np.maximum(self._own[group] + move, self._least)
        if len(self._own) > 1:
            self._shared = np.maximum(self._shared + _SHARED_STEP * move, self._least)

    def add(self, scores: Array) -> None:
        self._scores = np.concatenate([self._scores, scores[None]])[-self.window :]
