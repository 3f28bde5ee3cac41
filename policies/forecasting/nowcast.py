"""Forecasts that are corrected as the day unfolds: two ridge regressions for each series.

Both predict an *anomaly*, the log of a value over its slot's mean in the last four weeks, so what they learn
still holds when demand grows. The first forecasts a day from the evening before. The second forecasts the
first one's errors from those seen so far that day. Arrays are by day, series and slot.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain
from typing import Self

import numpy as np

from dcenv import Array, Briefing, History
from policies.forecasting.features import forecast_columns, stack

MEMORY_DAYS = 28
TINY = 1e-9

_OFFSET = 0.2  # of a series' mean, added before taking logs so that an idle slot is no outlier
_RIDGE = 10.0  # slots of evidence that each weight is zero
_FADE_HOURS = (1, 4, 16)
_MAX_ANOMALY = 5.0


def trailing_mean(values: Array, days: int = MEMORY_DAYS) -> Array:
    """For each day, the mean of up to `days` days before it; zero for the first."""
    total = np.zeros_like(values)
    if days == 1:
        total[1:] = values[:-1]
        return total
    np.cumsum(values[:-1], axis=0, out=total[1:])
    mean = total.copy()
    mean[days:] -= total[:-days]
    mean /= np.arange(len(values)).clip(1, days).reshape(-1, *[1] * (values.ndim - 1))
    return mean


class Baseline:
    """What has been usual in each slot, for values that are not negative, and anomalies from it."""

    def __init__(self, usual: Array) -> None:
        self.usual = np.maximum(usual, 0)
        self.offset = _OFFSET * self.usual.mean(axis=-1, keepdims=True) + TINY
        self.level = self.usual + self.offset
        self.activity = self.usual / self.level
        """Near 1, but 0 in a slot that has been idle, such as a night for solar power."""

    def anomaly(self, values: Array) -> Array:
        ratio = values + self.offset
        ratio /= self.level
        return np.log(ratio, out=ratio).clip(-_MAX_ANOMALY, _MAX_ANOMALY, out=ratio)

    def value(self, anomaly: Array) -> Array:
        values = np.minimum(anomaly, _MAX_ANOMALY)
        np.exp(values, out=values)
        values *= self.level
        values -= self.offset
        return np.maximum(values, 0, out=values)


@dataclass(frozen=True, eq=False)
class SeriesRecord:
    """Some days in order. `forecasts` has each series' `forecast:` columns, by day and slot."""

    dates: Array
    observed: Array
    forecasts: list[list[Array]]

    @classmethod
    def of(cls, history: History) -> Self:
        forecasts = [[history.forecasts[name] for name in names] for names in forecast_columns(history)]
        return cls(history.dates, stack(history), forecasts)

    @classmethod
    def ending_with(cls, briefing: Briefing, days: int) -> Self:
        """The last `days` of the past, and then the briefing's day, observed as zeros."""
        past = briefing.history
        observed = np.concatenate(
            [one[-days:] for one in (past.renewable_kw, past.training, past.inference)], 1
        )
        return cls(
            np.append(past.dates[-days:], np.datetime64(briefing.day)),
            np.concatenate([observed, np.zeros((1, *observed.shape[1:]))]),
            [
                [np.vstack([past.forecasts[name][-days:], briefing.forecasts[name]]) for name in names]
                for names in forecast_columns(past)
            ],
        )

    @cached_property
    def baseline(self) -> Baseline:
        return Baseline(trailing_mean(self.observed))

    def same_as(self, other: "SeriesRecord") -> bool:
        """For two records of one layout."""
        tables = ([one.dates, one.observed, *chain(*one.forecasts)] for one in (self, other))
        return all(map(np.array_equal, *tables))


@dataclass(frozen=True, eq=False)
class Nowcaster:
    evening: Array  # series, feature; zero past a series' own features
    peers: Array  # series, series: how much each other series' error says about this one's
    updates: Array  # slots ahead, series, feature

    @classmethod
    def fit(cls, record: SeriesRecord, days: Array) -> Self:
        """Learn to forecast the record's days at these positions."""
        baseline = record.baseline
        anomaly, activity = baseline.anomaly(record.observed)[days], baseline.activity[days]
        weights, errors = [], np.empty_like(anomaly)
        for series in range(anomaly.shape[1]):
            values = record.observed[:, series]
            own = Baseline(trailing_mean(values))
            columns = chain(
                _own_features(record.dates, values, own), _told_features(record.forecasts[series])
            )
            table = np.array([(column * own.activity)[days] for column in columns])
            weights.append(_ridge(table, anomaly[:, series]))
            errors[:, series] = anomaly[:, series] - np.tensordot(weights[-1], table, 1)
        width = max(map(len, weights))
        evening = np.array([np.pad(row, (0, width - len(row))) for row in weights])
        peers = _peers(errors)
        return cls(evening, peers, _fit_updates(_error_features(errors, peers), errors, activity))

    def day_ahead(self, record: SeriesRecord) -> Array:
        """Each day's anomalies, as forecast the evening before.

        They shrink while the regression does worse than the usual day, as it can after learning from a burst.
        """
        baseline, weights = record.baseline, iter(self.evening.T[..., None])
        own = list(_own_features(record.dates, record.observed, baseline))
        # Most features are one number a day, and are best added up before they are spread over the slots.
        anomaly = sum(sorted((column * next(weights) for column in own), key=np.size), np.zeros(1))
        for series, forecasts in enumerate(record.forecasts):
            for column, weight in zip(
                _told_features(forecasts), self.evening[series, len(own) :], strict=False
            ):
                anomaly[:, series] += weight * column
        anomaly *= baseline.activity
        plain, fitted = (
            trailing_mean(np.abs(forecast - record.observed).mean(axis=2, keepdims=True)) + TINY
            for forecast in (baseline.usual, baseline.value(anomaly))
        )
        return anomaly * np.minimum(plain / fitted, 1) ** 2

    def next_errors(self, errors: Array) -> Array:
        """Each slot's error, as forecast from the slots before it."""
        return np.einsum("fdst,sf->dst", _error_features(errors, self.peers), self.updates[0])

    def errors_after(self, errors: Array, slot: int) -> Array:
        """One day's `next_errors`, with those from `slot` on forecast from the slots before that one."""
        features = _error_features(errors, self.peers)
        earlier = np.einsum("fst,sf->st", features[..., :slot], self.updates[0])
        later = np.einsum("fs,hsf->sh", features[..., slot], self.updates[: len(self.updates) - slot])
        return np.concatenate([earlier, later], axis=1)


def _ridge(table: Array, target: Array) -> Array:
    """Weights for a table by feature, day and slot."""
    rows = table.reshape(len(table), -1)
    gram = rows @ rows.T
    penalty = _RIDGE * np.diag(gram) / target.size + TINY
    return np.linalg.solve(gram + np.diag(penalty), rows @ target.ravel())


def _own_features(dates: Array, values: Array, baseline: Baseline) -> Iterator[Array]:
    """What the evening before knows from the past of one series, or of each. They broadcast to `values`."""
    weekday = dates.astype(np.int64).reshape(-1, *[1] * (values.ndim - 1)) % 7
    yield from (weekday == day for day in range(7))
    yield baseline.anomaly(_same_weekday(dates, values, baseline.usual))
    yield from _recent(baseline, values)


def _told_features(forecasts: list[Array]) -> Iterator[Array]:
    """Likewise, from one series' `forecast:` columns."""
    for forecast in forecasts:
        amount = np.maximum(forecast, 0)
        its_baseline = Baseline(trailing_mean(amount))
        size = trailing_mean(np.abs(forecast).mean(axis=1, keepdims=True)) + TINY
        change = ((forecast - trailing_mean(forecast)) / size).clip(-_MAX_ANOMALY, _MAX_ANOMALY)
        yield from (change, its_baseline.anomaly(amount), *_recent(its_baseline, amount))


def _recent(baseline: Baseline, values: Array) -> list[Array]:
    """The anomalies of the last day and week, slot by slot and as a whole, and of the last slot, fading."""
    hours = 24 * np.arange(values.shape[-1]) / values.shape[-1]
    fades = [np.exp(-hours / fade) for fade in _FADE_HOURS]
    day, week = (baseline.anomaly(np.maximum(trailing_mean(values, days), 0)) for days in (1, 7))
    wholes = [part.mean(axis=-1, keepdims=True) for part in (day, week)]
    return [day, week, *wholes, *(day[..., -1:] * fade for fade in fades), wholes[0] * fades[1]]


def _same_weekday(dates: Array, values: Array, otherwise: Array) -> Array:
    """The mean of the same weekday in the last four weeks, with `otherwise` for a day that is missing."""
    total = np.zeros_like(values)
    for days in range(7, MEMORY_DAYS + 1, 7):
        position = np.searchsorted(dates, dates - days)
        earlier, missing = values[position], dates[position] != dates - days
        earlier[missing] = otherwise[missing]
        total += earlier
    return total / (MEMORY_DAYS // 7)


def _peers(errors: Array) -> Array:
    products = np.tensordot(errors, errors, ((0, 2), (0, 2)))
    size = np.sqrt(np.diag(products)) + TINY
    weights = np.maximum(products / np.outer(size, size), 0) ** 4
    np.fill_diagonal(weights, 0)
    return weights / (weights.sum(axis=1, keepdims=True) + TINY)


def _error_features(errors: Array, peers: Array) -> Array:
    """What the day's earlier errors say as each slot begins. The feature is a new first axis."""
    last, before, *means = _slot_weights(errors.shape[-1])
    own, shared = (one.reshape(-1, errors.shape[-1]) for one in (errors, peers @ errors))
    products = [*((own, weights) for weights in (last, before, *means)), (shared, last), (shared, means[1])]
    features = np.empty((len(products), *own.shape))
    for feature, pair in zip(features, products, strict=True):
        np.matmul(*pair, out=feature)
    return features.reshape(-1, *errors.shape)


@lru_cache(maxsize=2)
def _slot_weights(slots: int) -> list[Array]:
    """By earlier slot and slot: the last one, the one before it, two fading means and the plain mean."""
    age = np.arange(slots) - np.arange(slots)[:, None]
    fading = [np.where(age > 0, np.exp(-24 * np.abs(age) / slots / fade), 0) for fade in _FADE_HOURS[:2]]
    means = [weights / np.maximum(weights.sum(axis=0), TINY) for weights in (*fading, age > 0)]
    return [(age == 1).astype(float), (age == 2).astype(float), *means]


def _fit_updates(features: Array, errors: Array, activity: Array) -> Array:
    _, series, slots = errors.shape
    updates = np.empty((slots, series, len(features)))
    for one in range(series):
        table = np.ascontiguousarray(features[:, :, one])
        for ahead in range(slots):
            known = table[..., : slots - ahead] * activity[:, one, ahead:]
            updates[ahead, one] = _ridge(known, errors[:, one, ahead:])
    return updates
