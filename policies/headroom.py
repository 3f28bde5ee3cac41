"""`headroom`: how many fleets are planned today."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcenv import (
    Array,
    Briefing,
    Day,
    Fleet,
    FleetState,
    History,
    Plan,
    Settings,
    planned_load_kw,
    simulate,
)
from policies.checks import require_choice
from policies.forecasting.features import Context, announced, examples, series_of
from policies.forecasting.split import DaySplit
from policies.margins import trial_days, tune, with_floors
from policies.scheduling import expected_draw_kw
from policies.scheduling.blocks import fixed_split
from policies.scheduling.look_ahead import call_limits_kw
from policies.scheduling.pools import Pools
from policies.static import Static
from policies.uncertainty.sets import Box

_SHARES = (0.0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0, 1.5, 2.0, 3.0, 5.0, 8.0)
_SAFE_SHARES = np.append(np.arange(0, 100, 5), [100, 125, 150, 200, 300]) / 100
_TRIAL_DAYS = 20


@dataclass(kw_only=True, eq=False)
class Headroom(Static):
    """Plans for the forecast plus one fixed share, chosen for cost or for ε. It shifts no load."""

    commit: str = "expected"
    share: float | None = None
    """The headroom above the forecast of demand. None leaves it to the training days."""
    tune: str = "cost"
    """With `epsilon`, each service gets the cheapest share and floor that kept ε, and training every GPU."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice(self, "tune", "cost", "epsilon")
        if self.share is not None:
            self.require("share", "a number, 0 or more", lambda x: x >= 0)

    @property
    def promises_epsilon(self) -> bool:  # type: ignore[override]
        return self.tune == "epsilon"

    def learn_more(self, context: Context, observed: Array, split: DaySplit, seed: int) -> dict[str, Any]:
        dates = context.dates.astype(np.int64)
        return {"held_out": dates[split.calibration], "last_day": int(dates[-1])}

    def fit(self, history: History, seed: int) -> None:
        """Try each share on days that the forecast did not learn from, until two in a row are no better."""
        super().fit(history, seed)
        if self.share is not None or not self.predictor or self.tune == "epsilon":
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
            self.calibration_days(settings.epsilon if self.tune == "epsilon" else None)

    @property
    def chosen(self) -> float:
        return self.learned["share"] if self.share is None else self.share

    def sets(self, briefing: Briefing) -> list[Box]:
        return self._boxes(self.predict(briefing)[0], self.chosen)

    def plan(self, briefing: Briefing) -> Plan:
        if self.tune == "epsilon":
            return self._plan_for_epsilon(briefing)
        plan = super().plan(briefing)
        plan.notes["headroom"] = self.chosen
        return plan

    def _plan_for_epsilon(self, briefing: Briefing) -> Plan:
        fleet, expected = briefing.fleet, self.predict(briefing)[0]
        ends = np.cumsum([len(fleet.sites), len(fleet.classes)])
        forecast, observed = (np.split(one, ends, axis=1) for one in self._trials(briefing, expected))
        share, likely, high = self.share or 0.0, np.split(expected, ends), expected.copy()
        high[ends[1] :] *= 1 + share
        if self.share is None and fleet.services:
            provided = with_floors(np.multiply.outer(1 + _SAFE_SHARES, forecast[2]))
            tuned = tune(briefing.history, _SAFE_SHARES, provided, observed[2], briefing.settings.epsilon)
            shares, floor, ceiling = (one[:, None] for one in tuned)
            rate = _ready_for_a_call(briefing, np.maximum(likely[2] * (1 + shares), floor))
            high[ends[1] :] = np.maximum(np.minimum(rate, ceiling), likely[2])
            share = float(shares.mean())
        plan = self.plan_for(briefing, list(map(Box, expected, high, expected)), None)
        errors = np.sqrt(np.mean((observed[1] - forecast[1]) ** 2, axis=(0, 2)))
        ready_kw = _open_every_gpu(briefing, plan, likely[0], errors)
        if self.commit == "expected":
            plan.committed_kw = expected_draw_kw(briefing, plan, *likely)
        else:
            plan.grid_kw = ready_kw
        plan.notes["headroom"] = share
        return plan

    def _trials(self, briefing: Briefing, expected: Array) -> tuple[Array, Array]:
        """What was forecast and observed on the latest days that the networks did not learn from."""
        if self.predictor is None:
            return expected[None], expected[None]
        most = trial_days(briefing.settings.epsilon)
        forecast, observed = self.learned["predicted"][0], self.learned["observed"]
        context, since = examples(briefing.history)
        days = np.flatnonzero(context.dates.astype(np.int64) > self.learned["last_day"])[-most:]
        if len(days):
            forecast = np.concatenate([forecast, self.predictor.predict(context.select(days))[0]])
            observed = np.concatenate([observed, since[days]])
        return forecast[-most:], observed[-most:]


def _ready_for_a_call(briefing: Briefing, rate: Array) -> Array:
    """These rates, raised until the other sites can take what any one has no power for in a call."""
    fleet, facilities, pools = briefing.fleet, briefing.facilities, Pools(briefing.fleet)
    parts = np.transpose([fixed_split(fleet.inference_gpus, sites) for sites in pools.usable.any(axis=2).T])
    idle_kw = facilities.load_kw(fleet.all_idle_kw[:, None])
    serving_kw = facilities.overhead * ((parts * pools.least_kw) @ rate)
    lost = 1 - ((fleet.firm_kw[:, None] - idle_kw) / serving_kw.clip(1e-9)).clip(0, 1)
    others = np.divide(parts, 1 - parts, out=np.zeros_like(parts), where=parts < 1)
    return rate * (1 + (others[..., None] * lost[:, None]).max(axis=0))


def _open_every_gpu(briefing: Briefing, plan: Plan, renewable_kw: Array, errors: Array) -> Array:
    """Raise the quotas to all the GPUs that have power, and return what the plan is then ready to draw.

    Classes share what is spare by the size of their forecasts' `errors`.
    """
    fleet, facilities = briefing.fleet, briefing.facilities
    cap = 1.0 if plan.power_cap is None else plan.power_cap
    gpu_kw = np.maximum(cap * fleet.training_kw[:, None] - fleet.idle_gpu_kw[:, None, None], 0)
    # A job that cannot pause would run on into a call.
    calls_left = np.isfinite(call_limits_kw(briefing, fleet.slots))[:, None, ::-1].cumsum(axis=2)[..., ::-1]
    rigid = fleet.whole & np.isinf(fleet.restart_s)
    able = fleet.class_allowed[..., None] & ~(rigid[:, None] & (calls_left > 0))

    def net_kw() -> Array:
        return planned_load_kw(fleet, plan, briefing) + plan.charge_kw - plan.discharge_kw - renewable_kw

    def grow(more: Array) -> None:
        spare_kw = (facilities.grid_max_kw - net_kw()) / facilities.overhead
        by_gpus = (fleet.training_gpus[:, None] - plan.gpus.sum(axis=1)) / more.sum(axis=1).clip(1e-12)
        by_power = spare_kw / (more * gpu_kw).sum(axis=1).clip(1e-12)
        plan.gpus = plan.gpus + more * np.minimum(by_gpus, by_power).clip(0, 1)[:, None]

    # A quota that fell during the day would pause jobs, or be violated by those that cannot pause.
    grow((plan.gpus.max(axis=2, keepdims=True) - plan.gpus) * able * fleet.whole[:, None])
    parts = able * (errors[:, None] + 1e-9)
    grow(fleet.training_gpus[:, None, None] * parts / parts.sum(axis=1, keepdims=True).clip(1e-30))
    return net_kw().clip(0, facilities.grid_max_kw)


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
