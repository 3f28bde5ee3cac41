"""`headroom`: how many fleets are planned today."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcenv import Array, Briefing, Day, Fleet, FleetState, History, Plan, Settings, simulate
from policies.forecasting.features import Context, announced, series_of
from policies.forecasting.split import DaySplit
from policies.static import Static
from policies.uncertainty.sets import Box

_SHARES = (0.0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0, 1.5, 2.0, 3.0, 5.0, 8.0)
_TRIAL_DAYS = 20


@dataclass(kw_only=True, eq=False)
class Headroom(Static):
    """Plans for the forecast plus one fixed share, chosen for the lowest total cost. It shifts no load."""

    commit: str = "expected"
    share: float | None = None
    """The headroom above the forecast of demand. None leaves it to the training days."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.share is not None:
            self.require("share", "a number, 0 or more", lambda x: x >= 0)

    def learn_more(self, context: Context, observed: Array, split: DaySplit, seed: int) -> dict[str, Any]:
        return {"held_out": context.dates[split.calibration].astype(np.int64)}

    def fit(self, history: History, seed: int) -> None:
        """Try each share on days that the forecast did not learn from, until two in a row are no better."""
        super().fit(history, seed)
        if self.share is not None or not self.predictor:
            return
        days = np.searchsorted(history.dates.astype(np.int64), self.learned["held_out"])
        trials = list(zip(days, self.learned["predicted"][0], strict=True))[:: -(-len(days) // _TRIAL_DAYS)]
        costs: list[float] = []
        history = _for_single_days(history)
        while len(costs) < len(_SHARES) and (not costs or np.argmin(costs) >= len(costs) - 2):
            costs.append(sum(self._cost(history, *trial, _SHARES[len(costs)]) for trial in trials))
        self.learned["share"] = _SHARES[np.argmin(costs)]

    def _cost(self, history: History, index: int, expected: Array, share: float) -> float:
        """Of one day. Where days are joined, it is tried as a run of its own."""
        fleet, date = history.fleet, history.dates[index].item()
        day = Day(date, **{name: values[index] for name, values in series_of(history).items()})
        state = FleetState.first(fleet, date, date) if fleet.spec.carry_over else None
        briefing = Briefing(
            date, fleet, Settings(), history, forecasts={}, start=state, **announced(history, index)
        )
        plan = self.plan_for(
            briefing, [*self._boxes(expected, share)], expected if self.commit == "expected" else None
        )
        return simulate(fleet, day, plan, engine="analytic").metrics["total_cost"]

    def _boxes(self, expected: Array, share: float) -> list[Box]:
        return list(map(Box, expected, expected * (1 + share * self.joint[:, None]), expected))

    def calibrate(self, settings: Settings) -> None:
        if self.share is None:
            self.calibration_days(None)

    @property
    def chosen(self) -> float:
        return self.learned["share"] if self.share is None else self.share

    def sets(self, briefing: Briefing) -> list[Box]:
        return self._boxes(self.predict(briefing)[0], self.chosen)

    def plan(self, briefing: Briefing) -> Plan:
        plan = super().plan(briefing)
        plan.notes["headroom"] = self.chosen
        return plan


def _for_single_days(history: History) -> History:
    """A day that is tried alone has no calls, takes whole jobs for a fluid, and must finish its work."""
    spec, history = history.fleet.spec, replace(history, jobs=None, calls=None)
    if not spec.ends_open:
        return history
    fluid = {
        "jobs": None,
        "restart_minutes": None,
        "move_minutes": None,
        "max_slowdown": 0,
        "restart_price": 0,
    }
    classes = tuple(work.model_copy(update=fluid) for work in spec.training)
    return replace(history, fleet=Fleet(spec.model_copy(update={"training": classes, "open_end": False})))
