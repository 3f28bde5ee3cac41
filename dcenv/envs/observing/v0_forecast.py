"""The simple forecast that actions are relative to. It reads past days and earlier slots, and nothing else.

Its series are stacked in one array: renewables by site, training by class, then inference by service.
"""

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.contract import Briefing
from dcenv.model.fleet import Fleet
from dcenv.sim.compiled import kernel

WINDOW_DAYS = 28

_DAYS_TO_REGRESS = 3
_LEVEL_KEPT = 0.7  # of yesterday's departure from the usual demand
_RENEWABLE_MEMORY_HOURS, _DEMAND_MEMORY_HOURS = 0.7, 2.0


def unstack(fleet: Fleet, series: Array) -> tuple[Array, Array, Array]:
    """Renewables, training and inference."""
    sites, classes = fleet.class_allowed.shape
    return series[:sites], series[sites : sites + classes], series[sites + classes :]


def forecast_day(briefing: Briefing) -> Array:
    """Tomorrow by series and slot. With no past it is zero."""
    fleet, history, sites = briefing.fleet, briefing.history, len(briefing.fleet.sites)
    stacked = (history.renewable_kw, history.training, history.inference)
    past = np.concatenate([values[-WINDOW_DAYS:] for values in stacked], axis=1)
    if not len(past):
        return np.zeros(past.shape[1:])

    dates = np.append(history.dates[-WINDOW_DAYS:], np.datetime64(briefing.day))
    usual = _usual_days(past, fleet.calendar_day(dates), sites)
    forecast = usual[-1].copy()
    yesterday, usually = past[-1, sites:].sum(axis=1), usual[-2, sites:].sum(axis=1)
    level = np.divide(yesterday, usually, out=np.ones_like(usually), where=usually > 0)
    forecast[sites:] *= 1 + _LEVEL_KEPT * (level.clip(0.5, 2)[:, None] - 1)

    if len(past) >= _DAYS_TO_REGRESS:
        for row, names in forecast_columns(fleet, list(briefing.forecasts)).items():
            columns = [
                np.vstack([history.forecasts[name][-WINDOW_DAYS:], briefing.forecasts[name]])
                for name in names
            ]
            forecast[row] = _regress(past[:, row], [usual[:, row], *columns])
    return forecast


def _usual_days(past: Array, dates: Array, sites: int) -> Array:
    """For each past day and tomorrow, the mean day. Demand keeps working days and weekends apart."""
    working = np.is_busday(dates)
    means = np.stack([past.mean(axis=0)] * 2)
    for kind in (0, 1):
        if (alike := working[:-1] == kind).any():
            means[kind, sites:] = past[alike, sites:].mean(axis=0)
    return means[working.astype(int)]


def forecast_columns(fleet: Fleet, names: list[str]) -> dict[int, list[str]]:
    """The scenario's own forecasts, by the row of the series that they are about."""
    kinds = {"renewable": fleet.sites, "training": fleet.classes, "inference": fleet.services}
    prefixes = [f"forecast:{kind}:{member}:" for kind, members in kinds.items() for member in members]
    found = ([name for name in sorted(names) if name.startswith(prefix)] for prefix in prefixes)
    return {row: columns for row, columns in enumerate(found) if columns}


def _regress(past: Array, features: list[Array]) -> Array:
    """Least squares on features by day and slot, whose last day is the one to predict."""
    design = np.stack([np.ones_like(features[0]), *features], axis=-1)
    weights = np.linalg.lstsq(design[:-1].reshape(past.size, -1), past.ravel())[0]
    return (design[-1] * weights).sum(axis=1).clip(0, 1.5 * past.max())


def nowcast(fleet: Fleet, forecast: Array, seen: Array) -> Array:
    """Each slot's forecast, corrected by how the slots before it ran against theirs."""
    memory_hours = np.full(len(forecast), _DEMAND_MEMORY_HOURS)
    memory_hours[: len(fleet.sites)] = _RENEWABLE_MEMORY_HOURS
    expected, kept = np.empty(forecast.shape), np.exp(-fleet.slot_hours / memory_hours)
    _correct(np.ascontiguousarray(forecast), np.ascontiguousarray(seen), kept, expected)
    return expected


@kernel
def _correct(forecast: Array, seen: Array, kept: Array, expected: Array) -> None:
    for row in range(len(forecast)):
        # The prior keeps a dawn or an idle hour, where both are near zero, from setting the ratio.
        prior = 0.1 * forecast[row].mean()
        came = foreseen = last = 0.0
        for slot in range(forecast.shape[1]):
            expected[row, slot] = (
                forecast[row, slot] * (came + prior) / (foreseen + prior) if prior > 0 else last
            )
            last = seen[row, slot]
            came += (1 - kept[row]) * (last - came)
            foreseen += (1 - kept[row]) * (forecast[row, slot] - foreseen)
