"""An interior-point method for a linear or conic program whose sites are tied together by few rows.

It is Mehrotra's predictor and corrector. It takes a few dozen steps whatever the fleet's size, where the
simplex method takes more pivots with each site, and each of them visits every site.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from dcenv import Array
from policies.scheduling.bordered import NormalEquations, block_order
from policies.scheduling.cones import ConeScaling, cone_reach, inner_part
from policies.scheduling.program import ABSENT, Program
from policies.scheduling.solvers import UnsolvedError

_MOST_STEPS, _PATIENCE = 150, 12
_PROGRESS = 0.95
_STALLED_TOLERANCE = 1e-3
"""Rounding errors can end all progress short of a finer one."""
_LONG_COLUMN, _PIECE = 20, 4
_NEAR_THE_EDGE, _NEAR_A_CONES_EDGE = 0.97, 0.8
"""No corrector brings a cone back from its edge, so steps keep further from that."""
_FIRST_VALUE, _FIRST_PRICE = 1000.0, 50.0
_CORRECTORS, _LONGER = 2, 0.2
_OWN_GUESS, _OTHER_GUESS = (1e-3, 100.0), (3.0, 3000.0)
"""The gap that a guess begins with, as a part of its objective, and the room that counts as much as a price.
From another program's optimum a path has far to go, and would jam if it began near the bounds."""
_MOST_UNMET = 1e-3
_DAMPING = 1e-9
"""It keeps the weight of a variable that is far from its bounds within what the factors can resolve.
A large variable gets less of it, or it would creep."""


class InteriorPoint(NamedTuple):
    values: Array
    duals: Array
    bound: float
    firmness: Array
    """By variable, its nearer bound's price over its distance from that: huge if it belongs there."""


class Guess(NamedTuple):
    """The optimum of this program before a small change or, if it is not its `own`, of one like it."""

    values: Array
    duals: Array
    own: bool = True


class _Move(NamedTuple):
    room: Array
    price: Array
    duals: Array
    cone_room: Array
    cone_price: Array
    primal: float
    dual: float
    """How much of it the rooms can take, and the prices, before one of them reaches zero."""


class _Standard:
    """The program as `matrix @ x = right` with `0 ≤ x ≤ upper`, scaled, and with the joint rows last.

    A cone's rows exceed `right` by a vector inside it. `cones` lists them, by cone and entry.
    """

    def __init__(self, program: Program, joint: Array) -> None:
        matrix = program.matrix()
        self._shape = rows, _ = matrix.shape
        cones = np.full((len(program.cones), max(map(len, program.cones), default=1)), ABSENT)
        for padded, cone in zip(cones, program.cones, strict=True):
            padded[: len(cone)] = cone
        conic = np.isin(np.arange(rows), cones)
        ranged = np.flatnonzero((program.row_lower < program.row_upper) & ~conic)
        self._ranged = matrix[ranged]
        slacks = -sparse.eye_array(rows, format="csc")[:, ranged]
        matrix = sparse.hstack([matrix.tocsc(), slacks], format="csc")
        lower = np.append(program.lower, program.row_lower[ranged])
        upper = np.append(program.upper, program.row_upper[ranged])
        cost = np.append(program.cost, np.zeros(len(ranged)))
        self._sign, self._origin = (
            np.where(lower > -np.inf, 1.0, -1.0),
            np.where(lower > -np.inf, lower, upper),
        )
        if not np.isfinite(self._origin).all():
            raise UnsolvedError("The interior-point method needs a bound on each variable.")
        right = np.where(program.row_lower < program.row_upper, 0, program.row_lower) - matrix @ self._origin
        self.constant = float(cost @ self._origin)
        matrix.data *= self._sign.repeat(np.diff(matrix.indptr))
        matrix, self._copied = _with_short_columns(matrix, joint | conic)
        links = matrix.shape[0] - rows
        inner = np.flatnonzero(~np.pad(joint, (0, links)))
        scalings = _scalings(cones, rows + links)
        order, self.block_ends = block_order(sparse.hstack([matrix, scalings], format="csr")[inner])
        self._order = np.append(inner[order], np.flatnonzero(joint))
        self.matrix, self.scalings = matrix[self._order], scalings[self._order]
        self.cones = np.append(self._order.argsort(), ABSENT)[cones]
        self._row_scale, self._scale = _equilibrate(self.matrix, self.cones)
        self.right = np.pad(right, (0, links))[self._order] * self._row_scale
        self.cost = np.pad(cost * self._sign, (0, links)) * self._scale
        self.upper = np.pad(upper - lower, (0, links), constant_values=np.inf) / self._scale

    def by_cone(self, by_row: Array) -> Array:
        return by_row[self.cones] * (self.cones != ABSENT)

    def with_cones(self, by_row: Array, by_cone: Array) -> Array:
        """The sum, in place."""
        stated = self.cones != ABSENT
        by_row[self.cones[stated]] += by_cone[stated]
        return by_row

    def scaled(self, values: Array, duals: Array) -> tuple[Array, Array]:
        values = self._sign * (np.append(values, self._ranged @ values) - self._origin)
        values = np.append(values, values[self._copied]) / self._scale
        duals = np.pad(duals, (0, len(self._copied)))[self._order] / self._row_scale
        # The rows that hold a long column's copies equal are priced so that each copy costs nothing.
        links, copies = np.flatnonzero(self._order >= self._shape[0]), slice(len(self._sign), None)
        if len(links):
            chain = self.matrix[:, copies]
            duals[links] = spsolve(chain[links].T, -(duals @ chain))
        return values.clip(0, self.upper), duals

    def restore(self, values: Array, duals: Array, bound: float, firmness: Array) -> InteriorPoint:
        rows, variables = map(slice, self._shape)
        in_order = np.empty(len(duals))
        in_order[self._order] = duals * self._row_scale
        values = self._origin[variables] + self._sign[variables] * (values * self._scale)[variables]
        return InteriorPoint(values, in_order[rows], bound, firmness[variables])


def _scalings(cones: Array, rows: int) -> sparse.csr_array:
    """Columns for each cone's square `ConeScaling.root`, which hold the numbers of its entries."""
    stated = cones != ABSENT
    pairs = stated[:, :, None] & stated[:, None]
    cone, row, column = np.nonzero(pairs)
    places = cones[cone, row], cone * cones.shape[1] + column
    return sparse.csr_array((np.flatnonzero(pairs) + 1.0, places), (rows, cones.size))


def _with_short_columns(matrix: sparse.csc_array, dense: Array) -> tuple[sparse.csr_array, Array]:
    """Cut each long column into copies that new rows hold equal, or a peak's would fill its site's factor.

    Entries in the rows that are `dense` in any case do not count. Also returns each copy's original.
    """
    (rows, columns), terms = matrix.shape, matrix.tocoo()
    lengths = np.bincount(terms.col, ~dense[terms.row], columns)
    piece = (np.arange(terms.nnz) - matrix.indptr[terms.col]) // _PIECE * (lengths > _LONG_COLUMN)[terms.col]
    copies = (np.diff(matrix.indptr) - 1) // _PIECE * (lengths > _LONG_COLUMN)
    first, new = columns + copies.cumsum() - copies, np.arange(copies.sum())
    original = np.arange(columns).repeat(copies)
    before = np.where(columns + new == first[original], original, columns + new - 1)
    places = (
        np.concatenate([terms.row, rows + new, rows + new]),
        np.concatenate([np.where(piece, first[terms.col] + piece - 1, terms.col), columns + new, before]),
    )
    values = np.concatenate([terms.data, np.ones(len(new)), -np.ones(len(new))])
    return sparse.csr_array((values, places), (rows + len(new), columns + len(new))), original


def _equilibrate(matrix: sparse.csr_array, cones: Array) -> tuple[Array, Array]:
    """Scale rows and columns in place, towards geometric means of 1. Returns the scales."""
    rows, columns = matrix.shape
    row, column = np.arange(rows).repeat(np.diff(matrix.indptr)), matrix.indices
    size, by_column = np.log(np.abs(matrix.data)), np.zeros(columns)
    counts = np.diff(matrix.indptr).clip(1), np.bincount(column, minlength=columns).clip(1)
    stated = cones != ABSENT
    for _ in range(2):
        by_row = -np.bincount(row, size + by_column[column], rows) / counts[0]
        by_row[cones[stated]] = by_row[cones[stated.nonzero()[0], 0]]  # or it would be another cone
        by_column = -np.bincount(column, size + by_row[row], columns) / counts[1]
    matrix.data *= np.exp(by_row[row] + by_column[column])
    return np.exp(by_row), np.exp(by_column)


def interior_point(
    program: Program, joint: Array, tolerance: float, guess: Guess | None = None
) -> InteriorPoint:
    """Within `tolerance` of the optimum, as a part of it. No variable is fixed. `joint` is a mask of rows."""
    form = _Standard(program, joint)
    path, best, least, since = _Path(form, guess), None, np.inf, 0
    with np.errstate(all="ignore"):  # a program with no optimum sends the path off to infinity
        for _ in range(_MOST_STEPS):
            doubt, since = path.measure(), since + 1
            if doubt < _PROGRESS * least:
                best, least, since = path.point(), doubt, 0
            if least <= tolerance or path.lost or (best and since > _PATIENCE):
                break
            path.step()
    if best is None or least > max(tolerance, _STALLED_TOLERANCE):
        raise UnsolvedError("The interior-point method did not converge.")
    return best


class _Path:
    """`room` is each variable, and then what it lacks of its upper bound. `price` is those bounds' duals."""

    def __init__(self, form: _Standard, guess: Guess | None) -> None:
        self._form, self._transposed = form, form.matrix.T.tocsr()
        self._equations = NormalEquations(
            sparse.hstack([form.matrix, form.scalings], format="csr"), form.block_ends, len(form.cost)
        )
        self._capped = capped = np.flatnonzero(form.upper < np.inf)
        self._upper, self._count = form.upper[capped], len(form.cost)
        first = _near(form, capped, *guess) if guess else _first_point(form, capped)
        self._room, self._price, self._duals, self._cone_room, self._cone_price = first

    def measure(self) -> float:
        """How far the objective may be from the optimum, as a part of it. Infinite while rows are broken."""
        form, capped, count, room, price = self._form, self._capped, self._count, self._room, self._price
        values = room[:count]
        self._unmet = form.with_cones(form.right - form.matrix @ values, self._cone_room)
        self._cone_unpriced = form.by_cone(self._duals) - self._cone_price
        self._gap = room @ price + np.vdot(self._cone_room, self._cone_price)
        self._overrun = self._upper - values[capped] - room[count:]
        self._unpriced = form.cost - self._transposed @ self._duals - price[:count]
        self._unpriced[capped] += price[count:]
        self._ratio = price / room
        self._firmness = self._ratio[:count] + _DAMPING / (1 + values / _FIRST_VALUE) ** 2
        self._firmness[capped] += self._ratio[count:]
        self._bound = float(form.right @ self._duals - self._upper @ price[count:]) + form.constant
        if max(np.abs(one).max(initial=0) for one in (self._unmet, self._overrun)) > _MOST_UNMET:
            return np.inf
        doubt = self._gap + np.abs(self._unmet) @ np.abs(self._duals) + np.abs(self._unpriced) @ values
        doubt += np.abs(self._cone_unpriced * self._cone_room).sum()
        return float(doubt) / (1 + min(abs(self._bound), abs(float(form.cost @ values) + form.constant)))

    @property
    def lost(self) -> bool:
        return not np.isfinite(self._gap)

    def point(self) -> InteriorPoint:
        return self._form.restore(self._room[: self._count], self._duals, self._bound, self._firmness)

    def step(self) -> None:
        room, price, cone_room, cone_price = self._room, self._price, self._cone_room, self._cone_price
        self._weights = 1 / self._firmness
        self._scaling = scaling = ConeScaling(cone_room, cone_price) if len(cone_room) else None
        self._equations.factor(
            np.append(self._weights, np.ones(cone_room.size)), scaling.root.ravel() if scaling else ()
        )
        move = self._move(-price, cone_wanted := -cone_room)
        hoped = (room + move.primal * move.room) @ (price + move.dual * move.price)
        hoped += np.vdot(cone_room + move.primal * move.cone_room, cone_price + move.dual * move.cone_price)
        target = (hoped / self._gap) ** 3 * self._gap / (len(room) + len(cone_room))
        if scaling:
            cone_wanted = cone_wanted + scaling.centering(target, move.cone_room, move.cone_price)
        move = self._move(wanted := (target - move.room * move.price) / room - price, cone_wanted)
        for _ in range(_CORRECTORS):
            if min(move.primal, move.dual) > 1 - _LONGER:
                break
            # Gondzio's: mend the products that a longer step would leave far from the target.
            products = room + min(move.primal + _LONGER, 1) * move.room
            products *= price + min(move.dual + _LONGER, 1) * move.price
            wanted = wanted + (products.clip(target / 10, target * 10) - products).clip(-10 * target) / room
            other = self._move(wanted, cone_wanted)
            if other.primal + other.dual < move.primal + move.dual + _LONGER / 10:
                break
            move = other
        primal, dual = _NEAR_THE_EDGE * move.primal, _NEAR_THE_EDGE * move.dual
        self._room, self._price = room + primal * move.room, price + dual * move.price
        self._cone_room, self._cone_price = (
            cone_room + primal * move.cone_room,
            cone_price + dual * move.cone_price,
        )
        self._duals = self._duals + dual * move.duals

    def _move(self, wanted: Array, cone_wanted: Array) -> _Move:
        """Newton's, in which each room × price grows by room × `wanted`, or a cone's by price × that."""
        form, capped, count, scaling = self._form, self._capped, self._count, self._scaling
        pull = self._unpriced - wanted[:count]
        pull[capped] += wanted[count:] - self._ratio[count:] * self._overrun
        right = self._unmet + form.matrix @ (self._weights * pull)
        if scaling:
            right = form.with_cones(right, cone_wanted - scaling.weighted(self._cone_unpriced))
        duals = self._equations.solve(right)
        values = self._weights * (self._transposed @ duals - pull)
        room = np.concatenate([values, self._overrun - values[capped]])
        price = wanted - self._ratio * room
        primal, dual = _reach(self._room, room), _reach(self._price, price)
        if not scaling:
            return _Move(room, price, duals, cone_wanted, cone_wanted, primal, dual)
        cone_price = form.by_cone(duals) + self._cone_unpriced
        cone_room = cone_wanted - scaling.weighted(cone_price)
        primal = min(primal, cone_reach(self._cone_room, cone_room / _NEAR_A_CONES_EDGE))
        dual = min(dual, cone_reach(self._cone_price, cone_price / _NEAR_A_CONES_EDGE))
        return _Move(room, price, duals, cone_room, cone_price, primal, dual)


def _first_point(form: _Standard, capped: Array) -> tuple[Array, ...]:
    """A variable that carries a penalty starts near zero, so that room × price is the same for all."""
    product = _FIRST_VALUE * _FIRST_PRICE
    values = product / (np.maximum(form.cost, 0) + _FIRST_PRICE)
    room = np.append(values, np.maximum(form.upper[capped] - values[capped], _FIRST_VALUE))
    axis = np.eye(form.cones.shape[1])[[0] * len(form.cones)]
    return room, product / room, np.zeros(len(form.right)), _FIRST_VALUE * axis, _FIRST_PRICE * axis


def _near(form: _Standard, capped: Array, values: Array, duals: Array, own: bool = True) -> tuple[Array, ...]:
    """A `Guess`, moved away from the bounds until room × price is the same for all."""
    values, duals = form.scaled(values, duals)
    gap, room_to_price = _OWN_GUESS if own else _OTHER_GUESS
    reduced = form.cost - duals @ form.matrix
    room, price = np.append(values, form.upper[capped] - values[capped]), np.append(reduced, -reduced[capped])
    product = gap * (1 + abs(float(form.cost @ values) + form.constant)) / len(room)
    lead = room.clip(0) - room_to_price * price.clip(0)
    larger = (np.abs(lead) + np.sqrt(lead**2 + 4 * room_to_price * product)) / 2
    room = np.where(lead > 0, larger, room_to_price * product / larger)
    lead = form.by_cone(form.matrix @ values - form.right - room_to_price * duals)
    cone_room, cone_price = (inner_part(one, room_to_price * product) for one in (lead, -lead))
    return room, product / room, duals, cone_room, cone_price / room_to_price


def _reach(values: Array, change: Array) -> float:
    """The part of a change, at most all of it, that keeps the values positive."""
    return 1 / max(1.0, -float((change / values).min()))
