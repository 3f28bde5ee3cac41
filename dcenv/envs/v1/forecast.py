"""The forecast that actions are relative to. Series are stacked: renewables, training, then inference."""

from typing import Any

import numpy as np

from dcenv.envs.observing.v0_forecast import WINDOW_DAYS, forecast_columns
from dcenv.model.arrays import Array
from dcenv.model.contract import Briefing

_DAYS_TO_REGRESS = 3
_LEVEL_KEPT = 0.7  # a day ahead, of the last 24 hours' departure from the usual demand
_ERROR_UNKNOWN = 0.3
TINY = 1e-9


def stacked(series: Any) -> Array:
    """Those of a `History`, a `Day` or a `SlotBriefing`."""
    return np.concatenate([series.renewable_kw, series.training, series.inference], axis=-2)


def _in_a_row(days: Array) -> Array:
    """From day, series and slot to series and time."""
    return days.transpose(1, 0, 2).reshape(days.shape[1], -1)


def _lagged(departures: Array, slots: int) -> Array:
    """For each moment and one more: the departure just before it, and the mean of the day before it."""
    padded = np.hstack([np.zeros((len(departures), slots + 1)), departures])
    sums = padded.cumsum(axis=1)
    return np.stack([padded[:, slots:], (sums[:, slots:] - sums[:, :-slots]) / slots], axis=-1)


def _usual(briefing: Briefing, past: Array) -> Array:
    """The usual course of each past day, of the unfinished ones, and of the briefing's."""
    known = [part for part in (briefing.history, briefing.unfinished) if part is not None]
    days, sites = len(past), len(briefing.fleet.sites)
    count = days + sum(map(len, known[1:])) + 1
    if not days:
        return np.zeros((count, *past.shape[1:]))
    dates = np.concatenate([*(part.dates for part in known), [np.datetime64(briefing.day)]])[-count:]
    working = np.is_busday(briefing.fleet.calendar_day(dates))
    usual = np.repeat(past.mean(axis=0)[None], count, axis=0)
    for kind in (False, True):
        if (alike := working[:days] == kind).any():
            usual[working == kind, sites:] = past[alike, sites:].mean(axis=0)
    if days < _DAYS_TO_REGRESS:
        return usual
    for row, names in forecast_columns(briefing.fleet, list(briefing.forecasts)).items():
        columns = [
            np.vstack([*(part.forecasts[name][-count:] for part in known), briefing.forecasts[name]])[-count:]
            for name in names
        ]
        design = np.stack([np.ones(usual[:, row].shape), usual[:, row], *columns], axis=-1)
        weights = np.linalg.lstsq(design[:days].reshape(-1, design.shape[-1]), past[:, row].ravel())[0]
        fitted = (design * weights).sum(axis=-1).clip(0, 1.5 * past[:, row].max())
        usual[:, row] = fitted * (past[:, row].any(axis=0) | (row >= sites))
    return usual


class Forecast:
    """The usual day of the last four weeks, corrected by how the latest slots departed from theirs."""

    def __init__(self, briefing: Briefing) -> None:
        fleet, history = briefing.fleet, briefing.history
        self._slots, self._sites = fleet.slots, len(fleet.sites)
        series = (history.renewable_kw, history.training, history.inference)
        past = np.concatenate([values[-WINDOW_DAYS:] for values in series], axis=1)
        usual = _in_a_row(_usual(briefing, past))
        came = _in_a_row(
            past if briefing.unfinished is None else np.vstack([past, stacked(briefing.unfinished)])
        )
        self._came = came[:, np.isfinite(came).all(axis=0)]
        known = self._came.shape[1]
        self.mean = self._came.sum(axis=1) / max(known, 1)
        """By series, over the four weeks."""
        # Departures are shares of this. Its floor keeps a dawn or an idle hour from setting them.
        self._usual, self._size = usual, usual + np.where(self.mean > 0, 0.2 * self.mean, 1.0)[:, None]
        self._departures = (self._came - usual[:, :known]) / self._size[:, :known]
        lagged = _lagged(self._departures, fleet.slots)
        self._level, inputs = lagged[:, -1, 1], lagged[:, :-1]
        # With little to learn from, the weights stay near "as in the last slot".
        moments = inputs.transpose(0, 2, 1) @ inputs + 1e-3 * np.eye(2)
        targets = inputs.transpose(0, 2, 1) @ self._departures[..., None] + [[1e-3], [0]]
        self._weights = np.linalg.solve(moments, targets).transpose(0, 2, 1)
        errors = self._departures - (inputs * self._weights).sum(axis=2)
        self._spreads = [
            np.sqrt(((values**2).sum(axis=1) + _ERROR_UNKNOWN**2) / (known + 1))[:, None]
            for values in (self._departures, errors)
        ]

    def ahead(self, earlier: int = 0) -> tuple[Array, Array]:
        """The day and `earlier` slots before it, as they are foreseen; and the day's usual errors."""
        level = _LEVEL_KEPT * self._level.clip(-0.5, 1)
        level[: self._sites] = 0
        course = np.maximum(self._usual * (1 + level[:, None]), 0)
        course[:, : self._came.shape[1]] = self._came
        padded = np.hstack([np.zeros((len(course), earlier)), course])
        return padded[:, -(earlier + self._slots) :], self._spreads[0] * self._size[:, -self._slots :]

    def as_it_goes(self, seen: Array) -> tuple[Array, Array]:
        """Each slot as foreseen when it begins, from earlier slots of `seen`; and its usual error."""
        usual, size = self._usual[:, -self._slots :], self._size[:, -self._slots :]
        departures = np.hstack([self._departures[:, -self._slots :], (seen - usual) / size])
        lagged = _lagged(departures, self._slots)[:, -self._slots - 1 : -1]
        expected = np.maximum(usual + size * (lagged * self._weights).sum(axis=2), 0)
        expected[: self._sites] *= usual[: self._sites] > 0
        return expected, self._spreads[1] * size
