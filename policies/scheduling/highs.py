"""HiGHS, which keeps a linear or whole-number program between solves."""

from typing import Any

import numpy as np

from dcenv import Array
from policies.scheduling.basis import BASIC, LOWER, UPPER, Basis, Statuses
from policies.scheduling.program import Program, Solution

EXACT_GAP = 1e-6
_INTERIOR_POINT_ROWS = 15_000
"""Past this size for each day, the simplex method is the slower way to a first basis, if it is given none."""
_MOST_PIVOTS = 3
"""For each row and variable. A solve needs less than one, unless the simplex method is going in circles."""
_PIVOTS_AFTER_CUTS = 0.25
"""Likewise. Past this, a later solve of a program with cuts is checked for a stall."""
_FEW_ROWS = 60
"""New rows make HiGHS work out its pricing weights again, which for so few costs more than it saves."""
_PRICING, _DEVEX = "simplex_dual_edge_weight_strategy", 1
_METHOD, _DUAL, _PRIMAL = "simplex_strategy", 1, 4


class UnsolvedError(RuntimeError):
    """Every program has an optimum, so this is numerical trouble and no fault of the user's."""


def _run_alone(model: Any) -> None:
    """HiGHS keeps one pool for each thread, and refuses a model that asks for a pool of another size."""
    model.resetGlobalScheduler(True)
    model.run()
    model.resetGlobalScheduler(True)


class HighsModel:
    """Keeps the model in HiGHS, so that a solve after a change starts from the last basis."""

    def __init__(
        self, program: Program, basis: Basis | None = None, days: int = 1, start: Statuses | None = None
    ) -> None:
        self._program, self._basis, self._days, self.start = program, basis, days, start
        self._model: Any = None
        self._has_cuts = False
        self.cuts = 0
        """If not zero, the next solve differs from the last only by so many rows that the last one broke."""

    def solve(self, seconds: float) -> Solution:
        from highspy import Highs, HighsModelStatus

        whole = bool(self._program.integer.any())
        if self._model is None:
            self._model = Highs()
            options = {"output_flag": False, "threads": 1, "mip_rel_gap": EXACT_GAP, "time_limit": seconds}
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
            _run_alone(model)
        if model.getModelStatus() == HighsModelStatus.kIterationLimit:
            model.setOptionValue("solver", "ipm")
            model.setOptionValue("simplex_iteration_limit", 2**31 - 1)
            _run_alone(model)
        status, found, info = model.getModelStatus(), model.getSolution(), model.getInfo()
        if status not in finished:
            raise UnsolvedError(f"HiGHS could not solve the day-ahead program: {status.name}.")
        return Solution(
            values=np.array(found.col_value if found.value_valid else []),
            duals=np.zeros(model.getNumRow()) if whole else np.array(found.row_dual),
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
        _run_alone(self._model)
        self._model.setOptionValue(_METHOD, _DUAL)

    def _run(self) -> None:
        """The first run takes up the basis that was handed in, and hands back its own."""
        basis, start, self._basis, self.start = self._basis, self.start, None, None
        if statuses := (basis and basis.statuses(self._program)) or start:
            self._start_from(*statuses)
        _, pricing = self._model.getOptionValue(_PRICING)
        self._model.setOptionValue(_PRICING, _DEVEX if 0 < self.cuts <= _FEW_ROWS else pricing)
        _run_alone(self._model)
        self._model.setOptionValue(_PRICING, pricing)
        self.cuts = 0
        if basis and self._model.getBasis().valid:
            basis.keep(self._program, *self.statuses())

    def _start_from(self, columns: Array, rows: Array) -> None:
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
        columns = np.where(np.array(found.col_value) >= program.upper, UPPER, LOWER)
        rows = np.where(np.array(found.row_value) >= program.row_upper, UPPER, LOWER)
        basic = self._model.getBasicVariables()[1]
        columns[basic[basic >= 0]] = rows[-1 - basic[basic < 0]] = BASIC
        return columns, rows

    def _update(self) -> None:
        program, model = self._program, self._model
        known_rows = model.getNumRow()
        every = np.arange(len(program.cost), dtype=np.int32)
        old, new = np.split(every, [model.getNumCol()])
        model.changeColsCost(len(old), old, program.cost[old])
        model.changeColsBounds(len(old), old, program.lower[old], program.upper[old])
        no_terms = 0, np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0)
        model.addCols(len(new), program.cost[new], program.lower[new], program.upper[new], *no_terms)
        if program.integer.any():
            model.changeColsIntegrality(len(every), every, program.integer.astype(np.uint8))
        if known_rows < len(program.row_lower):
            added = program.matrix()[known_rows:] if known_rows else program.matrix()
            bounds = program.row_lower[known_rows:], program.row_upper[known_rows:]
            model.addRows(added.shape[0], *bounds, added.nnz, added.indptr, added.indices, added.data)
        rows = np.arange(known_rows, dtype=np.int32)
        model.changeRowsBounds(known_rows, rows, program.row_lower[rows], program.row_upper[rows])
