"""`mpc`: commit to a day's power, then plan the rest of the day again as each slot begins."""

import copy
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

import dcenv
from dcenv import Briefing, History, IntradayPolicy, Plan, Settings, SetupError, SlotBriefing, SlotDecision
from policies import checks
from policies.forecasting.features import completed, days_after_another, layout
from policies.forecasting.nowcast import Nowcaster, SeriesRecord
from policies.forecasting.split import split_days
from policies.mpc.bounds import LEAD_IN_DAYS, Backtest, CalibratedBounds
from policies.mpc.calibration import FEEDBACK_DAYS, Calibrator
from policies.mpc.controller import Controller, commit
from policies.scheduling import Basis


class Mpc(IntradayPolicy):
    """Replans each slot, within conformal bounds on a forecast that follows the day.

    `calibration_share` of the training days are held out from the forecaster. A day's bounds are calibrated
    on the `window` days nearest to it, among those and the days that have passed since. With `by_group`,
    a working day is calibrated on working days, and a weekend on weekends. With `burst_limit`, a bursty
    series' margin stays within the errors that it has really had. After training, each day on which a demand
    breaks its bound widens its margins by about `feedback` of their size, and other days take that back. All
    but the nearest slots are planned `coarse_minutes` at a time, or twice that with whole jobs, and those
    after midnight `tomorrow_minutes` at a time.
    """

    promises_epsilon = True

    def __init__(
        self,
        *,
        calibration_share: float = dcenv.CALIBRATION_SHARE,
        window: int = 99,
        by_group: bool = True,
        burst_limit: bool = True,
        coarse_minutes: int = 60,
        tomorrow_minutes: int = 180,
        feedback: float = 0.2,
    ) -> None:
        self.calibration_share: float = calibration_share
        self.window: int = window
        self.by_group: bool = by_group
        self.burst_limit: bool = burst_limit
        self.coarse_minutes: int = coarse_minutes
        self.tomorrow_minutes: int = tomorrow_minutes
        self.feedback: float = feedback
        checks.require(self, "feedback", "a number from 0 to 2", lambda x: 0 <= x <= 2)
        checks.require_count(self, "coarse_minutes")
        checks.require_count(self, "tomorrow_minutes")
        checks.require_switch(self, "by_group")
        checks.require_switch(self, "burst_limit")
        checks.require_calibration_share(self)
        checks.require_count(self, "window")
        self._learned: dict[str, Any] = {}
        self._controller: Controller | None = None
        self._last: tuple[SeriesRecord, Backtest] | None = None
        """The first slot usually knows no more than the commitment did, and then needs no new backtest."""
        self._committed: tuple[date, Basis] | None = None
        """The last commitment's day and optimum, from which each run of that day sets out."""

    def fit(self, history: History, seed: int) -> None:
        days = days_after_another(history)
        self.restore({"layout": layout(history), "examples": len(days)})
        if len(days) < dcenv.MIN_EXAMPLES:
            return
        record = SeriesRecord.of(history)
        split = split_days(history.dates[days], self.calibration_share, seed)
        nowcaster, held_out = Nowcaster.fit(record, days[split.learning]), days[split.calibration]
        self._learned |= {
            "nowcaster": vars(nowcaster),
            "dates": history.dates.astype(np.int64),
            "held_out": history.dates[held_out].astype(np.int64),
            "scores": Backtest(nowcaster, record, history.fleet).scores[held_out],
            "peak": record.observed.max(axis=(0, 2)),
        }

    def calibrate(self, settings: Settings) -> None:
        """Only checks that there are days enough: each day is calibrated as it is planned."""
        if not self._learned:
            raise SetupError("Mpc has learned nothing yet: call fit or restore first.")
        if (have := len(self._learned.get("held_out", ()))) < dcenv.calibration_days_needed(settings.epsilon):
            raise checks.too_few_days(
                settings.epsilon, self.calibration_share, self._learned["examples"], have
            )

    def outlook(self, briefing: Briefing) -> CalibratedBounds:
        """The forecasts and bounds for the briefing's day."""
        self.calibrate(briefing.settings)
        learned, epsilon = self._learned, briefing.settings.epsilon
        if not len(briefing.history):
            raise SetupError(f"{briefing.day} has no day before it to forecast it from. Plan a later day.")
        if layout(briefing.history) != learned["layout"]:
            raise SetupError(
                "Mpc was fitted on other series, forecasts or slots than this scenario's. Fit it on this one."
            )
        window = max(self.window, dcenv.calibration_days_needed(epsilon))
        nowcaster = Nowcaster(**learned["nowcaster"])
        since = int(np.count_nonzero(briefing.history.dates.astype(np.int64) > learned["dates"].max()))
        days = max(window, min(since, FEEDBACK_DAYS) * bool(self.feedback))
        record = SeriesRecord.ending_with(briefing, days + LEAD_IN_DAYS)
        if not (self._last and self._last[0].same_as(record)):
            self._last = replace(record), Backtest(nowcaster, record, briefing.fleet)  # without its baseline
        backtest = self._last[1]
        calibration = Calibrator(
            learned,
            backtest,
            record.dates.astype(np.int64),
            briefing.fleet,
            epsilon,
            window=window,
            by_group=self.by_group,
            burst_limit=self.burst_limit,
        ).last_day(self.feedback)
        past = briefing.history
        peaks = [one.max(axis=0).max(axis=1) for one in (past.renewable_kw, past.training, past.inference)]
        peak = np.maximum(learned["peak"], np.concatenate(peaks))
        return CalibratedBounds(nowcaster, backtest, calibration, window + LEAD_IN_DAYS, peak, briefing.fleet)

    def plan(self, briefing: Briefing) -> Plan:
        self._committed = briefing.day, Basis()
        return commit(briefing, self.outlook(completed(briefing)), self.tomorrow_minutes, self._committed[1])

    def decide(self, now: SlotBriefing) -> SlotDecision:
        if now.slot == 0 or self._controller is None:
            day, basis = self._committed or (None, None)
            basis = copy.copy(basis) if basis and day == now.briefing.day else Basis()
            minutes = self.coarse_minutes, self.tomorrow_minutes
            self._controller = Controller(now.briefing, self.outlook(now.briefing), *minutes, basis)
        decision = self._controller.decide(now)
        if now.slot == now.briefing.fleet.slots - 1:
            self._controller = None
        return decision

    def state(self) -> dict[str, Any]:
        return dict(self._learned)

    def restore(self, state: dict[str, Any]) -> None:
        self._learned, self._last, self._committed = dict(state), None, None
