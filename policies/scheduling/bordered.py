"""Solves `A diag(d) Aᵀ y = r`, where all but the last rows of `A` fall into blocks that share no column.

Each block, which is a site as a rule, gets a sparse Cholesky factor. The last rows, the *border*, get a dense
one of what the blocks leave. So the work grows with the sites, and no faster.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dcenv import Array, compiled

_Sparse = tuple[Array, Array, Array]
"""Where each row starts, its entries' columns, and their values."""
_AT_ONCE = 48  # rows of the border, so that a block's part of them stays in the processor's cache
_LOST_PIVOT = 1e-14
"""A pivot that falls to this part of its diagonal is rounding error: its row repeats others."""


def block_order(matrix: sparse.csr_array) -> tuple[Array, Array]:
    """An order of the rows, block by block, that keeps the factors sparse; and where each block ends."""
    pattern = abs(matrix).sign()
    linked = sparse.csc_array(pattern @ pattern.T)
    linked += sparse.diags_array(linked.sum(axis=0) + 1)
    _, block = connected_components(linked, directed=False)
    options = {"SymmetricMode": True}
    place = splu(linked, "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, panel_size=1, options=options).perm_c
    return np.lexsort((place, block)), np.bincount(block).cumsum()


class _Product:
    """`left diag(d) rightᵀ` with an entry for each term, so that a new `d` changes only their values."""

    def __init__(self, left: sparse.csr_array, right: sparse.csr_array) -> None:
        terms = right.T.tocsr()[left.indices]
        counts = np.diff(terms.indptr)
        self._columns, self._factors = left.indices.repeat(counts), left.data.repeat(counts) * terms.data
        self.matrix = sparse.csr_array(
            (terms.data, terms.indices, terms.indptr[left.indptr]), (left.shape[0], right.shape[0])
        )

    def weigh(self, weights: Array) -> sparse.csr_array:
        np.multiply(self._factors, weights.take(self._columns), out=self.matrix.data)
        return self.matrix


class NormalEquations:
    def __init__(self, matrix: sparse.csr_array, block_ends: Array, steady: int | None = None) -> None:
        """The rows are in their `block_order`, and then come the border's.

        Past the first `steady` columns, an entry changes with each factor: it holds its number, from 1.
        The border has none of those.
        """
        self._ends, self._inner = block_ends, int(block_ends[-1])
        blocks, border = matrix[: self._inner], matrix[self._inner :]
        self._ties, self._corner = _Product(blocks, border), _Product(border, border)
        self._ties_by_border, self._tie_arrays = self._ties.matrix.T, _arrays(self._ties.matrix)
        self._rows, self._columns = _arrays(blocks), _arrays(blocks.T.tocsr())
        starts, indices = _fill(self._rows, self._columns)
        self._lower = starts, indices, np.empty(len(indices))
        self._pivots = np.empty(self._inner)
        steady = matrix.shape[1] if steady is None else steady
        places = np.flatnonzero(self._rows[1] >= steady), np.arange(*self._columns[0][[steady, -1]])
        self._changing = [
            (values, place, values[place].astype(int) - 1)
            for values, place in zip((self._rows[2], self._columns[2]), places, strict=True)
        ]

    def factor(self, weights: Array, entries: ArrayLike = ()) -> None:
        for values, place, numbers in self._changing:
            values[place] = np.asarray(entries)[numbers]
        _cholesky(self._rows, self._columns, weights, self._lower, self._pivots)
        self._ties.weigh(weights)
        left = self._corner.weigh(weights).toarray()
        diagonal = left.diagonal().copy()
        _eliminate(self._lower, self._pivots, self._ends, self._tie_arrays, left)
        for lift in _LOST_PIVOT * 100.0 ** np.arange(8):
            np.fill_diagonal(left, left.diagonal() + lift * diagonal)
            self._dense, failed = linalg.lapack.dpotrf(left.T, lower=True, clean=False)
            if not failed:
                break

    def solve(self, right: Array) -> Array:
        inner, border = right[: self._inner], right[self._inner :]
        if len(border):
            left = border - self._ties_by_border @ _substitute(self._lower, self._pivots, inner.copy())
            border = linalg.lapack.dpotrs(self._dense, left, lower=True)[0]
        return np.append(_substitute(self._lower, self._pivots, inner - self._ties.matrix @ border), border)


def _arrays(matrix: sparse.csr_array) -> _Sparse:
    # Unsigned indices spare each look-up a test for a negative one.
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data


def _fill(rows: _Sparse, columns: _Sparse) -> tuple[Array, Array]:
    """The pattern of the factor below its diagonal, by row."""
    size = len(rows[0]) - 1
    starts, indices = np.zeros(size + 1, np.uint32), np.empty(0, np.uint32)
    for _ in range(2):  # the first time only counts
        indices = np.empty(starts[-1], np.uint32)
        _climb(rows, columns, np.full(size, -1), np.full(size, -1), starts, indices)
    pattern = sparse.csr_array((np.ones(len(indices), bool), indices, starts), (size, size))
    pattern.sort_indices()
    return starts, pattern.indices.astype(np.uint32)


@compiled()
def _climb(rows: _Sparse, columns: _Sparse, parent: Array, seen: Array, starts: Array, found: Array) -> None:
    """A row of the factor has an entry wherever the elimination tree leads from an entry of the matrix."""
    count = 0
    for row in range(len(parent)):
        seen[row] = row
        for entry in range(rows[0][row], rows[0][row + 1]):
            column = rows[1][entry]
            for other in range(columns[0][column], columns[0][column + 1]):
                node = np.int64(columns[1][other])
                while node < row and seen[node] != row:
                    if len(found):
                        found[count] = node
                    count, seen[node] = count + 1, row
                    if parent[node] < 0:
                        parent[node] = row
                    node = parent[node]
        starts[row + 1] = count


@compiled()
def _cholesky(rows: _Sparse, columns: _Sparse, weights: Array, lower: _Sparse, pivots: Array) -> None:
    """Fill in L and the inverse of D, in L D Lᵀ."""
    starts, indices, values = lower
    line = np.zeros(len(pivots))
    for row in range(len(pivots)):
        for entry in range(rows[0][row], rows[0][row + 1]):
            column = rows[1][entry]
            factor = rows[2][entry] * weights[column]
            for other in range(columns[0][column], columns[0][column + 1]):
                if columns[1][other] <= row:
                    line[columns[1][other]] += factor * columns[2][other]
        pivot = line[row]
        for entry in range(starts[row], starts[row + 1]):
            earlier = indices[entry]
            value = line[earlier]
            for other in range(starts[earlier], starts[earlier + 1]):
                value -= values[other] * line[indices[other]]
            line[earlier], values[entry] = value, value * pivots[earlier]
            pivot -= value * values[entry]
        pivots[row] = 1 / pivot if pivot > _LOST_PIVOT * line[row] else 0.0
        line[row] = 0
        for entry in range(starts[row], starts[row + 1]):
            line[indices[entry]] = 0


@compiled()
def _substitute(lower: _Sparse, pivots: Array, right: Array) -> Array:
    starts, indices, values = lower
    for row in range(len(pivots)):
        value = right[row]
        for entry in range(starts[row], starts[row + 1]):
            value -= values[entry] * right[indices[entry]]
        right[row] = value
    for row in range(len(pivots)):
        right[row] *= pivots[row]
    for row in range(len(pivots) - 1, -1, -1):
        value = right[row]
        for entry in range(starts[row], starts[row + 1]):
            right[indices[entry]] -= values[entry] * value
    return right


@compiled()
def _eliminate(lower: _Sparse, pivots: Array, ends: Array, ties: _Sparse, border: Array) -> None:
    """Take tiesᵀ (L D Lᵀ)⁻¹ ties from the upper triangle of `border`."""
    starts, indices, values = lower
    first = 0
    for end in ends:
        solved, live = np.empty((end - first, _AT_ONCE)), np.empty(end - first, np.bool_)
        for left in range(0, len(border), _AT_ONCE):
            width = min(_AT_ONCE, len(border) - left)
            for row in range(first, end):
                at = row - first
                live[at] = False
                for place in range(_AT_ONCE):
                    solved[at, place] = 0
                for entry in range(ties[0][row], ties[0][row + 1]):
                    if left <= ties[1][entry] < left + width:
                        solved[at, ties[1][entry] - left] += ties[2][entry]
                        live[at] = True
                for entry in range(starts[row], starts[row + 1]):
                    other, value = indices[entry] - first, values[entry]
                    if live[other]:
                        live[at] = True
                        for place in range(width):
                            solved[at, place] -= value * solved[other, place]
            for at in range(end - first):
                value = pivots[first + at]
                for place in range(width * live[at]):
                    solved[at, place] *= value
            for row in range(end - 1, first - 1, -1):
                at = row - first
                for entry in range(starts[row], starts[row + 1]):
                    other, value = indices[entry] - first, values[entry]
                    for place in range(width):
                        solved[other, place] -= value * solved[at, place]
                for entry in range(ties[0][row], ties[0][row + 1]):
                    tied, value = ties[1][entry], ties[2][entry]
                    if tied < left + width:
                        target = border[tied, left : left + width]
                        for place in range(width):
                            target[place] -= value * solved[at, place]
        first = end
