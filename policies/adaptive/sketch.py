"""When a plan would run its training work, without the solves that round and settle it."""

from collections.abc import Sequence
from typing import Any

from dcenv import Array, Briefing, Plan
from policies.scheduling.large_fleets import LargeProblem, is_large
from policies.scheduling.planner import Model
from policies.scheduling.problem import Problem
from policies.uncertainty.sets import UncertaintySet

_TOLERANCE = 1e-5


def sketched_shares(briefing: Briefing, training: Sequence[UncertaintySet], **given: Any) -> Array:
    """The shares of `schedule`'s first solve, whose instances are fractions. The keywords are its own."""
    kind = LargeProblem if is_large(briefing) and given.get("likely") else Problem
    model = Model(kind(briefing, training=training, **given), merged=True)
    model.program.cone_tolerance = _TOLERANCE
    solution, plan = model.solve(), Plan.empty(briefing.fleet)
    model.training.settle(solution)
    model.training.write(solution, plan)
    return plan.share
