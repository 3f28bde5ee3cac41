"""Which days train a policy and which test it, and how many it takes to promise a violation rate ε."""

import math
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.errors import InputError, suggest

SPLITS = ("time", "shuffle")
TEST_SHARE = Fraction(2, 5)
CALIBRATION_SHARE = 0.3
"""The share of a learning policy's days that calibrate, by default."""
MIN_EXAMPLES = 14
"""With fewer days that follow another, no forecaster is trained."""


class TrainTestSplit(NamedTuple):
    """Positions of days, each in time order."""

    train: Array
    test: Array


def split_days(days: int, test_days: int | None = None, split: str = "time", seed: int = 0) -> TrainTestSplit:
    """Test on the last days (`time`) or on days drawn at random (`shuffle`), and train on the rest."""
    if split not in SPLITS:
        raise InputError(f"Unknown split {split!r}. {suggest(split, SPLITS)}")
    count = max(1, round(TEST_SHARE * days)) if test_days is None else test_days
    if not 1 <= count <= days:
        raise InputError(f"--test-days is {count}; the scenario has {days} days, so give 1 to {days}.")
    everything = np.arange(days)
    if split == "time" or count == days:
        test = everything[days - count :]
    else:
        # The first day has no evening before it to plan from.
        test = np.sort(np.random.default_rng(seed).choice(everything[1:], count, replace=False))
    return TrainTestSplit(np.setdiff1d(everything, test), test)


@lru_cache
def as_written(share: float) -> Fraction:
    """A share as the user meant it. In floating point 10 × (1 − 0.7) is above 3, and would round up to 4."""
    return Fraction(share).limit_denominator(10**12) or Fraction(share)


@lru_cache
def calibration_days_needed(epsilon: float) -> int:
    """The fewest calibration days N for which the conformal rank ⌈(N + 1)(1 − ε)⌉ is among them."""
    return max(1, math.ceil(1 / as_written(epsilon)) - 1)


def training_days_needed(epsilon: float, calibration_share: float = CALIBRATION_SHARE) -> int:
    """The days in a row that a learning policy needs. The first has no day before it to forecast from."""
    return 1 + max(MIN_EXAMPLES, math.ceil(calibration_days_needed(epsilon) / as_written(calibration_share)))
