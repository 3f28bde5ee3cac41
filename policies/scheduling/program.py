"""A sparse linear or conic program, stated over whole arrays and known to no solver.

Variables and rows are arrays of positions. A position of -1 stands for a variable that is absent, and so
zero, or for a row that is not stated; this lets ragged blocks keep their rectangular shape.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy import sparse

from dcenv import Array

ABSENT = -1
_SMALL = 20_000
"""Absent terms of a block up to this size are dropped later, all at once, which saves many calls."""


@dataclass(frozen=True, eq=False)
class Solution:
    values: Array
    duals: Array
    """For each row, how the objective grows with its right-hand side. Zero after a whole-number solve."""
    bound: float
    """The optimal objective, or the best bound on it where a whole-number solve stopped short."""
    timed_out: bool = False

    def __getitem__(self, variables: Array) -> Array:
        return self._padded.take(variables)

    @cached_property
    def _padded(self) -> Array:
        return np.append(self.values, 0.0)  # for `ABSENT` to point at

    def price(self, rows: Array) -> Array:
        """What it would save to have one more unit of the rows' right-hand side."""
        return np.where(rows == ABSENT, 0.0, -self.duals[rows])


class Program:
    """Minimize `cost @ x`, with x and each row of `matrix() @ x` between their bounds."""

    def __init__(self) -> None:
        self.cost = np.empty(0)
        self.lower = np.empty(0)
        self.upper = np.empty(0)
        self.integer = np.empty(0, bool)
        self.row_lower = np.empty(0)
        self.row_upper = np.empty(0)
        self.cones: list[Array] = []
        """Each lists rows, of which the first is at least the Euclidean norm of the others."""
        self.cone_tolerance = 1e-8
        """How near the optimum Clarabel must come, as a part of it."""
        self.joint_rows: list[Array] = []
        """Those that tie sites together. Without them, each site's program stands alone."""
        self.variable_blocks: list[Array] = []
        self.row_blocks: list[Array] = []
        self._terms: list[tuple[Array, Array, Array]] = []

    def variables(
        self,
        where: Array,
        *,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
        cost: ArrayLike = 0.0,
        integer: ArrayLike = False,
    ) -> Array:
        """A new variable wherever the mask is true."""
        variables, count = _number(where, len(self.cost))
        self.variable_blocks.append(variables)
        if count:
            self.cost = _extended(self.cost, cost, where, count)
            self.lower = _extended(self.lower, lower, where, count)
            self.upper = _extended(self.upper, upper, where, count)
            self.integer = _extended(self.integer, integer, where, count)
        return variables

    def rows(self, where: Array, *, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Array:
        """A new, empty row wherever the mask is true."""
        rows, count = _number(where, len(self.row_lower))
        self.row_blocks.append(rows)
        if count:
            self.row_lower = _extended(self.row_lower, lower, where, count)
            self.row_upper = _extended(self.row_upper, upper, where, count)
        return rows

    def equations(self, where: Array, equal_to: ArrayLike = 0.0) -> Array:
        return self.rows(where, lower=equal_to, upper=equal_to)

    def add(self, rows: Array, variables: Array, factor: ArrayLike = 1.0) -> None:
        """Add `factor * variables` to rows. The three broadcast, so a row sums over the axes it lacks.

        After a solve, terms may be added only to rows that are newer than that solve, unless all later
        solves are `afresh`.
        """
        shape = np.broadcast(rows, variables, factor).shape
        terms = (
            _filled(shape, rows, np.int32),
            _filled(shape, variables, np.int32),
            _filled(shape, factor, float),
        )
        self._terms.append(_stated(*terms) if len(terms[0]) > _SMALL else terms)

    def charge(self, variables: Array, cost: ArrayLike) -> None:
        """Add to the variables' cost. One that stands in several places is charged for each."""
        stated = variables != ABSENT
        np.add.at(self.cost, variables[stated], _filled(variables.shape, cost, float)[stated.ravel()])

    def fix(self, variables: Array, values: ArrayLike) -> None:
        _assign(self.lower, variables, values)
        _assign(self.upper, variables, values)

    def hold(self, variables: Array, solution: Solution) -> Array:
        """Fix the variables where a solution has them, and return those values."""
        self.fix(variables, values := solution[variables])
        return values

    def limit(self, variables: Array, upper: ArrayLike) -> None:
        _assign(self.upper, variables, upper)

    def limit_rows(self, rows: Array, upper: ArrayLike) -> None:
        _assign(self.row_upper, rows, upper)

    def equate(self, rows: Array, values: ArrayLike) -> None:
        _assign(self.row_lower, rows, values)
        _assign(self.row_upper, rows, values)

    def reduced(self) -> tuple["Program", Array, Array]:
        """The program without its fixed variables, and masks of the variables and rows that it keeps.

        A row of fixed variables alone is dropped unchecked. The variables of a cone must not be fixed.
        """
        free = self.lower < self.upper
        matrix = self.matrix()
        fixed_part = matrix @ np.where(free, 0.0, self.lower)
        matrix = matrix[:, free]
        kept = np.diff(matrix.indptr) > 0
        smaller = self.part(free, kept, matrix[kept], fixed_part[kept])
        renumbered, _ = _number(kept, 0)
        smaller.cones = [renumbered[cone] for cone in self.cones]
        smaller.cone_tolerance = self.cone_tolerance
        return smaller, free, kept

    def part(
        self, variables: Array, rows: Array, matrix: sparse.sparray, rest: Array | float = 0.0
    ) -> "Program":
        """Some of the variables and rows, with `matrix` between them. The others add `rest` to each row."""
        part, terms = Program(), matrix.tocoo()
        part.cost, part.integer = self.cost[variables], self.integer[variables]
        part.lower, part.upper = self.lower[variables], self.upper[variables]
        part.row_lower, part.row_upper = self.row_lower[rows] - rest, self.row_upper[rows] - rest
        part._terms = [(terms.row, terms.col, terms.data)]
        return part

    def matrix(self) -> sparse.csr_array:
        rows, variables, factors = _stated(*map(np.concatenate, zip(*self._terms, strict=True)))
        self._terms = [(rows, variables, factors)]
        return sparse.csr_array((factors, (rows, variables)), shape=(len(self.row_lower), len(self.cost)))


def everywhere(*shape: int) -> Array:
    return np.ones(shape, bool)


def _filled(shape: tuple[int, ...], values: ArrayLike, kind: DTypeLike) -> Array:
    """As `np.broadcast_to` and `ravel`, but quicker for small arrays."""
    filled = np.empty(shape, kind)
    filled[...] = values
    return filled.ravel()


def _stated(rows: Array, variables: Array, factors: Array) -> tuple[Array, Array, Array]:
    stated = (rows != ABSENT) & (variables != ABSENT) & (factors != 0)
    return rows[stated], variables[stated], factors[stated]


def _number(where: Array, first: int) -> tuple[Array, int]:
    """Positions from `first` on where the mask is true, and how many they are."""
    positions = _filled(where.shape, ABSENT, np.int32).reshape(where.shape)
    count = int(np.count_nonzero(where))
    if count:
        positions[where] = np.arange(first, first + count)
    return positions, count


def _extended(values: Array, more: ArrayLike, where: Array, count: int) -> Array:
    longer = np.empty(len(values) + count, values.dtype)
    longer[: len(values)] = values
    longer[len(values) :] = (
        more if isinstance(more, float | int) else _filled(where.shape, more, values.dtype)[where.ravel()]
    )
    return longer


def _assign(target: Array, positions: Array, values: ArrayLike) -> None:
    stated = positions != ABSENT
    if np.count_nonzero(stated) == stated.size:
        target[positions] = values
    else:
        target[positions[stated]] = _filled(positions.shape, values, float)[stated.ravel()]
