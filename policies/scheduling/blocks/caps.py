"""Power caps. The program spreads a site's GPUs over the points of their class's curve.

A plan has one cap for all of them, which is the mean of those points' powers. That gives the speed which the
program counted on only if the points lie on one straight piece of the curve. Where they do not, `separate`
leaves the program one piece.
"""

import numpy as np

from dcenv import Array
from policies.scheduling.blocks import Penalties
from policies.scheduling.blocks.energy import EnergyBlock
from policies.scheduling.periods import Periods
from policies.scheduling.problem import Problem
from policies.scheduling.program import Program, Solution

_DUST_GPUS = 1e-7


class CappedGpus:
    """Arrays are by site, class, point and period. Each curve is padded with its last point, full power."""

    def __init__(
        self,
        program: Program,
        problem: Problem,
        energy: EnergyBlock,
        penalties: Penalties,
        where: Array,
        periods: Periods,
    ) -> None:
        """`where` is by site, class and period."""
        self._periods = periods
        self._program, self._problem, self._energy, fleet = program, problem, energy, problem.fleet
        curves = [fleet.power_curve(work) for work in range(len(fleet.classes))]
        self._points = np.array([curve.shape[1] for curve in curves], int)[:, None]
        self._power, self.speed = table = np.ones((2, len(curves), self._points.max(initial=1), 1))
        for work, curve in enumerate(curves):
            table[:, work, : curve.shape[1], 0] = curve
        self._point = np.arange(table.shape[2])[:, None]
        full_kw = fleet.training_kw[:, None, None]
        self.kw = self._power * full_kw - fleet.idle_gpu_kw[:, None, None, None]
        """Beyond what the GPU would draw if it were idle."""
        # A plan that shifts no load caps only where a site lacks the power.
        self._cost = (1 - self._power) * full_kw * periods.width * penalties.mild_kw * (not problem.shift)
        self.gpus = program.variables(
            where[:, :, None] & (self._point < self._points[:, None]), cost=self._cost
        )

    def totals(self, solution: Solution) -> tuple[Array, Array, Array]:
        """By site, class and period: the GPUs, their mean share of full power, and that of full speed."""
        gpus = solution[self.gpus]
        gpus[gpus < _DUST_GPUS] = 0
        total = gpus.sum(axis=2)
        power, speed = (
            np.divide((gpus * shares).sum(axis=2), total, out=np.ones_like(total), where=total > 0)
            for shares in (self._power, self.speed)
        )
        return total, power.clip(self._problem.fleet.least_power_cap[:, None], 1), speed

    def steering(self, solution: Solution) -> float:
        return float((self._cost * solution[self.gpus]).sum())

    def separate(self, solution: Solution) -> bool:
        """Keep to one piece of the curve wherever one cap would not do what the mix does. True if it did."""
        problem = self._problem
        if self._points.max(initial=1) <= 2 or self._program.cones:  # cones are too slow to solve again
            return False
        gpus, power, speed = self.totals(solution)
        mixed = np.abs(problem.fleet.speed(power) - speed) * gpus > 1e-7 * (1 + gpus)
        mixed &= self._periods.firsts < (1 if problem.start.round_first_only else problem.today)
        if not mixed.any():
            return False
        # The piece has the mix's speed or, at a site with no power to spare, its power.
        below = np.where(
            self._periods.most(self._energy.spare_gpu_kw(solution) < 1e-6)[:, None, None],
            self._power <= power[:, :, None],
            self.speed <= speed[:, :, None],
        )
        first = (below.sum(axis=2) - 1).clip(0, self._points - 2)[:, :, None]
        outside = (self._point < first) | (self._point > first + 1)
        self._program.fix(self.gpus[mixed[:, :, None] & outside], 0)
        return True
