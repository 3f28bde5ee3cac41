"""A forecast of a real-time price from its own past, for a market that publishes no price ahead."""

import numpy as np

from dcenv.model.arrays import Array

PAST_DAYS = 14
LEAST_DAYS = 3
"""A forecast needs this many days of prices, and uses up to `PAST_DAYS`."""
LEAST_LEAD_HOURS = 12
METHOD = "a trimmed mean of the same hour's real prices on the last 14 days"


def forecast(prices: Array, known: int, wanted: Array, weekend: Array) -> Array:
    """For the `wanted` hours, from the first `known` of the hourly `prices`."""
    days = min(known // 24, PAST_DAYS)
    past = np.sort(prices[known - 24 * days : known].reshape(days, 24), axis=0)
    return past[days // 7 : days - days // 7].mean(axis=0)[(wanted - known) % 24]
