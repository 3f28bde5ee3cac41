"""Corrects the forecast of a real-time price, which was made before yesterday had ended."""

import numpy as np

from dcenv import Array, Briefing

_DAYS, _LEAST_DAYS = 120, 14
_LATE_HOURS = 3, 12
_FADE_HOURS = 4.0
_USUAL = 0.95
"""Errors are cut at this quantile of their size, so a spike neither rules the fit nor is taken to last."""


def corrected_price(briefing: Briefing) -> Array:
    """By site and slot. A site that pays the real-time price has a regression on the day before's errors."""
    past, price = briefing.history, briefing.price.copy()
    dates = np.append(past.dates[-_DAYS:], np.datetime64(briefing.day))
    follows = np.diff(dates).astype(int) == 1
    if past.realtime_price is None or follows.sum() <= _LEAST_DAYS or not follows[-1]:
        return price
    for site in np.flatnonzero(briefing.fleet.realtime):
        errors = past.realtime_price[-_DAYS:, site] - past.price[-_DAYS:, site]
        most = np.quantile(np.abs(errors), _USUAL)
        errors = errors.clip(-most, most)
        features, pairs = _features(errors), np.flatnonzero(follows[:-1])
        table = features[pairs].reshape(-1, features.shape[-1])
        price[site] += features[-1] @ np.linalg.lstsq(table, errors[pairs + 1].ravel(), rcond=None)[0]
    return price


def _features(errors: Array) -> Array:
    """By day, slot of the next day, and feature."""
    slots = errors.shape[1]
    hours = 24 * np.arange(slots) / slots
    last, late = (errors[:, -max(1, one * slots // 24) :].mean(axis=1, keepdims=True) for one in _LATE_HOURS)
    columns = last, last * np.exp(-hours / _FADE_HOURS), late, errors, errors * (hours >= 24 - _LATE_HOURS[1])
    return np.stack(np.broadcast_arrays(*columns), axis=-1)
