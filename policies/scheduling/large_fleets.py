"""Joined days on a large fleet: which plans take the shortcuts, and the solver that they get."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcenv import Array, Briefing, Settings
from policies.scheduling.problem import Problem, Start
from policies.scheduling.program import Program, Solution
from policies.scheduling.site_by_site import FEW_SITES
from policies.scheduling.solvers import Basis, ByBlock, Solver, UnsolvedError, run_on_one_thread

MOST_JOINT_ROWS = 4_000
"""Their dense factor takes the cube of their number."""
_REPLAN_HOURS, _TOMORROW_HOURS = 3, 6
_COURSE_SLOTS, _LEAST_DAILY_SLOTS = 120, 6
_TOLERANCE, _FINE_TOLERANCE = 1e-5, 1e-9
"""For a program's first solve, whose instances are then rounded, and for those that lead to a vertex."""
_FIRM = 10.0
_DUST, _JOINT_DUST = 1e-7, 1e-5
_PLAY = 1e-6
"""Room for firm variables, where their dust adds up to more than the simplex method lets a row miss by."""
_NEAR_ENOUGH = 1e-4


def is_large(briefing: Briefing) -> bool:
    joined = briefing.start is not None
    return joined and len(briefing.fleet.sites) > FEW_SITES and briefing.settings.solver == "highs"


class LargeProblem(Problem):
    """Its relaxation goes to a `LargeSolver`, unless it has more than `MOST_JOINT_ROWS`."""


def replan_start(briefing: Briefing, start: Start) -> Start:
    """A plan of which only the first slot will be run has coarse far slots. Its sets are boxes."""
    if not (start.round_first_only and start.oldest_first and start.slot_by_slot):
        return start
    today, later = (hours * briefing.fleet.slots // 24 for hours in (_REPLAN_HOURS, _TOMORROW_HOURS))
    return replace(start, coarse=max(start.coarse, today), coarse_later=max(start.coarse_later, later))


def course_start(briefing: Briefing, slots: int) -> Start:
    """For a course of so many slots. Coarse ones divide the day, so that each midnight ends one."""
    day = briefing.fleet.slots
    widths = [width for width in range(1, max(day // _LEAST_DAILY_SLOTS, 1) + 1) if day % width == 0]
    width = next((one for one in widths if one >= math.ceil(slots / _COURSE_SLOTS)), widths[-1])
    return Start.of_day(briefing, coarse=width, oldest_first=True, round_first_only=True)


def joint_rows(program: Program) -> Array:
    """A mask of the rows that tie sites together."""
    joint = np.zeros(len(program.row_lower) + 1, bool)  # the last takes what is absent
    for rows in program.joint_rows:
        joint[rows] = True
    return joint[:-1]


class _Found(NamedTuple):
    """The interior-point method's answer, by the program's variables and rows."""

    values: Array
    duals: Array
    firm: Array
    """True for a variable that belongs at its nearer bound."""


class LargeSolver(Solver):
    """Solves by the interior-point method, from its last answer, and by the simplex method if that fails.

    Its rows hold only to a tolerance. A solve `afresh` ends at a vertex, which keeps them as exactly as any.
    """

    def __init__(self, program: Program, settings: Settings, days: int, basis: Basis | None = None) -> None:
        """Its first solve starts from what the last plan left in `basis`."""
        super().__init__(program, settings, None, days)
        self._basis = basis or Basis()
        self._found: _Found | None = None

    def solve(self, seconds: float = np.inf, afresh: bool = False) -> Solution:
        if afresh and (vertex := self._vertex()):
            return vertex
        for may_guess in (True, False) if self._found or self._basis.inside else (False,):
            with suppress(UnsolvedError):
                inside = self._solve_inside(may_guess)
                if solution := self._vertex() if afresh else inside:
                    return solution
        return super().solve(seconds, afresh)

    def _solve_inside(self, may_guess: bool) -> Solution:
        from policies.scheduling.interior import Guess, interior_point  # numba is slow to load

        program, first = self._program, self._found is None
        smaller, free, kept = program.reduced()
        joint = joint_rows(program)[kept]
        if joint.all():
            raise UnsolvedError("No site has anything left to decide.")
        guess = None
        if self._found and may_guess:
            values, duals, _ = _padded(self._found, program)
            guess = Guess(values[free], duals[kept])
        elif may_guess and self._basis.inside and (earlier := self._basis.inside.matched(program)):
            guess = Guess(earlier[0][free], earlier[1][kept], own=False)
        point = interior_point(smaller, joint, _TOLERANCE if first else _FINE_TOLERANCE, guess)
        self._found = found = _Found(program.lower.copy(), np.zeros(len(kept)), ~free)
        found.values[free], found.duals[kept] = point.values, point.duals
        if first:
            self._basis.inside = ByBlock(program, found.values, found.duals, (0.0, 0.0))
        found.firm[free] = point.firmness > _FIRM
        edge, tied = _nearer_bound(program, found.values), np.zeros(len(free), bool)
        tied[np.flatnonzero(free)[smaller.matrix()[joint].indices]] = True
        # Many small parts of a joint row could add up to demand that seems to be left out.
        at_edge = found.firm & ~(tied & (np.abs(found.values - edge) > _JOINT_DUST))
        bound = point.bound + float(program.cost[~free] @ program.lower[~free])
        return Solution(np.where(at_edge, edge, found.values), found.duals, bound)

    def _vertex(self) -> Solution | None:
        found = self._found
        return found and (self._vertex_near(found, 0.0) or self._vertex_near(found, _PLAY))

    def _vertex_near(self, found: _Found, play: float) -> Solution | None:
        """The optimum with the firm variables held at their bounds, or as near them as they are.

        Little is then left for the simplex method. None if the program has changed too much since `found`.
        """
        program, matrix = self._program, self._program.matrix()
        values, duals, firm = _padded(found, program)
        free, edge = program.lower < program.upper, _nearer_bound(program, values)
        reach = np.where(firm, np.abs(values - edge) + play, np.inf)
        loose, rows = free & (reach >= _DUST), abs(matrix) @ free > 0
        values = np.where(loose, 0.0, edge)
        part = program.part(loose, rows, matrix[rows][:, loose], (matrix @ values)[rows])
        part.lower = np.maximum(part.lower, edge[loose] - 10 * reach[loose])
        part.upper = np.minimum(part.upper, edge[loose] + 10 * reach[loose])
        solved = _by_presolving(part)
        if solved is None:
            return None
        values[loose], cost = solved, float(program.cost @ values + part.cost @ solved)
        gap = _forgone(program.cost - duals @ matrix, values, program.lower, program.upper)
        gap += _forgone(duals * rows, matrix @ values, program.row_lower, program.row_upper)
        return Solution(values, duals, cost - gap) if gap <= _NEAR_ENOUGH * (1 + abs(cost)) else None


def _padded(found: _Found, program: Program) -> _Found:
    """With zeros for the variables and rows that have been added since."""
    sizes = len(program.cost), len(program.row_lower), len(program.cost)
    return _Found(*(np.pad(one, (0, size - len(one))) for one, size in zip(found, sizes, strict=True)))


def _nearer_bound(program: Program, values: Array) -> Array:
    return np.where(values - program.lower <= program.upper - values, program.lower, program.upper)


def _forgone(price: Array, values: Array, lower: Array, upper: Array) -> float:
    """What it would save, at these prices, to move each value to the bound that its price points to."""
    room = np.where(price > 0, values - lower, upper - values)
    return float(np.abs(price) @ np.where(np.isfinite(room), room, 1 + np.abs(values)))


def _by_presolving(program: Program) -> Array | None:
    from highspy import Highs, HighsModelStatus

    model, matrix = Highs(), program.matrix()
    model.setOptionValue("output_flag", False)
    model.setOptionValue("threads", 1)
    model.addVars(len(program.cost), program.lower, program.upper)
    model.changeColsCost(len(program.cost), np.arange(len(program.cost), dtype=np.int32), program.cost)
    terms = matrix.nnz, matrix.indptr, matrix.indices, matrix.data
    model.addRows(matrix.shape[0], program.row_lower, program.row_upper, *terms)
    run_on_one_thread(model)
    solved = model.getModelStatus() == HighsModelStatus.kOptimal
    return np.array(model.getSolution().col_value) if solved else None
