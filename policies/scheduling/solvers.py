"""The back ends. Each solves the `Program` as it stands, on one thread, and imports its solver on use."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from dcenv import Array, Settings, SetupError
from policies.scheduling.basis import Basis, Statuses
from policies.scheduling.highs import EXACT_GAP, HighsModel, UnsolvedError
from policies.scheduling.program import Program, Solution, everywhere


class Solver:
    """Solves one program again and again as it changes. Only a `basis` passes on to the next program."""

    def __init__(
        self, program: Program, settings: Settings, basis: Basis | None = None, days: int = 1
    ) -> None:
        self._program = program
        self._settings = settings
        self._highs = HighsModel(program, basis, days)

    def solve(self, seconds: float = np.inf, afresh: bool = False) -> Solution:
        """An optimum. A whole-number solve that runs out of time returns its best values, or none.

        A linear program resumes from its last basis, unless so much has changed that `afresh` is quicker.
        """
        program = self._program
        if self._settings.solver == "highs" and not (afresh or program.cones or program.integer.any()):
            with suppress(UnsolvedError):  # Rows of fixed variables can be off by a tolerance.
                return self._highs.solve(seconds)
        smaller, free, kept = program.reduced()
        found = self._solve_once(smaller, seconds) if free.any() else Solution(np.empty(0), np.empty(0), 0)
        values, duals = np.where(free, 0.0, program.lower), np.zeros(len(kept))
        bound = found.bound + float(program.cost @ values)
        if len(found.values) < len(smaller.cost):
            return Solution(found.values, duals, bound, found.timed_out)
        values[free], duals[kept] = found.values, found.duals
        return Solution(values, duals, bound, found.timed_out)

    def start_from(self, statuses: Statuses) -> None:
        """Give the next solve a basis."""
        self._highs.start = statuses

    def after_cuts(self, count: int) -> None:
        """Say that the next solve differs from the last only by so many rows that the last one broke."""
        self._highs.cuts = count

    def _solve_once(self, program: Program, seconds: float) -> Solution:
        if self._settings.solver == "gurobi":
            try:
                return _gurobi(program, seconds)
            except UnsolvedError:
                if program.integer.any():
                    raise
        if not program.cones:
            return HighsModel(program).solve(seconds)
        if program.integer.any():
            raise SetupError(
                "--exact with an ellipsoid around training demand is a mixed-integer cone program, which "
                "the open solvers cannot solve. Add --solver gurobi, or drop --exact."
            )
        try:
            return _clarabel(program)
        except UnsolvedError:
            return _by_tangents(program)


def _clarabel(program: Program) -> Solution:
    """Clarabel takes `A x + s = b` with s in cones, so bounds become rows."""
    import clarabel

    matrix = sparse.vstack([program.matrix(), sparse.eye_array(len(program.cost))], format="csr")
    lower = np.concatenate([program.row_lower, program.lower])
    upper = np.concatenate([program.row_upper, program.upper])
    equal = np.flatnonzero(lower == upper)
    below = np.flatnonzero((lower < upper) & np.isfinite(upper))
    above = np.flatnonzero((lower < upper) & np.isfinite(lower))
    conic = np.concatenate(program.cones)
    order = np.concatenate([equal, below, above, conic])
    sign = np.repeat([1.0, -1.0], [len(equal) + len(below), len(above) + len(conic)])
    limit = np.concatenate([upper[equal], upper[below], lower[above], np.zeros(len(conic))])
    cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(below) + len(above))]
    cones += [clarabel.SecondOrderConeT(len(cone)) for cone in program.cones]
    # The prices of a shortfall dwarf those of energy, and Clarabel does best with 1 halfway between.
    scale = np.sqrt(np.abs(program.cost).max(initial=1))
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.direct_solve_method = False, 1, "qdldl"
    stated = sparse.csc_matrix(sparse.diags_array(sign) @ matrix[order]), sign * limit, cones
    # Refining each step takes a third of the time, and is seldom needed.
    for settings.iterative_refinement_enable in (False, True):
        found = clarabel.DefaultSolver(
            sparse.csc_matrix((matrix.shape[1],) * 2), program.cost / scale, *stated, settings
        ).solve()
        if str(found.status) == "Solved":
            break
    if str(found.status) not in ("Solved", "AlmostSolved"):
        raise UnsolvedError(f"Clarabel could not solve the day-ahead program: {found.status}.")
    duals = np.bincount(order, -sign * np.array(found.z), len(lower))[: len(program.row_lower)]
    return Solution(np.array(found.x), scale * duals, scale * min(found.obj_val, found.obj_val_dual))


def _by_tangents(program: Program) -> Solution:
    """Cones as the tangent planes that solutions break. It is slower than Clarabel, but does not stall."""
    highs, matrix, rows = HighsModel(program), program.matrix(), len(program.row_lower)
    cones = [matrix[cone] for cone in program.cones]
    for _ in range(30):
        found, stated = highs.solve(np.inf), len(program.row_lower)
        for cone in cones:
            head, *rest = cone @ found.values
            norm = np.linalg.norm(rest)
            if norm > max(head, 0) * (1 + 1e-5) + 1e-5:
                tangent = np.append(1, -np.array(rest) / norm) @ cone
                program.add(program.rows(everywhere(1), lower=0), np.arange(len(tangent)), tangent)
        if len(program.row_lower) == stated:
            break
    return Solution(found.values, found.duals[:rows], found.bound)


def _gurobi(program: Program, seconds: float) -> Solution:
    try:
        import gurobipy
    except ImportError:
        raise SetupError(
            "--solver gurobi needs gurobipy. Run `pip install 'dcenv[gurobi]'`, or use --solver highs."
        ) from None
    options = {"OutputFlag": 0, "Threads": 1, "MIPGap": EXACT_GAP, "TimeLimit": seconds, "QCPDual": 1}
    try:
        with gurobipy.Env(params=options) as env, gurobipy.Model(env=env) as model:
            return _run_gurobi(model, program)
    except gurobipy.GurobiError as error:
        if error.errno == gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED:
            raise SetupError(
                f"This day's program has {len(program.cost):,} variables, too large for the Gurobi licence "
                "that comes with pip (2,000, or 200 with cones). Use --solver highs, or a full licence."
            ) from None
        if error.errno == gurobipy.GRB.Error.NO_LICENSE:
            raise SetupError(f"Gurobi has no valid licence ({error}). Use --solver highs.") from None
        raise


def _run_gurobi(model: Any, program: Program) -> Solution:
    from gurobipy import GRB

    matrix, lower, upper = program.matrix(), program.row_lower, program.row_upper
    kinds: Array = np.where(program.integer, GRB.INTEGER, GRB.CONTINUOUS)
    x = model.addMVar(len(kinds), lb=program.lower, ub=program.upper, obj=program.cost, vtype=kinds)
    sides = [
        (lower == upper, "=", upper),
        ((lower < upper) & np.isfinite(upper), "<", upper),
        ((lower < upper) & np.isfinite(lower), ">", lower),
    ]
    stated = [(rows, model.addMConstr(matrix[rows], x, sense, limit[rows])) for rows, sense, limit in sides]
    for cone in program.cones:
        head, rest = model.addMVar(1), model.addMVar(len(cone) - 1, lb=-np.inf)
        model.addConstr(matrix[cone[:1]] @ x == head)
        model.addConstr(matrix[cone[1:]] @ x == rest)
        model.addConstr(rest @ rest <= head @ head)
    model.optimize()
    if program.cones and not model.IsMIP and not _has_duals(model):
        # Gurobi works out a cone program's duals afterwards, and cannot if it stopped too early.
        model.reset()
        model.Params.BarQCPConvTol = 1e-8
        model.optimize()
    if model.Status not in (GRB.OPTIMAL, GRB.SUBOPTIMAL, GRB.TIME_LIMIT):
        raise UnsolvedError(f"Gurobi could not solve the day-ahead program: status {model.Status}.")
    duals = np.zeros(len(lower))
    if not model.IsMIP:
        if not _has_duals(model):
            raise UnsolvedError("Gurobi found no duals for the day-ahead program.")
        for rows, constraints in stated:
            duals[rows] += constraints.Pi
    return Solution(
        values=x.X if model.SolCount else np.empty(0),
        duals=duals,
        bound=model.ObjBound if model.IsMIP else model.ObjVal,
        timed_out=model.Status == GRB.TIME_LIMIT,
    )


def _has_duals(model: Any) -> bool:
    from gurobipy import GurobiError

    try:
        model.getAttr("Pi", model.getConstrs()[:1])
    except (GurobiError, AttributeError):
        return False
    return True
