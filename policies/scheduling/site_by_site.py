"""A basis for a large fleet's first solve, in a time that grows little faster than the sites.

Only a few rows tie the sites together, but they make every pivot visit every site. So a sample of the sites,
each standing for several, is solved first, and prices those rows. At these prices the other sites are solved
apart. Their bases and the sample's make one for a larger sample, which needs only the pivots that mend the
prices.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dcenv import Array
from policies.scheduling.blocks.energy import EnergyBlock
from policies.scheduling.program import ABSENT, Program, Solution
from policies.scheduling.solvers import BASIC, LOWER, HighsModel, Statuses

FEW_SITES = 6
"""Up to so many, the simplex method is the quickest way to any program's optimum, even from nothing."""
SAMPLED_PAST = 40
"""For a day alone it is as quick up to so many."""
_GROWTH, _FIRST_SAMPLE = 4, 30
_AT_ONCE = 12  # sites, to spread the cost of a call to HiGHS
_NO_SITE = -1
_DISCOUNT = 3e-4  # of the mean tariff, at most


class NearOptimum(NamedTuple):
    statuses: Statuses
    values: Array
    """They keep all but the joint rows."""
    bound: float
    """No solution of the program has a lower objective."""


def break_ties(program: Program, energy: EnergyBlock) -> None:
    """Make each load a little cheaper, at random. Costs only fall, so a bound is still a bound.

    A site with GPUs to spare has no reason to prefer one kind of work. Solved apart, all would take the same.
    """
    load_kw = program.matrix()[energy.balance.ravel()].sum(axis=0)
    loads = np.concatenate([one[one != ABSENT] for one in energy.loads])
    program.cost[loads] -= _DISCOUNT * load_kw[loads] * np.random.default_rng(0).random(len(loads))


def near_optimum(program: Program, energy: EnergyBlock) -> NearOptimum:
    """Samples are spread evenly over the sites' mean tariffs."""
    sites = _Sites(program, energy.balance[:, 0])
    size = program.upper[energy.grid].mean(axis=1) + 1
    samples = [np.argsort(energy.kw_cost.mean(axis=1), kind="stable")]
    while len(samples[0]) > _FIRST_SAMPLE:
        samples.insert(0, samples[0][_GROWTH // 2 :: _GROWTH])
    for sample, larger in pairwise(samples):
        sites.solve_together(sample, size.sum() / size[sample].sum(), afresh=sample is samples[0])
        others = np.setdiff1d(larger, sample)
        for some in np.array_split(others, math.ceil(len(others) / _AT_ONCE)):
            sites.solve_apart(some)
    return NearOptimum(sites.statuses, sites.values, sites.bound())


def slot_by_slot(program: Program, energy: EnergyBlock, statuses: Statuses) -> None:
    """Make a basis optimal, where fixed variables have cut the program into pieces such as its slots."""
    free, matrix = program.lower < program.upper, program.matrix()
    fixed_part, (of_variable, of_row) = matrix @ np.where(free, 0.0, program.lower), _groups(matrix * free)
    for group in np.unique(of_row[energy.balance[0]]):
        variables, rows = np.flatnonzero(of_variable == group), np.flatnonzero(of_row == group)
        part = program.part(variables, rows, matrix[rows][:, variables], fixed_part[rows])
        _solve(part, variables, rows, statuses, afresh=False)


def _solve(part: Program, variables: Array, rows: Array, statuses: Statuses, afresh: bool) -> Solution:
    """Solve a part of the program, and enter its basis in `statuses`."""
    model = HighsModel(part, hint=None if afresh else (statuses[0][variables], statuses[1][rows]))
    solution = model.solve(np.inf)
    statuses[0][variables], statuses[1][rows] = model.statuses()
    return solution


class _Sites:
    """The program's variables and rows by site, and the last solution of each."""

    def __init__(self, program: Program, site_rows: Array) -> None:
        self._program, self._matrix = program, program.matrix()
        self._joint = np.unique(np.concatenate([rows[rows != ABSENT] for rows in program.joint_rows]))
        self._owners = _owners(self._matrix, self._joint, site_rows)
        self.statuses = np.full(len(program.cost), LOWER), np.full(len(program.row_lower), BASIC)
        self.values = np.zeros(len(program.cost))
        self._prices, self._priced_cost = np.zeros(len(program.row_lower)), program.cost

    def _of(self, sites: ArrayLike) -> list[Array]:
        return [np.flatnonzero(np.isin(owner, sites)) for owner in self._owners]

    def solve_together(self, sites: Array, weight: float, afresh: bool) -> None:
        """The objective and the joint rows count each of these sites `weight` times."""
        variables, rows = chosen = self._of([_NO_SITE, *sites])
        scale, row_scale = (
            np.where(owner[some] == _NO_SITE, 1, weight)
            for owner, some in zip(self._owners, chosen, strict=True)
        )
        part = self._program.part(
            variables, rows, self._matrix[rows][:, variables] * scale / row_scale[:, None]
        )
        part.cost *= scale
        solution = _solve(part, variables, rows, self.statuses, afresh)
        self.values[variables], self._prices[rows] = solution.values, solution.duals
        self._priced_cost = self._program.cost - self._prices[self._joint] @ self._matrix[self._joint]

    def solve_apart(self, sites: Array) -> None:
        variables, rows = self._of(sites)
        part = self._program.part(variables, rows, self._matrix[rows][:, variables])
        part.cost = self._priced_cost[variables]
        self.values[variables] = _solve(part, variables, rows, self.statuses, afresh=True).values

    def bound(self) -> float:
        """The Lagrangian's least value at the prices. Every joint row is an equation."""
        paid = self._prices[self._joint] @ self._program.row_lower[self._joint]
        return float(self._priced_cost @ self.values + paid)


def _owners(matrix: sparse.csr_array, joint: Array, site_rows: Array) -> tuple[Array, Array]:
    """The site of each variable and row: the one to whose row in `site_rows` it is linked without `joint`."""
    apart = np.ones(matrix.shape[0])
    apart[joint] = 0
    of_variable, of_row = _groups(matrix * apart[:, None])
    site = np.full(len(of_variable) + len(of_row), _NO_SITE)
    site[of_row[site_rows]] = np.arange(len(site_rows))
    return site[of_variable], site[of_row]


def _groups(matrix: sparse.sparray) -> tuple[Array, Array]:
    """A number for each variable and row, which is the same for those that are linked."""
    links = sparse.csr_array(matrix != 0)
    _, group = connected_components(sparse.block_array([[None, links], [links.T, None]]), directed=False)
    return group[matrix.shape[0] :], group[: matrix.shape[0]]
