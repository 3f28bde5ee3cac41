"""`ulro-adaptive`: ULRO's promise at a lower cost, and kept when demand drifts."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from dcenv import Briefing, History, Outcome, Plan, Policy, Settings, SetupError
from policies.adaptive.bounds import WARM_UP_DAYS
from policies.adaptive.learner import Learner, days_needed
from policies.adaptive.pooling import Backstop, schedule_pooled
from policies.adaptive.settings import AdaptiveSettings
from policies.checks import remedy
from policies.scheduling import expected_draw_kw, schedule

_BORROWED_DAYS = 60


@dataclass(kw_only=True, eq=False)
class UlroAdaptive(AdaptiveSettings, Policy):
    """Robust to one-sided sets that are learned and calibrated online, so that ε holds under drift.

    Its sets follow from the briefing alone, and the learner that it keeps only saves going through the past
    again. The one exception is the backstop, which counts the training violations of the days it observes.
    """

    promises_epsilon: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._fitted_on: History | None = None
        self._learner: Learner | None = None
        self._backstop = Backstop()

    def fit(self, history: History, seed: int) -> None:
        self._fitted_on, self._learner = history, None

    def calibrate(self, settings: Settings) -> None:
        self._backstop = Backstop()
        if (history := self._fitted_on) is not None:
            _require_days(len(history), settings.epsilon)
            # Up to its first gap, the training history is how every later briefing begins.
            unbroken = int((history.dates - history.dates[0] == np.arange(len(history))).sum())
            self._caught_up(history, unbroken, settings.epsilon)

    def plan(self, briefing: Briefing) -> Plan:
        learner = self._learner_for(briefing).ready_to_plan()
        sites, classes, services = inputs = learner.inputs(briefing)
        likely, buys_less = learner.expected(inputs), self.commit == "expected"
        given: dict[str, Any] = {
            "renewable": learner.renewable.boxes(sites),
            "inference": learner.inference.boxes(services),
            "likely": likely if buys_less and self.likely_cost else None,
        }
        boxes = learner.training.boxes(classes)
        if self.pooling:
            backstop = self.feedback * self._backstop.excess(learner.epsilon)
            plan = schedule_pooled(briefing, learner.pooled_work(classes, backstop), boxes, **given)
            plan.notes["backstop"] = float(backstop.max(initial=0))
        else:
            plan = schedule(briefing, training=boxes, **given)
        if buys_less:
            plan.committed_kw = expected_draw_kw(briefing, plan, *likely[:3])
        return plan

    def observe(self, outcome: Outcome) -> None:
        self._backstop.add(outcome)
        if self._learner and self._learner.days >= days_needed(self._learner.epsilon):
            self._fitted_on = None  # no later day borrows from it, and it would be copied for each

    def state(self) -> dict[str, Any]:
        """Nothing: `plan` learns it all from the briefing."""
        return {}

    def _new_learner(self, history: History, epsilon: float) -> Learner:
        return Learner(
            history,
            epsilon,
            AdaptiveSettings(**{one.name: getattr(self, one.name) for one in fields(AdaptiveSettings)}),
        )

    def _caught_up(self, history: History, days: int, epsilon: float) -> Learner:
        if not (self._learner and self._learner.days <= days and self._learner.continues(history, epsilon)):
            self._learner = self._new_learner(history, epsilon)
        self._learner.catch_up(history, days)
        return self._learner

    def _learner_for(self, briefing: Briefing) -> Learner:
        past, epsilon = briefing.history, briefing.settings.epsilon
        if len(past) >= days_needed(epsilon):
            return self._caught_up(past, len(past), epsilon)
        # A shuffled split can test one of the first days. Later training days then stand in for a past.
        learner = self._new_learner(past, epsilon)
        if self._fitted_on is not None:
            later = np.flatnonzero(self._fitted_on.dates > np.datetime64(briefing.day))
            learner.learn(self._fitted_on, later[: max(_BORROWED_DAYS, days_needed(epsilon))])
        learner.learn(past, range(len(past)))
        _require_days(learner.days, epsilon)
        return learner


def _require_days(days: int, epsilon: float) -> None:
    if days < days_needed(epsilon):
        raise SetupError(
            f"Too few days: ε = {epsilon:g} needs {days_needed(epsilon)} to learn from, and there are "
            f"{days}. {remedy(days - WARM_UP_DAYS)}"
        )
