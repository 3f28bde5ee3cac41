"""95% intervals for the mean of a daily series whose neighbouring days are alike.

Nothing here is random, and an interval depends on its own series alone. Days come oldest first.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import fft, special

from dcenv.model.arrays import Array

TAIL = 0.025


def mean_interval(values: Array) -> tuple[float, float]:
    """The interval of a quantity with no natural bounds, such as a cost. NaN for fewer than two days."""
    if len(values) < 2 or not np.isfinite(values).all():
        return math.nan, math.nan
    mean, margin = float(values.mean()), _margin(values)
    return mean - margin, mean + margin


def rate_interval(shares: Array, among: int = 1) -> tuple[float, float]:
    """The interval of a daily share. It stays in [0, 1], and has width even if every day was the same.

    For a share that was picked from `among` others, it is widened to hold for all of them (Bonferroni).
    """
    if not len(shares) or not np.isfinite(shares).all():
        return math.nan, math.nan
    tail = TAIL / among
    mean, margin = float(shares.mean()), _margin(shares, tail)
    low = min(_correlated_bound(mean, margin, tail), _unseen_day_bound(shares, tail))
    high = 1 - min(_correlated_bound(1 - mean, margin, tail), _unseen_day_bound(1 - shares, tail))
    return min(mean, low), max(mean, high)


def _margin(values: Array, tail: float = TAIL) -> float:
    """Half an interval, from the series' slowest cosine waves: only slow swings move a mean."""
    if np.ptp(values) == 0:
        return 0.0
    days = len(values)
    centred = values - values.mean()
    waves = wave_count(days)
    power = np.mean(fft.dct(centred, norm="ortho")[1 : waves + 1] ** 2)
    # A persistent series moves its mean by more than even those waves show. Make up what AR(1) predicts.
    in_mean, in_waves = _lag_weights(days)
    correlations = _persistence(centred) ** np.arange(days)
    shortfall = np.sum(in_mean * correlations) / np.sum(in_waves * correlations)
    return float(special.stdtrit(waves, 1 - tail) * math.sqrt(power * shortfall / days))


def wave_count(days: int) -> int:
    """How many independent swings so many days are taken to hold."""
    return min(days - 1, max(4, round(0.4 * days ** (2 / 3))))


def _persistence(centred: Array) -> float:
    """The correlation of a day with the next, less its small-sample bias, capped for short series."""
    days = len(centred)
    scaled = centred / np.abs(centred).max()
    seen = float(np.sum(scaled[1:] * scaled[:-1]) / np.sum(scaled**2))
    return max(0.0, min(seen + (1 + 4 * seen) / days, 1 - 3 / days))


@lru_cache(maxsize=16)
def _lag_weights(days: int) -> tuple[Array, Array]:
    """What the correlation at each lag adds to the variance of the mean, and to that of the slow waves."""
    basis = fft.idct(np.eye(wave_count(days) + 1, days), norm="ortho")
    weights = fft.irfft(np.abs(fft.rfft(basis, 2 * days)) ** 2)[:, :days]
    weights[:, 1:] *= 2
    return weights[0], weights[1:].mean(axis=0)


def _correlated_bound(mean: float, margin: float, tail: float) -> float:
    """Clopper and Pearson's lower bound, for as many independent trials as would give this margin."""
    if margin < 1e-9 or not 1e-9 < mean < 1 - 1e-9:
        return mean
    trials = max(1.0, mean * (1 - mean) * (special.ndtri(tail) / margin) ** 2)
    return float(special.betaincinv(mean * trials, (1 - mean) * trials + 1, tail))


def _unseen_day_bound(shares: Array, tail: float) -> float:
    """A lower bound that allows for a day unlike any seen: add one with a share of 0, and match a beta law.

    Where every share is 0 or 1, this is Clopper and Pearson's bound for independent days.
    """
    padded = np.append(shares, 0.0)
    mean, variance = float(padded.mean()), float(padded.var()) / (len(padded) + 1)
    if mean < 1e-9:
        return 0.0
    size = mean * (1 - mean) / variance - 1
    return float(special.betaincinv(mean * size, (1 - mean) * size, tail))
