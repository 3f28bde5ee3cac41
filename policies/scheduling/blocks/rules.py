"""A user's own rows and costs. They are written once on a `Draft`, and enter each program as a block."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dcenv import Array, InputError, Plan
from policies.scheduling.blocks import DEEPEST, Block, Penalties
from policies.scheduling.problem import Problem
from policies.scheduling.program import ABSENT, Program, Solution, everywhere

_TOLERANCE = 1e-6
"""A plan keeps a row if it misses it by less than this part of the size of its terms."""


class Linear:
    """An array of amounts that are linear in a plan's decisions.

    Index it, add and subtract it, and multiply or divide it by numbers and arrays, as in numpy.
    """

    __array_ufunc__ = None  # so that `array * linear` comes here

    def __init__(self, columns: Array, factors: Array, constant: Array) -> None:
        """Each amount is its constant plus, over one more axis, factors times the draft's columns."""
        self._columns, self._factors, self._constant = columns, factors, constant

    @classmethod
    def _of(cls, value: "Linear | ArrayLike") -> "Linear":
        if isinstance(value, Linear):
            return value
        constant = np.array(value, float)
        return cls(np.zeros((*constant.shape, 0), int), np.zeros((*constant.shape, 0)), constant)

    @property
    def shape(self) -> tuple[int, ...]:
        """As an array's."""
        return self._constant.shape

    @property
    def _positions(self) -> Array:
        return np.arange(self._constant.size).reshape(self.shape)

    def _at(self, positions: Array) -> "Linear":
        flat = self._constant.size, self._columns.shape[-1]
        columns, factors = (part.reshape(flat)[positions] for part in (self._columns, self._factors))
        return Linear(columns, factors, np.asarray(self._constant.ravel()[positions]))

    def _spread(self, shape: tuple[int, ...]) -> "Linear":
        return self._at(np.broadcast_to(self._positions, np.broadcast_shapes(self.shape, shape)))

    def __getitem__(self, index: Any) -> "Linear":
        return self._at(self._positions[index])

    def __add__(self, other: "Linear | ArrayLike") -> "Linear":
        other = Linear._of(other)
        left, right = self._spread(other.shape), other._spread(self.shape)
        return Linear(
            np.concatenate([left._columns, right._columns], axis=-1),
            np.concatenate([left._factors, right._factors], axis=-1),
            np.asarray(left._constant + right._constant),
        )

    def __mul__(self, factor: ArrayLike) -> "Linear":
        numbers = _numbers(factor)
        spread = self._spread(numbers.shape)
        return Linear(
            spread._columns, spread._factors * numbers[..., None], np.asarray(spread._constant * numbers)
        )

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Linear":
        return self * -1

    def __sub__(self, other: "Linear | ArrayLike") -> "Linear":
        return self + -Linear._of(other)

    def __rsub__(self, other: ArrayLike) -> "Linear":
        return -self + other

    def __truediv__(self, divisor: ArrayLike) -> "Linear":
        return self * (1 / _numbers(divisor))

    def sum(self, axis: int | tuple[int, ...] | None = None) -> "Linear":
        """Over some axes, or over all."""
        constant, every = np.asarray(self._constant.sum(axis)), np.arange(len(self.shape))
        summed = every if axis is None else every[np.atleast_1d(axis)]
        moved = self._at(self._positions.transpose(*np.delete(every, summed), *summed))
        shape = *constant.shape, math.prod(moved._columns.shape[constant.ndim :])
        return Linear(moved._columns.reshape(shape), moved._factors.reshape(shape), constant)


def _numbers(factor: Any) -> Array:
    if isinstance(factor, Linear):
        raise InputError("Rules must be linear: multiply or divide a decision only by numbers.")
    return np.asarray(factor, float)


class _Rule(NamedTuple):
    """One side of a call of `require`, as rows that must be at most 0."""

    name: str
    excess: Linear  # row: in units of its largest factor
    scale: Array  # row: that factor
    places: Array  # row: its index in the user's array
    margin: Array  # row: the room that a relaxed solve leaves for rounding


class Draft:
    """The plan that `schedule` is about to make, for its `rules` to add rows and costs to.

    Its slots are those that are planned: the whole day, or those from `start.slot` on.
    """

    grid_kw: Linear  # site, slot
    charge_kw: Linear  # site, slot
    discharge_kw: Linear  # site, slot
    gpus: Linear  # site, class, slot

    def __init__(self, problem: Problem, decisions: Iterable[str]) -> None:
        self._decisions, self._width, empty = tuple(decisions), 0, Plan.empty(problem.fleet)
        self._rules: list[_Rule] = []
        self._costs: list[Linear] = []
        self._required = 0
        for name in self._decisions:
            setattr(self, name, self._new_columns(getattr(empty, name)[..., problem.ahead].shape))

    def _new_columns(self, shape: tuple[int, ...]) -> Linear:
        columns = self._width + np.arange(math.prod(shape)).reshape(*shape, 1)
        self._width += columns.size
        return Linear(columns, np.ones(columns.shape), np.zeros(shape))

    def variable(self, shape: int | tuple[int, ...] = ()) -> Linear:
        """New amounts, each 0 or more, that the program chooses."""
        return self._new_columns(np.empty(shape).shape)

    def require(
        self,
        amount: Linear,
        *,
        at_least: Linear | ArrayLike = -np.inf,
        at_most: Linear | ArrayLike = np.inf,
        name: str = "",
    ) -> None:
        """Keep each amount within limits. An error calls the rule by its `name`."""
        self._required += 1
        name = repr(name) if name else f"number {self._required}"
        for excess in (Linear._of(at_least) - amount, Linear._of(amount) - at_most):
            stated = excess._constant != -np.inf
            rows = _finite(excess[stated], f"The rule {name} has a factor or a limit")
            scale = np.abs(rows._factors).max(axis=1, initial=0)
            scale[scale == 0] = 1
            if len(scale):
                self._rules.append(_Rule(name, rows / scale, scale, np.argwhere(stated), 0 * scale))

    def pay(self, amount: Linear) -> None:
        """Add these amounts, in the scenario's currency, to the cost that the plan minimizes."""
        amount = Linear._of(amount)
        self._costs.append(_finite(amount[everywhere(*amount.shape)], "A cost in the rules has a price"))


def _finite(rows: Linear, subject: str) -> Linear:
    if not (np.isfinite(rows._factors).all() and np.isfinite(rows._constant).all()):
        raise InputError(f"{subject} that is not a finite number.")
    return rows


class RulesBlock(Block):
    """A draft's rows and costs in a program. Each row has a variable for how far it is overstepped.

    In the relaxation, that can only use up the row's margin. Around whole instances it is free at a price, so
    that a solve shows which rows need more margin. In the last solve it is dearer than anything else.

    The look-ahead's first day gets the same rows and costs, so that no work is put off to dodge them. There
    they are only a guess, and may always be overstepped.
    """

    def __init__(
        self, problem: Problem, draft: Draft, blocks: Sequence[Block], unit: float, whole: bool
    ) -> None:
        self._problem, self._draft, self._unit, self._whole = problem, draft, unit, whole
        self._blocks = tuple(blocks)
        self.dearest_kw = max((np.abs(one._factors).max(initial=0) for one in draft._costs), default=0) / unit

    def state(self, program: Program, penalties: Penalties) -> None:
        problem, self._program, self._penalties = self._problem, program, penalties
        self._paid: list[Array] = []
        self._own, self._rows, self._over = self._state_day(0)
        for rule, rows, over in zip(self._draft._rules, self._rows, self._over, strict=True):
            program.upper[over] = margin = 0 if self._whole else rule.margin
            program.row_upper[rows] -= margin
        self._guessed: list[Array] = []
        if problem.slots >= problem.today + problem.fleet.slots:
            _, _, self._guessed = self._state_day(problem.fleet.slots)

    def _state_day(self, first: int) -> tuple[Array, list[Array], list[Array]]:
        """From this slot of the program on. Returns the user's variables, and each rule's rows and excess."""
        program, draft, slots = self._program, self._draft, slice(first, first + self._problem.today)
        # A decision can be the sum of several variables. Each layer maps some of the columns to one of them.
        layers, taken = [], 0
        for name in draft._decisions:
            parts = [
                one for block in self._blocks if name in block.decisions for one in block.variables(name)
            ]
            for variables in (one[..., slots].ravel() for one in parts):
                layers.append(np.pad(variables, (taken, draft._width), constant_values=ABSENT))
            taken += len(variables)
        own = program.variables(everywhere(draft._width - taken))
        layers.append(np.pad(own, (taken, 0), constant_values=ABSENT))

        def less_a_variable(amount: Linear, lower: float, cost: float) -> tuple[Array, Array]:
            rows = program.rows(everywhere(*amount.shape), upper=-amount._constant)
            variables = program.variables(everywhere(*amount.shape), lower=lower, cost=cost)
            program.add(rows, variables, -1)
            for layer in layers:
                program.add(rows[:, None], layer[amount._columns], amount._factors)
            return rows, variables

        self._paid += [less_a_variable(cost / self._unit, -np.inf, 1.0)[1] for cost in draft._costs]
        stated = [less_a_variable(rule.excess, 0.0, self._penalties.mild_kw) for rule in draft._rules]
        return own, [rows for rows, _ in stated], [over for _, over in stated]

    def _open(self, costs: Iterable[ArrayLike]) -> None:
        """Give up the margins, and let each rule be overstepped at a cost."""
        for rule, rows, over, cost in zip(self._draft._rules, self._rows, self._over, costs, strict=True):
            self._program.row_upper[rows] = -rule.excess._constant
            self._program.upper[over], self._program.cost[over] = np.inf, cost

    def after_rounding(self, relaxed: Solution) -> None:
        # Above a row's marginal price, it is overstepped only where rounding leaves no other way.
        self._open(2 * np.abs(relaxed.price(rows)) + self._penalties.mild_kw for rows in self._rows)

    def settle(self, solution: Solution) -> bool:
        self._strain = [solution[over] for over in self._over]
        self._open([2 * DEEPEST * self._penalties.deficit_kw] * len(self._rows))
        return True

    def write(self, solution: Solution, plan: Plan) -> None:
        """Nothing is written. The rules are checked on what the other blocks wrote."""
        decided = [getattr(plan, name)[..., self._problem.ahead].ravel() for name in self._draft._decisions]
        values, self.kept = np.concatenate([*decided, solution[self._own]]), True
        for position, rule in enumerate(self._draft._rules):
            terms = rule.excess._factors * values[rule.excess._columns]
            excess = terms.sum(axis=1) + rule.excess._constant
            allowed = _TOLERANCE * (1 + np.abs(terms).sum(axis=1))
            self.kept &= bool((excess <= allowed).all())
            strain = np.maximum(self._strain[position], excess)
            self._strain[position] = strain * (strain > allowed)

    def widen_margins(self, all_rows: bool) -> bool:
        """Leave the next relaxation more room where rounding strained a rule. False if it strained none.

        Rounding then falls otherwise, and may strain rows that it spared. So all of them can get some.
        """
        for rule, strain in zip(self._draft._rules, self._strain, strict=True):
            rule.margin[:] += 2 * strain + all_rows * strain.max()
        return any(strain.any() for strain in self._strain)

    def charges(self, solution: Solution) -> float:
        return float(sum(solution[paid].sum() for paid in self._paid))

    def steering(self, solution: Solution) -> float:
        return float(self._penalties.mild_kw * sum(solution[over].sum() for over in self._guessed))

    def seek_least_excess(self) -> None:
        """Make the program minimize how far the rules are overstepped, and nothing else."""
        self._program.cost[:] = 0
        self._open([1.0] * len(self._rows))

    def worst_miss(self, solution: Solution) -> str:
        """Which rule a solution oversteps most, where and how far. Empty if it keeps all."""
        misses = [(solution[over], rule) for over, rule in zip(self._over, self._draft._rules, strict=True)]
        if not any(miss.max() > _TOLERANCE for miss, _ in misses):
            return ""
        miss, rule = max(misses, key=lambda pair: pair[0].max())
        row = miss.argmax()
        place = f" at the index {rule.places[row].tolist()}" * bool(rule.places.size)
        return f"the rule {rule.name} by {miss[row] * rule.scale[row]:.4g}{place}"
