"""How wide a day's margins are: a conformal quantile of nearby days' scores, and feedback on the misses.

The feedback is run again from the end of training for each day, so a day follows from its briefing alone.
"""

from typing import Any

import numpy as np

from dcenv import Array, Fleet, calibration_days_needed
from policies.forecasting.nowcast import TINY
from policies.mpc.bounds import LEAD_IN_DAYS, Backtest, Calibration
from policies.uncertainty import conformal

FEEDBACK_DAYS = 366
"""The feedback sets out no further back than this."""
_GROUP_FACTOR = 2
"""Working days and weekends are calibrated apart once there are this many times the days that ε needs."""


class Calibrator:
    """For the days of a backtest, which are named by their positions in it."""

    def __init__(
        self,
        learned: dict[str, Any],
        backtest: Backtest,
        dates: Array,
        fleet: Fleet,
        epsilon: float,
        *,
        window: int,
        by_group: bool,
        burst_limit: bool,
    ) -> None:
        self._backtest, self._dates, self._epsilon = backtest, dates, epsilon
        self._window, self._by_group, self._burst_limit = window, by_group, burst_limit
        self._needed = calibration_days_needed(epsilon)
        self._since_training = np.flatnonzero(dates[1:-1] > learned["dates"].max())[-FEEDBACK_DAYS:] + 1
        unseen = np.flatnonzero(~np.isin(dates[1:-1], learned["dates"])) + 1
        self._scored = np.append(learned["held_out"], dates[unseen])
        self._position = np.append(np.full(len(learned["held_out"]), np.nan), unseen)
        self._scores = np.concatenate([learned["scores"], backtest.scores[unseen]])
        self._works, self._scored_works = (
            np.is_busday(fleet.calendar_day(one.astype("datetime64[D]"))) for one in (dates, self._scored)
        )

    def _calibration(self, day: int, widening: Array, slots: slice) -> Calibration:
        backtest, ago = self._backtest, day - self._position
        known = np.flatnonzero(~((ago < 1) | (ago > self._window)))
        distance = np.abs(self._scored[known] - self._dates[day])
        nearest = known[np.argsort(distance, kind="stable")[: self._window]]
        alike = nearest[self._scored_works[nearest] == self._works[day]]
        if self._by_group and len(alike) >= _GROUP_FACTOR * self._needed:
            nearest = alike
        threshold = np.maximum(conformal.threshold(self._scores[nearest, :, slots], self._epsilon), 0)
        worst = backtest.worst_missed[max(day - self._window - LEAD_IN_DAYS, 0) + 1 : day]
        most = np.full(backtest.harm.shape, np.inf)
        if self._burst_limit and len(worst) >= self._needed:
            bursty = conformal.most_margin(worst, backtest.mean[day], self._epsilon)
            most = np.where(backtest.renewable[:, None], np.inf, bursty)
        return Calibration(threshold, most, widening)

    def last_day(self, feedback: float) -> Calibration:
        """Each day on which a demand broke its bound has widened its margins, and others narrowed them."""
        backtest = self._backtest
        offset = conformal.Margin(backtest.harm.shape, self._epsilon, feedback, self._window, least=0.0)
        for day in self._since_training.tolist() if feedback else ():
            # Demand has the same threshold in every slot.
            issued = self._calibration(day, 1 + offset.offsets[0], slice(1))
            size = backtest.size[day]
            broken = backtest.missed[day] > issued.margin(backtest.spread[day], size) + TINY * size
            offset.feed_back((broken.any(axis=1) & ~backtest.renewable)[:, None])
        return self._calibration(len(self._dates) - 1, 1 + offset.offsets[0], slice(None))
