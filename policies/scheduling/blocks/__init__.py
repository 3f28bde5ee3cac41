"""The program's blocks: energy, the workloads that draw on it, and a user's own rules.

A block owns its variables and rows, the prices of its terms of the bill, and the fields of the `Plan` that it
writes. The planner takes every block through the steps of `Block`, in their order there.
"""

from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dcenv import Array, Plan
from policies.scheduling.problem import Problem
from policies.scheduling.program import ABSENT, Program, Solution

_SHORTFALL_MARKUP = 200.0
"""A kWh of demand left uncovered costs the program at least this many of the day's dearest kWh."""
_SURCHARGES = {0.5: 5.0, 1.0: 30.0}
"""Past each part of the margin, how many more times its usual price a shortfall costs."""
DEEPEST = 1 + sum(_SURCHARGES.values())


class Penalties:
    """Covering comes before cost. Where not all can be covered, the settlement's prices rank the work."""

    def __init__(self, problem: Problem, dearest_kw: float) -> None:
        fleet, overhead = problem.fleet, problem.facilities.overhead
        kw = np.maximum(np.concatenate([fleet.training_kw, problem.pools.least_kw.max(axis=0)]), 1e-3)
        kw = kw * overhead.max()
        prices = [fleet.settlement.late_gpu_hour, fleet.settlement.excess_request * 3600]
        worth = np.repeat(prices, [len(fleet.classes), len(fleet.services)]) / kw
        # The order is kept, in a range so narrow that the depth of a shortfall always counts for more.
        worth = 1 + 3 * worth / (worth.max(initial=0) or 1)
        kw_penalty = _SHORTFALL_MARKUP * dearest_kw * worth
        self.gpu, self.request = np.split(kw_penalty * kw, [len(fleet.classes)])
        spread = overhead.max() / overhead.min()
        # Under a cap, and beside its idle power, a GPU gives less power back when it is left out.
        least_kw = fleet.least_power_cap * fleet.training_kw - fleet.idle_gpu_kw.max()
        spread /= (least_kw / fleet.training_kw).clip(0.01).min(initial=1)
        self.deficit_kw = 5 * spread * kw_penalty.max(initial=_SHORTFALL_MARKUP * dearest_kw)
        self.mild_kw = _SHORTFALL_MARKUP / 10 * dearest_kw
        """Dearer than any power, and cheaper than missing demand."""


class Block:
    """Money is in the energy block's `unit`s. Arrays end with the problem's slots."""

    decisions: ClassVar[tuple[str, ...]] = ()
    """The fields of a `Plan` that a user's rules may name."""
    dearest_kw = 0.0
    """The most that its terms of the bill, energy aside, charge for a kW in a slot. Penalties outweigh it."""

    def state(self, program: Program, penalties: Penalties) -> None:
        """Add its variables and rows."""
        raise NotImplementedError

    def variables(self, decision: str) -> list[Array]:
        """The variables whose sum is one of its `decisions`."""
        raise NotImplementedError

    def tighten(self, solution: Solution) -> bool:
        """State any rows, left out so far, that a solution breaks. True if there were some."""
        return False

    def covers(self, solution: Solution) -> bool:
        """False if a relaxed solution leaves out some of today's demand."""
        return True

    def separate(self, solution: Solution) -> bool:
        """Rule out what a solution mixes and a plan cannot. True if there was some."""
        return False

    def ration(self) -> None:
        """The sets cannot all be covered: spread the shortfall."""

    def after_rounding(self, relaxed: Solution) -> None:
        """Prepare for a solve around whole instances, whose load is not quite the relaxed solution's."""

    def settle(self, solution: Solution) -> bool:
        """Fix what the plan will keep of a solution, rid of dust. True if that calls for a last solve."""
        return False

    def write(self, solution: Solution, plan: Plan) -> None:
        """Fill in its fields from a solution of the settled program."""

    def charges(self, solution: Solution) -> float:
        """Its terms of the bill. This and the next two add up to its part of the objective."""
        return 0.0

    def steering(self, solution: Solution) -> float:
        """What nobody pays: the prices that break ties, or keep the program from wasting power."""
        return 0.0

    def shortfall(self, solution: Solution) -> float:
        """The penalties for what today lacks."""
        return 0.0


class Workload(Block):
    """A block whose GPUs draw power."""

    def gpu_kw(self, solution: Solution) -> tuple[Array, Array]:
        """By site and slot, what the settled plan's GPUs draw if all work comes, and on the likely day."""
        raise NotImplementedError


class Use(NamedTuple):
    """Parts of the power that some GPUs would draw if all of their work came."""

    likely: Array
    ready: Array
    """What must fit within a site's supply, and counts towards its peak."""


FULL_USE = Use(np.ones(1), np.ones(1))


def ration(program: Program, short: Array, margin: ArrayLike, *terms: tuple[Array, ArrayLike]) -> None:
    """Surcharge what is `short` beyond parts of a margin: a constant plus terms of (variables, factor).

    At one price for each unit missing, the program would drop a power-hungry service altogether to keep the
    others' whole margins. So a shortfall costs more the deeper it cuts: the top half of every margin goes
    first, then the rest of it, and only then the demand that is expected.
    """
    for part, surcharge in _SURCHARGES.items():
        rows = program.rows(short != ABSENT, upper=part * np.asarray(margin))
        program.add(rows, short)
        program.add(rows, program.variables(short != ABSENT, cost=surcharge * program.cost[short]), -1)
        for variables, factor in terms:
            program.add(rows, variables, -part * np.asarray(factor))


def fixed_split(gpus: Array, allowed: Array) -> Array:
    """Each site's part of some work, in proportion to its GPUs; equal parts if no allowed site has any."""
    weights = gpus * allowed if (gpus * allowed).any() else allowed.astype(float)
    return weights / max(weights.sum(), 1)
