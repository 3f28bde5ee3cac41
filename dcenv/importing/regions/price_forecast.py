"""A forecast of a real-time price from its own past, for a market that publishes no price ahead.

Its constants were chosen on the prices of 2022.
"""

import numpy as np

from dcenv.model.arrays import Array

PAST_DAYS = 28
LEAST_DAYS = 3
"""A forecast needs this many days of prices, and uses up to `PAST_DAYS`."""
LEAST_LEAD_HOURS = 12
METHOD = f"each hour's usual real price over the last {PAST_DAYS} days, moved toward the latest level"

_CLIPPED = 0.2  # of an hour's prices, at each end
_LIKE_DAY_WEIGHT = 3
_RECENT_DAYS = 2
_PERSISTENCE = 0.5


def forecast(known: Array, wanted: Array, weekend: Array) -> Array:
    """For the `wanted` hours, from the hourly prices that are `known`. All three count from the same hour."""
    days = min(len(known) // 24, PAST_DAYS)
    past = np.arange(len(known) - 24 * days, len(known)).reshape(days, 24)
    prices, ends = known[past], int(_CLIPPED * days)
    calm = prices.clip(*np.sort(prices, axis=0)[[ends, -1 - ends]])
    hour = (wanted - len(known)) % 24
    weights = np.where(weekend[past[:, hour]] == weekend[wanted], _LIKE_DAY_WEIGHT, 1)
    usual = np.average(calm[:, hour], axis=0, weights=weights)
    above = prices - calm.mean(axis=0)
    lately = np.median(above[-_RECENT_DAYS:]) - np.median(above)
    # Nobody can time a spike, but it is paid for. Without their mean, the site would look cheaper than it is.
    return usual + _PERSISTENCE * lately + (prices - calm).mean()
