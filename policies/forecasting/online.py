"""Forecasters of demand and of renewables that take one day at a time, and slowly forget the old ones."""

import calendar
from dataclasses import dataclass
from functools import cache

import numpy as np

from dcenv import Array
from policies.forecasting.features import around

TINY = 1e-12
"""Stands in for the size of a series that has only ever been zero."""
_RECENT_DAYS = 14
_MEMORY_DAYS = 240
_REGRESSION_DAYS = 10
_GROUP_DAYS = 7
"""After this many days, the regression's correction and a group's own spread are each given half weight."""
_LEAST_SPREAD = 1e-3
_DUST = 1e-9


class Average:
    """An exponentially weighted mean. A value's weight halves after `half_life` more have come."""

    def __init__(self, shape: tuple[int, ...], half_life: float) -> None:
        self.value = np.zeros(shape)
        self._kept = 0.5 ** (1 / half_life)
        self.days = np.zeros(())
        """The values' total weight."""

    def add(self, values: Array, counted: Array | bool = True) -> None:
        self.days = self._kept * self.days + counted
        self.value = self.value + (values - self.value) * (counted / np.maximum(self.days, 1))

    def or_else(self, other: Array) -> Array:
        """The mean, or `other` while there is nothing to take it of."""
        return np.where(self.days > 0, self.value, other)


class Ridge:
    """A ridge regression for each series, with a row for each slot of each day.

    `shared` draws each series' coefficients towards those fitted on all series at once, in place of zero.
    """

    def __init__(self, half_life: float, penalty: float, shared: bool = False) -> None:
        self._kept, self._penalty, self._shared = 0.5 ** (1 / half_life), penalty, shared
        self._gram = self._moment = self._coefficients = np.zeros(())

    def predict(self, features: Array) -> Array:
        """Features are by series, slot and feature."""
        return (features * self._coefficients).sum(axis=-1)

    def add(self, features: Array, targets: Array) -> None:
        across = features.swapaxes(1, 2)
        self._gram = self._kept * self._gram + across @ features
        self._moment = self._kept * self._moment + across @ targets[..., None]
        penalty = _diagonal(self._penalty * features.shape[1], features.shape[2])
        moment = self._moment
        if self._shared:
            common = np.linalg.solve(self._gram.sum(axis=0) + penalty, moment.sum(axis=0))
            moment = moment + penalty @ common
        self._coefficients = np.linalg.solve(self._gram + penalty, moment).swapaxes(1, 2)


@cache
def _diagonal(value: float, size: int) -> Array:
    return value * np.eye(size)


def _table(columns: list[Array], shape: tuple[int, ...]) -> Array:
    """Features by series, slot and feature, from columns that broadcast to series and slot."""
    features = np.empty((*shape, len(columns)))
    for position, column in enumerate(columns):
        features[..., position] = column
    return features


def daily_mean(values: Array) -> Array:
    return np.add.reduce(values, axis=-1, keepdims=True) / values.shape[-1]  # `mean`, less its overhead


def _smoothed(values: Array, hours: float) -> Array:
    """Each slot blended with its neighbours."""
    return values @ _blend(values.shape[-1], hours)


@cache
def _blend(slots: int, hours: float) -> Array:
    hour = np.arange(slots) * 24 / slots
    weights = np.exp(-0.5 * ((hour[:, None] - hour) / hours) ** 2)
    return weights / weights.sum(axis=0)


@cache
def _fading(slots: int, hours: float) -> Array:
    """By slot: how much is left of something from the evening before that decays within `hours`."""
    return np.exp(-(np.arange(slots) + 0.5) * 24 / slots / hours)


def _evening(values: Array, hours: float) -> Array:
    """The mean of a day's last hours."""
    return daily_mean(values[..., -max(1, round(hours * values.shape[-1] / 24)) :])


class ForecastColumns:
    """Turns `forecast:` columns, whatever their units, into the units of the series that they are for.

    An outlook is by column, series and slot, with zeros where a series has fewer columns.
    """

    def __init__(self, columns: int, shape: tuple[int, int]) -> None:
        self.usual = Average(shape, _RECENT_DAYS)
        self.missed = np.zeros((columns, *shape))
        """What each column implied for yesterday fell short by this much."""
        self._mean, self._square, self._product = (Average((columns, *shape), _RECENT_DAYS) for _ in range(3))
        self._size = Average((columns, shape[0], 1), 365)

    def relative(self, outlook: Array) -> Array:
        """How far each column is from what it has lately been in that slot, as a share of that."""
        unit = np.abs(self._mean.value) + 0.1 * self._size.value + TINY
        return np.clip((outlook - self._mean.value) / unit, -2, 2)

    def implied(self, outlook: Array) -> Array:
        """The series, if it stays in proportion to each column as it lately has in that slot."""
        gain = self._product.value / (self._square.value + (0.03 * self._size.value + TINY) ** 2)
        implied = np.clip(gain * outlook, 0, 10 * self.usual.value.max(axis=-1, keepdims=True))
        return np.where(self._size.value > 0, implied, self.usual.value)

    def learn(self, outlook: Array, observed: Array) -> None:
        self.missed = (observed - self.implied(outlook)) * (self._size.value > 0)
        self.usual.add(observed)
        self._mean.add(outlook)
        self._square.add(outlook**2)
        self._product.add(outlook * observed)
        self._size.add(daily_mean(np.abs(outlook)))


def is_weekend(weekday: int) -> bool:
    return weekday >= calendar.SATURDAY


@dataclass(frozen=True, eq=False)
class DemandForecast:
    """Demand is `level × exp(spread × error) - cushion`, with errors of about 1. By series and slot."""

    level: Array
    spread: Array
    cushion: Array
    """Added before logarithms are taken, so that idle slots have one. It is larger for rougher series."""
    ceiling: Array
    """Twice the series' record. An error from a quiet time can ask for far more when it is busy."""
    started: Array
    """False for a series that has only been zero."""
    base: Array
    features: Array

    def errors(self, observed: Array) -> Array:
        return np.log((observed + self.cushion) / self.level) / self.spread

    def at(self, errors: Array, beyond: Array | float = 0.0) -> Array:
        """The demand that has these errors, up to the ceiling, and then `beyond` spreads more."""
        errors = np.minimum(errors, self.errors(self.ceiling)) + beyond
        demand = self.level * np.exp(self.spread * errors) - self.cushion
        return np.where(demand > _DUST, demand, 0.0)


class DemandForecaster:
    """Forecasts the logarithm of the ratio to a usual day, for series of one kind that learn together."""

    def __init__(
        self, shape: tuple[int, int], columns: int, regression: bool, scaled: bool, by_group: bool
    ) -> None:
        self._shape, self._regression, self._scaled, self._by_group = shape, regression, scaled, by_group
        by_series = (shape[0], 1)
        self._usual = Average(shape, _MEMORY_DAYS)
        self._by_weekend = [Average(shape, _MEMORY_DAYS / 2) for _ in range(2)]
        self._by_weekday = [Average(shape, _MEMORY_DAYS / 4) for _ in range(7)]
        self._roughness = Average(by_series, _MEMORY_DAYS)
        self._record = np.zeros(by_series)
        self._columns = ForecastColumns(columns, shape)
        self._last_surprise = np.zeros(shape)
        self._surprises = [Average(shape, half_life) for half_life in (2, 7, 28)]
        self._ridge = Ridge(half_life=365, penalty=0.03, shared=True)
        self._miss = Average(shape, _MEMORY_DAYS)
        self._recent_miss = Average(by_series, 20)
        self._miss_by_weekend = [Average(by_series, _MEMORY_DAYS) for _ in range(2)]

    def forecast(
        self, weekday: int, outlook: Array, under_way: tuple[int, Array] | None = None
    ) -> DemandForecast:
        """`under_way` is the weekday of a day that has not ended, and its slots so far."""
        cushion = 0.05 * daily_mean(self._usual.value) + self._roughness.value + TINY
        usual = self._by_weekend[is_weekend(weekday)].or_else(self._usual.value)
        base = usual + cushion
        others = [self._by_weekday[weekday].or_else(usual), _smoothed(usual, 1), self._usual.value]
        others += [self._columns.usual.value, *self._columns.implied(outlook)]
        ratios = [np.log((other + cushion) / base) for other in others]
        columns = [np.array(0.1), *ratios, _smoothed(ratios[0], 2), daily_mean(ratios[0]), *self._lags()]
        columns += self._so_far(*under_way, cushion) if under_way else []
        features = _table(columns, self._shape)
        trust = self._regression * self._miss.days / (self._miss.days + _REGRESSION_DAYS)
        level = base * np.exp(trust * np.clip(self._ridge.predict(features), -3, 3))
        spread, record = self._spread(weekday), self._record
        return DemandForecast(level, spread, cushion, 2 * record, record > 0, base, features)

    def _so_far(self, weekday: int, seen: Array, cushion: Array) -> list[Array]:
        """How far the day under way is from a usual one, in all and lately. Its own series, and all."""
        usual = self._by_weekend[is_weekend(weekday)].or_else(self._usual.value)[:, : seen.shape[1]]
        surprise = np.nan_to_num(np.log((seen + cushion) / (usual + cushion))) * (self._record > 0)
        together = surprise.sum(axis=0, keepdims=True) / max(len(surprise), 1)
        lately = max(1, self._shape[1] // 8)
        return [daily_mean(part) for one in (surprise, together) for part in (one, one[:, -lately:])]

    def _lags(self) -> list[Array]:
        """How far the last days were from usual ones: each series itself, and all of them together."""
        last, slots = self._last_surprise, self._shape[1]
        columns = [last, _smoothed(last, 2)]
        for surprise in self._surprises:
            columns += [surprise.value, daily_mean(surprise.value)]
        for source in (last, last.sum(axis=0, keepdims=True) / max(len(last), 1)):
            for recent in (_evening(source, hours) for hours in (0, 3, 24)):
                columns += [recent, recent * _fading(slots, 2), recent * _fading(slots, 8)]
        return columns

    def _spread(self, weekday: int) -> Array:
        typical = daily_mean(self._miss.value) + _LEAST_SPREAD
        miss = np.broadcast_to(typical, self._shape)
        if self._scaled:
            # A few noisy days say less about tomorrow than their size suggests, hence the root.
            trend = np.sqrt((self._recent_miss.value + _LEAST_SPREAD) / typical)
            miss = (0.8 * _smoothed(self._miss.value, 1.5) + 0.2 * typical) * trend
        if self._by_group:
            group = self._miss_by_weekend[is_weekend(weekday)]
            miss = miss * ((group.value + _LEAST_SPREAD) / typical) ** (
                group.days / (group.days + _GROUP_DAYS)
            )
        return np.sqrt(np.pi / 2) * miss

    def learn(self, weekday: int, outlook: Array, forecast: DemandForecast, observed: Array) -> None:
        # Days before a series starts say nothing of it, and a forecast made then is no base for a ratio.
        started = forecast.started
        surprise = np.log((observed + forecast.cushion) / forecast.base) * started
        miss = np.abs(forecast.errors(observed)) * forecast.spread
        self._ridge.add(forecast.features, surprise)
        self._last_surprise = surprise
        for average in self._surprises:
            average.add(surprise)
        self._miss.add(miss, started)
        for average in (self._recent_miss, self._miss_by_weekend[is_weekend(weekday)]):
            average.add(daily_mean(miss), started)
        self._roughness.add(daily_mean(np.abs(observed + forecast.cushion - forecast.base)), started)
        self._record = np.maximum(self._record, observed.max(axis=-1, keepdims=True))
        self._columns.learn(outlook, observed)
        for average in (self._usual, self._by_weekend[is_weekend(weekday)], self._by_weekday[weekday]):
            average.add(observed, self._record > 0)


@dataclass(frozen=True, eq=False)
class RenewableForecast:
    """Output is `mean - spread × error`: as with demand, a larger error is a worse day. By site and slot."""

    mean: Array
    spread: Array
    trickle: Array
    """Less than this is not worth the risk of counting on it."""
    features: Array

    def errors(self, observed: Array) -> Array:
        return (self.mean - observed) / self.spread

    def at(self, errors: Array) -> Array:
        output = self.mean - self.spread * errors
        return np.where(output > self.trickle, output, 0.0)


class RenewableForecaster:
    """Forecasts each site's output from its weather forecast and its last few days."""

    def __init__(self, shape: tuple[int, int], columns: int, regression: bool, scaled: bool) -> None:
        self._shape, self._regression, self._scaled = shape, regression, scaled
        self._columns = ForecastColumns(columns, shape)
        self._size = Average((shape[0], 1), 60)
        self._yesterday = np.zeros(shape)
        self._ridge = Ridge(half_life=180, penalty=0.3)
        self._miss = Average(shape, 40)

    @property
    def _unit(self) -> Array:
        return self._size.value + TINY

    def forecast(self, outlook: Array) -> RenewableForecast:
        usual, unit = self._columns.usual.value, self._unit
        columns = [usual, *self._carried_over(self._yesterday - usual), *self._weather(outlook)]
        features = _table(columns, self._shape) / unit[..., None]
        correction = self._ridge.predict(features) if self._regression else 0.0
        mean = np.maximum(usual + unit * correction, 0)
        miss = _smoothed(self._miss.value, 0.7) if self._scaled else np.full(self._shape, 0.2) * unit
        spread = np.sqrt(np.pi / 2) * miss + 0.02 * unit
        return RenewableForecast(mean, spread, 0.05 * unit, features)

    def _carried_over(self, change: Array) -> list[Array]:
        """What a change yesterday may mean today: in the same slot, over the day, and in the first hours."""
        last = _evening(change, 0)
        return [
            change,
            self._over_the_day(change),
            *(last * _fading(self._shape[1], hours) for hours in (2, 8)),
        ]

    def _over_the_day(self, change: Array) -> Array:
        return daily_mean(change) * self._columns.usual.value / self._unit

    def _weather(self, outlook: Array) -> list[Array]:
        usual = self._columns.usual.value
        views = self._columns.implied(outlook), self._columns.relative(outlook), self._columns.missed
        columns = []
        for implied, relative, missed in zip(*views, strict=True):
            change = implied - usual
            columns += [change, _smoothed(change, 2), self._over_the_day(change), *self._carried_over(missed)]
            columns += [neighbour - implied for neighbour in around(implied)[1:]]
            # A turbine's output is far from proportional to the wind.
            columns += [usual * relative**power / power for power in (1, 2, 3)]
        return columns

    def learn(self, outlook: Array, forecast: RenewableForecast, observed: Array) -> None:
        surprise = np.clip((observed - self._columns.usual.value) / self._unit, -30, 30)
        self._ridge.add(forecast.features, surprise)
        self._miss.add(np.abs(observed - forecast.mean))
        self._size.add(daily_mean(observed))
        self._columns.learn(outlook, observed)
        self._yesterday = observed
