"""What the policies that learn share: one way to split the days, train, save, and plan from sets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dcenv import (
    CALIBRATION_SHARE,
    MIN_EXAMPLES,
    Array,
    Briefing,
    History,
    Plan,
    Policy,
    SetupError,
    calibration_days_needed,
)
from policies import checks
from policies.forecasting.features import Context, examples, layout, tomorrow
from policies.forecasting.network import Loss, MlpSettings, SquaredError
from policies.forecasting.predictor import Predictor, fit_predictor
from policies.forecasting.split import DaySplit, split_days
from policies.scheduling import expected_draw_kw, schedule
from policies.uncertainty.sets import Box, UncertaintySet


@dataclass(kw_only=True, eq=False)
class LearningPolicy(Policy):
    """Predicts every uncertain series with networks. A subclass turns a prediction into `sets`.

    Series lie on one axis: renewables by site, then training by class, then inference by service.
    """

    promises_epsilon: ClassVar[bool] = True
    fit_group: ClassVar[str | None] = "squared-error"
    shift: ClassVar[bool] = True

    calibration_share: float = CALIBRATION_SHARE
    hidden: int = MlpSettings.hidden
    steps: int = MlpSettings.steps
    learning_rate: float = MlpSettings.learning_rate
    weight_decay: float = MlpSettings.weight_decay
    commit: str = "worst"
    """Buy the power that the plan is ready to draw, as the paper does, or with `expected` what it expects."""

    require = checks.require

    def __post_init__(self) -> None:
        checks.require_calibration_share(self)
        checks.require_commitment(self)
        checks.require_count(self, "hidden")
        checks.require_count(self, "steps")
        self.require("learning_rate", "a number above 0, and 0.1 at most", lambda x: 0 < x <= 0.1)
        self.require("weight_decay", "a number from 0 to 10", lambda x: 0 <= x <= 10)
        self.predictor: Predictor | None = None
        self.learned: dict[str, Any] = {}

    @property
    def loss(self) -> Loss:
        return SquaredError()

    @property
    def joint(self) -> Array:
        """Which series are covered over the whole day: all but the renewables."""
        return self.learned["joint"] > 0

    def fit(self, history: History, seed: int) -> None:
        context, observed = examples(history)
        joint = np.arange(observed.shape[1]) >= len(history.fleet.sites)
        self.predictor = None
        self.learned = {"layout": layout(history), "examples": len(observed), "joint": joint.astype(int)}
        split = split_days(context.dates, self.calibration_share, seed, history.fleet.spec.lead_days)
        if len(observed) >= MIN_EXAMPLES:
            self.predictor = self.train(context, observed, split, seed)
            self.learned["predicted"] = self.predictor.predict(context.select(split.calibration))
            self.learned["observed"] = observed[split.calibration]
            self.learned |= self.learn_more(context, observed, split, seed)

    def train(self, context: Context, observed: Array, split: DaySplit, seed: int) -> Predictor:
        recipe = MlpSettings(self.hidden, self.steps, self.learning_rate, self.weight_decay)
        return fit_predictor(context, observed, split, self.loss, recipe, seed)

    def learn_more(self, context: Context, observed: Array, split: DaySplit, seed: int) -> dict[str, Any]:
        """Anything else to keep in `learned`, taken from the split's learning days."""
        return {}

    def calibration_days(self, epsilon: float | None) -> tuple[Array, Array]:
        """What was predicted and observed on them. They must be enough for `epsilon`, if it is given."""
        if not self.learned:
            raise SetupError(f"{type(self).__name__} has learned nothing yet: call fit or restore first.")
        have = len(self.learned.get("observed", ()))
        if self.predictor is None or (epsilon and have < calibration_days_needed(epsilon)):
            raise checks.too_few_days(epsilon, self.calibration_share, self.learned["examples"], have)
        return self.learned["predicted"], self.learned["observed"]

    def predict(self, briefing: Briefing) -> Array:
        """The networks' outputs for the briefing's day, by output, series and slot."""
        context = tomorrow(briefing)
        if self.predictor is None:
            raise SetupError(f"{type(self).__name__} has no networks: fit it on more days before planning.")
        if layout(briefing.history) != self.learned["layout"]:
            raise SetupError(
                f"{type(self).__name__} learned from other series, forecasts or slots than this scenario "
                "has. Train it on this scenario."
            )
        return self.predictor.predict(context)[:, 0]

    def sets(self, briefing: Briefing) -> Sequence[UncertaintySet]:
        """What to cover for each series. A renewable counts on its set's `low`."""
        raise NotImplementedError

    def plan(self, briefing: Briefing) -> Plan:
        expected = self.expected(self.predict(briefing)) if self.commit == "expected" else None
        return self.plan_for(briefing, list(self.sets(briefing)), expected)

    def plan_for(self, briefing: Briefing, sets: list[UncertaintySet], expected: Array | None) -> Plan:
        """The plan that covers the sets. With `expected`, it buys only what such a day would draw."""
        sites, classes = len(briefing.fleet.sites), len(briefing.fleet.classes)
        plan = schedule(
            briefing,
            renewable=[Box(np.maximum(one.low, 0), np.maximum(one.high, 0)) for one in sets[:sites]],
            training=sets[sites : sites + classes],
            inference=sets[sites + classes :],
            shift=self.shift,
        )
        if expected is not None:
            plan.committed_kw = expected_draw_kw(
                briefing, plan, *np.split(expected, [sites, sites + classes])
            )
        return plan

    def expected(self, predicted: Array) -> Array:
        """The point forecast among the networks' outputs."""
        return predicted[0]

    def state(self) -> dict[str, Any]:
        return self.learned | ({"predictor": self.predictor.state()} if self.predictor else {})

    def restore(self, state: dict[str, Any]) -> None:
        self.learned = {name: value for name, value in state.items() if name != "predictor"}
        self.predictor = Predictor.restored(self.loss, state["predictor"]) if "predictor" in state else None


def boxes(low: Array, high: Array) -> list[Box]:
    """A box for each series, cut off at zero, below which no series goes."""
    # The cut must not move the center, or a wide margin would be taken for demand that is expected.
    return list(map(Box, *np.maximum([low, high, (low + high) / 2], 0)))
