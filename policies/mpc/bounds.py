"""Conformal bounds on the slot that is about to begin. Series lie on one axis, as in `features.stack`.

A score is an error of the forecast one slot ahead, in the direction that hurts, over the size of recent
errors. As in the metrics, demand is scored by its day's worst slot, and renewables slot by slot.
"""

from typing import NamedTuple

import numpy as np

from dcenv import Array, Fleet
from policies.forecasting.nowcast import MEMORY_DAYS, TINY, Baseline, Nowcaster, SeriesRecord, trailing_mean

LEAD_IN_DAYS = 3 * MEMORY_DAYS
"""A day's score needs the errors before it, their forecasts need earlier errors, and those a baseline."""

_NEIGHBOUR_HOURS = 2
_LEAST_SPREAD = 0.3  # of the mean over the day's slots
_SURGE_HOURS = 3
_CEILING = 3.0  # times the most that a series has been
_SHEDDING_RISK = 0.01
"""Of a slot at a site's limit. A kWh that is shed costs far more than one that is bought at a dearer site."""


class SeriesByKind(NamedTuple):
    """Each by its own series and slot."""

    renewable_kw: Array
    training: Array
    inference: Array


def by_kind(fleet: Fleet, values: Array) -> SeriesByKind:
    sites, classes = len(fleet.sites), len(fleet.classes)
    return SeriesByKind(values[:sites], values[sites : sites + classes], values[sites + classes :])


class Backtest:
    """The forecasts one slot ahead on every day of a record, and how wrong they were."""

    def __init__(self, nowcaster: Nowcaster, record: SeriesRecord, fleet: Fleet) -> None:
        self.renewable = np.arange(record.observed.shape[1]) < len(fleet.sites)
        self.harm = np.where(self.renewable, -1.0, 1.0)[:, None]
        baseline, day_ahead = record.baseline, nowcaster.day_ahead(record)
        self.usual, self.day_ahead = baseline.usual[-1].copy(), day_ahead[-1].copy()
        """These two are the last day's."""
        errors = baseline.anomaly(record.observed) - day_ahead
        expected = baseline.value(day_ahead + baseline.activity * nowcaster.next_errors(errors))
        missed, size = record.observed - expected, expected + baseline.offset
        missed[0] = 0  # the first day was forecast from nothing
        self.missed, self.size = missed, size
        self.worst_missed = missed.max(axis=2, keepdims=True)
        self.mean = baseline.usual.mean(axis=2, keepdims=True)
        self.spread = _spread(np.abs(missed), size)
        # Two days have no errors before them to be scaled by, so they borrow the third's.
        self.spread[:2] = self.spread[min(2, len(self.spread) - 1)]
        scores = self.harm * missed / (self.spread * size)
        self.scores = np.where(self.renewable[:, None], scores, scores.max(axis=-1, keepdims=True))


def _spread(missed: Array, size: Array) -> Array:
    """The relative error at about each time of day, over the weeks before each day."""
    slots = missed.shape[-1]
    near = np.abs(np.arange(slots) - np.arange(slots)[:, None]) * 24 <= _NEIGHBOUR_HOURS * slots
    means = (np.maximum(trailing_mean(part), 0).reshape(-1, slots) for part in (missed, size))
    error, level = (mean @ near.astype(float) for mean in means)
    spread = (error / (level + TINY)).reshape(missed.shape)
    return np.maximum(spread, _LEAST_SPREAD * spread.mean(axis=-1, keepdims=True) + TINY)


class Calibration(NamedTuple):
    """One day's margins are `widening` times the lesser of `threshold` spreads and `most`."""

    threshold: Array  # series, slot
    most: Array  # series, in one column, as is the next
    widening: Array

    def margin(self, spread: Array, size: Array) -> Array:
        return np.minimum(self.threshold * spread * size, self.most) * self.widening


class CalibratedBounds:
    """The last day of a backtest, as it unfolds. Arrays are by series and slot."""

    def __init__(
        self,
        nowcaster: Nowcaster,
        backtest: Backtest,
        calibration: Calibration,
        days: int,
        peak: Array,
        fleet: Fleet,
    ) -> None:
        """How the margins are needed together is learned from the last `days`."""
        self._nowcaster, self._harm, self._peak = nowcaster, backtest.harm, peak
        self._baseline = Baseline(backtest.usual)
        self._day_ahead, self._spread = backtest.day_ahead, backtest.spread[-1]
        self._margin, past = calibration.margin, slice(max(len(backtest.missed) - days, 1), -1)
        missed = backtest.missed[past]
        margins = self._margin(backtest.spread[past], backtest.size[past])
        kw = np.zeros(len(fleet.sites)), fleet.training_kw, fleet.kw_per_rate.max(axis=1, initial=0)
        kinds = zip(*(by_kind(fleet, values.swapaxes(0, 1)) for values in (missed, margins)), kw, strict=True)
        _, self.training_together, self.inference_together = (_together(*kind) for kind in kinds)

    def after(self, seen: Array) -> tuple[Array, Array]:
        """The forecast and its bound, once the day's first slots are `seen`. Both begin with those slots.

        The bound is low for renewables and high for demand. Only the next slot's is calibrated: a later one
        stands for the bound that will be set when its turn comes.
        """
        baseline, slot = self._baseline, seen.shape[1]
        observed = np.zeros_like(self._day_ahead)
        observed[:, :slot] = seen
        errors = baseline.anomaly(observed) - self._day_ahead
        errors[:, slot:] = 0
        correction = self._nowcaster.errors_after(errors, slot)
        expected = baseline.value(self._day_ahead + baseline.activity * correction)
        bound = self._bound(expected)
        broken = (observed > bound)[:, :slot].any(axis=1) & (self._harm[:, 0] > 0)
        if broken.any():
            expected[broken] = np.maximum(expected, self._surge(errors[:, :slot]))[broken]
            bound = self._bound(expected)
        ceiling = _CEILING * np.maximum(self._peak, observed.max(axis=1))[:, None]
        expected, bound = np.minimum(expected, ceiling), bound.clip(0, ceiling)
        expected[:, :slot] = bound[:, :slot] = seen
        return expected, bound

    def _surge(self, errors: Array) -> Array:
        """The evening's forecast, were demand to stay as far above it as it has lately been."""
        recent = errors[:, -max(1, _SURGE_HOURS * self._spread.shape[1] // 24) :]
        lasting = np.minimum(np.median(recent, axis=1, keepdims=True), recent[:, -1:])
        return self._baseline.value(self._day_ahead + lasting)

    def _bound(self, expected: Array) -> Array:
        return expected + self._harm * self._margin(self._spread, expected + self._baseline.offset)


def _together(missed: Array, margins: Array, kw: Array) -> float:
    """The part of their margins' power that some series seldom exceed together. By series, day and slot."""
    needed, kept = (np.tensordot(kw, values, 1) for values in (missed, margins))
    if (kept > 0).sum() * _SHEDDING_RISK < 2:
        return 1.0
    return float(np.quantile(needed[kept > 0] / kept[kept > 0], 1 - _SHEDDING_RISK).clip(0, 1))
