"""A forecaster with its margins: what to cover tomorrow, and what to learn once tomorrow has come.

A day is scored by a forecast made before it, so every day both trains and calibrates.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dcenv import Array
from policies.adaptive.settings import AdaptiveSettings
from policies.forecasting.online import (
    TINY,
    DemandForecast,
    DemandForecaster,
    RenewableForecast,
    RenewableForecaster,
    daily_mean,
    is_weekend,
)
from policies.uncertainty.conformal import Margin, most_margin
from policies.uncertainty.sets import Box

WARM_UP_DAYS = 7
"""Forecasts made before every weekday has been seen are not scored."""
_TAIL_DECAY = 2.5
"""Near a day's margin, one more spread divides the chance of a miss in a slot by about e to this power."""


@dataclass(frozen=True, eq=False)
class DayInputs:
    """What is known of a day when it is planned, for series of one kind."""

    weekday: int
    outlook: Array  # column, series, slot
    energy_cost: Array  # site, slot
    under_way: tuple[int, Array] | None = None
    """With a lead time, the weekday on which it is planned, and that day's slots so far."""


class Issued(NamedTuple):
    """What was said of a day when it was planned."""

    forecast: Any
    bound: Array | None
    """None until there are scores enough."""


def harm(errors: Array, settings: AdaptiveSettings) -> Array:
    return errors if settings.one_sided else np.abs(errors)


class RenewableBounds:
    """A lower bound for each site and slot, each with a margin of its own."""

    def __init__(
        self, shape: tuple[int, int], columns: int, epsilon: float, settings: AdaptiveSettings
    ) -> None:
        self._settings = settings
        self._forecaster = RenewableForecaster(shape, columns, settings.regression, settings.scaled)
        self.margin = Margin(shape, epsilon, settings.feedback, settings.window)

    def boxes(self, inputs: DayInputs) -> list[Box]:
        forecast = self.forecast(inputs)
        return [
            Box(low, np.maximum(low, mean))
            for low, mean in zip(self._low(forecast), forecast.mean, strict=True)
        ]

    def _low(self, forecast: RenewableForecast) -> Array:
        return forecast.at(self.margin.quantile + self.margin.offsets[0])

    def forecast(self, inputs: DayInputs) -> RenewableForecast:
        return self._forecaster.forecast(inputs.outlook)

    def issue(self, inputs: DayInputs) -> Issued:
        forecast = self.forecast(inputs)
        return Issued(forecast, self._low(forecast) if self.margin.ready else None)

    def learn(self, inputs: DayInputs, observed: Array, scored: bool, issued: Issued | None = None) -> None:
        forecast, low = issued or self.issue(inputs)
        if low is not None:
            self.margin.feed_back(observed < low)
        if scored:
            self.margin.add(harm(forecast.errors(observed), self._settings))
        self._forecaster.learn(inputs.outlook, forecast, observed)


class DemandBounds:
    """An upper bound for each series and slot, with one margin for a series' whole day."""

    def __init__(
        self, shape: tuple[int, int], columns: int, epsilon: float, settings: AdaptiveSettings
    ) -> None:
        self._settings = settings
        self._forecaster = DemandForecaster(
            shape, columns, settings.regression, settings.scaled, settings.by_group
        )
        self.margin = Margin(
            (shape[0], 1), epsilon, settings.feedback, settings.window, groups=1 + settings.by_group
        )
        self._epsilon = epsilon
        self._worst_errors = np.zeros((0, shape[0], 1))

    def group(self, inputs: DayInputs) -> int:
        """Which of the margin's offsets is the day's."""
        return int(self._settings.by_group and is_weekend(inputs.weekday))

    def forecast(self, inputs: DayInputs) -> DemandForecast:
        forecast = self._forecaster.forecast(inputs.weekday, inputs.outlook, inputs.under_way)
        if not (self._settings.burst_limit and self.margin.ready):
            return forecast
        middle = forecast.at(np.zeros(()))
        most = most_margin(self._worst_errors, daily_mean(middle), self._epsilon)
        return replace(forecast, ceiling=np.minimum(forecast.ceiling, middle + most))

    def boxes(self, inputs: DayInputs) -> list[Box]:
        forecast = self.forecast(inputs)
        highs = self._high(inputs, forecast)
        middles = forecast.at(np.zeros_like(highs))
        return [Box(np.minimum(middle, high), high) for middle, high in zip(middles, highs, strict=True)]

    def _high(self, inputs: DayInputs, forecast: DemandForecast) -> Array:
        errors = self.margin.quantile + self._tilt(inputs, forecast)
        return forecast.at(errors, beyond=self.margin.offsets[self.group(inputs)])

    def _tilt(self, inputs: DayInputs, forecast: DemandForecast) -> Array | float:
        """Spreads to add to each slot's margin, so that the last bit of risk costs as much in each."""
        if not self._settings.price_aware:
            return 0.0
        cost = inputs.energy_cost.mean(axis=0)
        dearness = np.log(
            np.maximum(cost, 0.3 * np.abs(cost).mean() + TINY) * forecast.level * forecast.spread
        )
        return (daily_mean(dearness) - dearness) / _TAIL_DECAY

    def issue(self, inputs: DayInputs) -> Issued:
        forecast = self.forecast(inputs)
        return Issued(forecast, self._high(inputs, forecast) if self.margin.ready else None)

    def learn(self, inputs: DayInputs, observed: Array, scored: bool, issued: Issued | None = None) -> Array:
        """Returns the day's errors."""
        forecast, high = issued or self.issue(inputs)
        errors, tilt = forecast.errors(observed), self._tilt(inputs, forecast)
        started = forecast.started[:, 0]
        if started.any():
            # A series yet to start has no errors of its own, and will need a margin when it does.
            errors[~started] = errors[started][0]
        if high is not None:
            self.margin.feed_back((observed - high).max(axis=-1, keepdims=True) > 0, self.group(inputs))
        if scored:
            self.margin.add((harm(errors, self._settings) - tilt).max(axis=-1, keepdims=True))
            worst = (observed - forecast.at(np.zeros(()))).max(axis=-1, keepdims=True)
            self._worst_errors = np.concatenate([self._worst_errors, worst[None]])[-self.margin.window :]
        self._forecaster.learn(inputs.weekday, inputs.outlook, forecast, observed)
        return errors
