"""The back ends. Each solves the `Program` as it stands, on one thread, and imports its solver on use.

HiGHS keeps a linear program between solves, and a `Basis` carries its optimum on to the next program.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from dcenv import Array, Settings, SetupError
from policies.scheduling.program import Program, Solution, everywhere

LOWER, BASIC, UPPER = range(3)
Statuses = tuple[Array, Array]
"""Of each variable, and of each row."""
_EXACT_GAP = 1e-6
_INTERIOR_POINT_ROWS = 15_000
"""Past this size for each day, the simplex method is the slower way to a first basis, if it is given none."""
_MOST_PIVOTS = 3
"""For each row and variable. A solve needs less than one, unless the simplex method is going in circles."""
_PIVOTS_AFTER_CUTS = 0.25
"""Likewise. Past this, a later solve of a program with cuts is checked for a stall."""
_FEW_ROWS = 60
"""New rows make HiGHS work out its pricing weights again, which for so few costs more than it saves."""
_SMALL_ROWS = 1_500
"""Up to this size Devex pricing is quicker even from nothing. Only plans that take a `Basis` use it so, as it
breaks ties in another way."""
_PRICING, _DEVEX = "simplex_dual_edge_weight_strategy", 1
_METHOD, _DUAL, _PRIMAL = "simplex_strategy", 1, 4


class UnsolvedError(RuntimeError):
    """Without a user's rules every program has an optimum, so this is then numerical trouble."""


class ByBlock:
    """A number for each of a program's variables and rows, to be handed on to a later program of the day.

    The two state the same blocks. The later one's lack the first slots, so blocks are matched from their
    ends. A variable or a row that is absent, or has no match, gets its part of `otherwise`.
    """

    def __init__(self, program: Program, columns: Array, rows: Array, otherwise: tuple[float, float]) -> None:
        self._otherwise = otherwise
        self._blocks = [
            [numbers.take(block) for block in blocks]
            for blocks, numbers in (
                (program.variable_blocks, np.append(columns, otherwise[0])),
                (program.row_blocks, np.append(rows, otherwise[1])),
            )
        ]

    def matched(self, program: Program) -> tuple[Array, Array] | None:
        """By this program's variables and rows. None if it has other blocks."""
        blocks = [program.variable_blocks, program.row_blocks]
        if _outline(blocks) != _outline(self._blocks):
            return None
        columns, rows = map(np.full, (len(program.cost) + 1, len(program.row_lower) + 1), self._otherwise)
        for numbers, new_blocks, old_blocks in zip((columns, rows), blocks, self._blocks, strict=True):
            for new, old in zip(new_blocks, old_blocks, strict=True):
                if new.size and old.size:
                    ends = tuple([slice(-size, None) for size in map(min, new.shape, old.shape)])
                    numbers[new[ends]] = old[ends]
        return columns[:-1], rows[:-1]  # the last took what is absent


class Basis:
    """Empty at first. Each plan that is given it starts from the last one's optimum, and leaves its own.

    A poor match between the two programs costs time, and never optimality.
    """

    def __init__(self) -> None:
        self._statuses: ByBlock | None = None
        self.inside: ByBlock | None = None
        """The values and duals that the interior-point method left. It finds no statuses."""

    @property
    def known(self) -> bool:
        return self._statuses is not None

    def keep(self, program: Program, columns: Array, rows: Array) -> None:
        """Take the status of each variable and row. One that is absent counts as fixed at zero, or slack."""
        self._statuses = ByBlock(program, columns, rows, (LOWER, BASIC))

    def statuses(self, program: Program) -> Statuses | None:
        """The status of each of the program's variables and rows, if it has the blocks of the last."""
        return self._statuses.matched(program) if self._statuses else None


def _outline(blocks: list[list[Array]]) -> list[list[int]]:
    return [[block.ndim for block in kind] for kind in blocks]


class Solver:
    """Solves one program again and again as it changes. Only a `basis` passes on to the next program."""

    def __init__(
        self, program: Program, settings: Settings, basis: Basis | None = None, days: int = 1
    ) -> None:
        self._program = program
        self._settings = settings
        self.highs = HighsModel(program, basis, days)

    def solve(self, seconds: float = np.inf, afresh: bool = False) -> Solution:
        """An optimum. A whole-number solve that runs out of time returns its best values, or none.

        A linear program resumes from its last basis, unless so much has changed that `afresh` is quicker.
        """
        program = self._program
        if self._settings.solver == "highs" and not (afresh or program.cones or program.integer.any()):
            with suppress(UnsolvedError):  # Rows of fixed variables can be off by a tolerance.
                return self.highs.solve(seconds)
        smaller, free, kept = program.reduced()
        found = self._solve_once(smaller, seconds) if free.any() else Solution(np.empty(0), np.empty(0), 0)
        values, duals = np.where(free, 0.0, program.lower), np.zeros(len(kept))
        bound = found.bound + float(program.cost @ values)
        if len(found.values) < len(smaller.cost):
            return Solution(found.values, duals, bound, found.timed_out)
        values[free], duals[kept] = found.values, found.duals
        return Solution(values, duals, bound, found.timed_out)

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


def run_on_one_thread(model: Any) -> None:
    """HiGHS keeps one pool for each thread, and refuses a model that asks for a pool of another size."""
    model.resetGlobalScheduler(True)
    model.run()
    model.resetGlobalScheduler(True)


def _floats(values: list[float]) -> Array:
    return np.fromiter(values, float, len(values))  # twice as quick as `np.array`


class HighsModel:
    """Keeps the model in HiGHS, so that a solve after a change starts from the last basis."""

    def __init__(
        self, program: Program, basis: Basis | None = None, days: int = 1, hint: Statuses | None = None
    ) -> None:
        self._program, self._basis, self._days = program, basis, days
        self.hint = hint
        """A basis for the next solve to begin from."""
        self._model: Any = None
        self._sent: list[Array] = []
        """The costs, the variables' bounds and the rows', as HiGHS has them."""
        self._has_cuts = False
        self.cuts = 0
        """If not zero, the next solve differs from the last only by so many rows that the last one broke."""

    def solve(self, seconds: float) -> Solution:
        from highspy import Highs, HighsModelStatus

        whole = bool(self._program.integer.any())
        if self._model is None:
            self._model = Highs()
            options = {"output_flag": False, "threads": 1, "mip_rel_gap": _EXACT_GAP, "time_limit": seconds}
            for name, value in (options | {"presolve": "on" if whole else "off"}).items():
                self._model.setOptionValue(name, value)
        model = self._model
        large = not model.getNumRow() and len(self._program.row_lower) > _INTERIOR_POINT_ROWS * self._days
        model.setOptionValue("solver", "ipm" if large and not whole else "choose")
        self._update()
        self._has_cuts |= self.cuts > 0
        if not whole:
            self._limit_pivots(_PIVOTS_AFTER_CUTS if self._has_cuts else _MOST_PIVOTS)
        self._run()
        if self._has_cuts and not whole:
            self._limit_pivots(_MOST_PIVOTS)
            if model.getModelStatus() == HighsModelStatus.kIterationLimit:
                self._resume()
        finished = (HighsModelStatus.kOptimal, HighsModelStatus.kTimeLimit)
        if model.getModelStatus() not in finished:
            model.clearSolver()
            model.setOptionValue("presolve", "off" if whole else "on")
            run_on_one_thread(model)
        if model.getModelStatus() == HighsModelStatus.kIterationLimit:
            model.setOptionValue("solver", "ipm")
            model.setOptionValue("simplex_iteration_limit", 2**31 - 1)
            run_on_one_thread(model)
        status, found, info = model.getModelStatus(), model.getSolution(), model.getInfo()
        if status not in finished:
            raise UnsolvedError(f"HiGHS could not solve the day-ahead program: {status.name}.")
        return Solution(
            values=_floats(found.col_value if found.value_valid else []),
            duals=np.zeros(model.getNumRow()) if whole else _floats(found.row_dual),
            bound=info.mip_dual_bound if whole else info.objective_function_value,
            timed_out=status == HighsModelStatus.kTimeLimit,
        )

    def _limit_pivots(self, for_each: float) -> None:
        size = self._model.getNumRow() + self._model.getNumCol()
        self._model.setOptionValue("simplex_iteration_limit", int(for_each * max(size, 1000)))

    def _resume(self) -> None:
        """The dual method's last, primal steps can circle where a site gets none of a class's work.

        The primal method proper perturbs the bounds, and so gets out.
        """
        feasible = not self._model.getInfo().num_primal_infeasibilities
        self._model.setOptionValue(_METHOD, _PRIMAL if feasible else _DUAL)
        run_on_one_thread(self._model)
        self._model.setOptionValue(_METHOD, _DUAL)

    def _run(self) -> None:
        """The first run takes up the basis that was handed in, and hands back its own."""
        basis, hint, self._basis, self.hint = self._basis, self.hint, None, None
        if statuses := (basis and basis.statuses(self._program)) or hint:
            self._set_basis(*statuses)
        elif basis and self._model.getNumRow() <= _SMALL_ROWS:
            self._model.setOptionValue(_PRICING, _DEVEX)
        _, pricing = self._model.getOptionValue(_PRICING)
        self._model.setOptionValue(_PRICING, _DEVEX if 0 < self.cuts <= _FEW_ROWS else pricing)
        run_on_one_thread(self._model)
        self._model.setOptionValue(_PRICING, pricing)
        self.cuts = 0
        if basis and self._model.getBasis().valid:
            basis.keep(self._program, *self.statuses())

    def _set_basis(self, columns: Array, rows: Array) -> None:
        from highspy import HighsBasis, HighsBasisStatus

        names = np.array([HighsBasisStatus(status) for status in (LOWER, BASIC, UPPER)], object)
        basis = HighsBasis()
        basis.col_status, basis.row_status = names[columns].tolist(), names[rows].tolist()
        basis.alien = True  # HiGHS then mends a basis that is singular or of the wrong size.
        self._model.setBasis(basis)
        self._model.setOptionValue("solver", "simplex")
        # Devex pricing: the default's weights cost more to set up than the few pivots that are left.
        self._model.setOptionValue(_PRICING, _DEVEX)

    def statuses(self) -> Statuses:
        program, found = self._program, self._model.getSolution()
        columns = np.where(_floats(found.col_value) >= program.upper, UPPER, LOWER)
        rows = np.where(_floats(found.row_value) >= program.row_upper, UPPER, LOWER)
        basic = self._model.getBasicVariables()[1]
        columns[basic[basic >= 0]] = rows[-1 - basic[basic < 0]] = BASIC
        return columns, rows

    def _update(self) -> None:
        """Hand HiGHS what has changed since the last solve."""
        program, model = self._program, self._model
        columns = program.cost, program.lower, program.upper
        now = [np.array(part) for part in (columns[:1], columns[1:], (program.row_lower, program.row_upper))]
        known, known_rows = model.getNumCol(), model.getNumRow()
        changes = model.changeColsCost, model.changeColsBounds, model.changeRowsBounds
        for change, new, old in zip(changes, now, self._sent, strict=False):
            changed = np.flatnonzero((new[:, : old.shape[1]] != old).any(axis=0)).astype(np.int32)
            if len(changed):
                change(len(changed), changed, *new.take(changed, axis=1))
        self._sent = now
        if known < len(program.cost):
            no_terms = 0, np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0)
            model.addCols(len(program.cost) - known, *(values[known:] for values in columns), *no_terms)
        if program.integer.any():
            every = np.arange(len(program.cost), dtype=np.int32)
            model.changeColsIntegrality(len(every), every, program.integer.astype(np.uint8))
        if known_rows < len(program.row_lower):
            added = program.matrix()[known_rows:] if known_rows else program.matrix()
            bounds = program.row_lower[known_rows:], program.row_upper[known_rows:]
            model.addRows(added.shape[0], *bounds, added.nnz, added.indptr, added.indices, added.data)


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
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = program.cone_tolerance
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
    options = {"OutputFlag": 0, "Threads": 1, "MIPGap": _EXACT_GAP, "TimeLimit": seconds, "QCPDual": 1}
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
