"""The day-ahead program put together from its blocks, and the steps that take it from relaxed to settled."""

import time
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcenv import Array, Plan
from policies.scheduling.energy import EnergyBlock
from policies.scheduling.highs import UnsolvedError
from policies.scheduling.inference import InferenceBlock
from policies.scheduling.problem import Problem
from policies.scheduling.program import ABSENT, Program, Solution
from policies.scheduling.rationing import DEEPEST
from policies.scheduling.site_by_site import FEW_SITES, Estimate, break_ties, estimate, slot_by_slot
from policies.scheduling.solvers import Solver
from policies.scheduling.training import TrainingBlock

_RESERVE = 1e-5
"""Cones and samples are met only to a tolerance, and cleaning the shares must not cross a limit."""
_MANY_SITES, _VERY_MANY_SITES = 150, 400
_NEAR_ENOUGH = 3e-3  # to the bound
_MOST_CAPS = 5


class Serving(NamedTuple):
    """By site, service, config and slot."""

    instances: Array
    rate: Array


class SettledPlan(NamedTuple):
    plan: Plan
    cost: float
    steering: float
    shortfall: float
    """These three are in the problem's units, and add up to the program's objective."""


class Model:
    """`whole` states instances and the either-or choices as integers; otherwise they are relaxed.

    `merged` lets sites with GPUs to spare be taken together.
    """

    def __init__(self, problem: Problem, whole: bool = False, merged: bool = False) -> None:
        self.problem = problem
        self.program = Program()
        self.energy = EnergyBlock(self.program, problem, whole)
        self.training = TrainingBlock(self.program, problem, self.energy)
        self.inference = InferenceBlock(self.program, problem, self.energy, whole, merged)
        self.conic = bool(self.program.cones)
        days = max(problem.slots // problem.fleet.slots, 1)
        self._solver = Solver(self.program, problem.settings, problem.start.basis, days)
        self._estimate = None if whole else self._start_site_by_site()
        self.held = False
        """True if training and batteries keep the course of the estimate, so that a solve is no bound."""

    def _start_site_by_site(self) -> Estimate | None:
        problem, sites, basis = self.problem, len(self.problem.fleet.sites), self.problem.start.basis
        if sites <= FEW_SITES or self.conic or problem.settings.solver != "highs" or not problem.shift:
            return None
        if sites > _MANY_SITES:
            break_ties(self.program, self.energy)
        return None if basis and basis.known else self._start_from_estimate()

    def _start_from_estimate(self) -> Estimate | None:
        try:
            found = estimate(self.program, self.energy, self.problem.kw_cost.mean(axis=1))
        except UnsolvedError:  # a sample of the sites may have no answer
            return None
        self._solver.start_from(found.statuses)
        return found

    @property
    def _approximate(self) -> bool:
        return bool(self.program.cones) or self.training.sampled

    def solve(self, seconds: float = np.inf) -> Solution:
        """Solve, and state the rows that the solution breaks, until it breaks none or time is up."""
        deadline = time.monotonic() + seconds
        while True:
            solution = self._solver.solve(max(deadline - time.monotonic(), 0))
            rows = len(self.program.row_lower)
            if solution.timed_out or not self.training.tighten(solution) | self.inference.tighten(solution):
                return solution
            self._solver.after_cuts(len(self.program.row_lower) - rows)

    def covers(self, solution: Solution) -> bool:
        return not (self.training.shortfall(solution) or self.inference.lacking(solution))

    def _solve_held(self) -> Solution | None:
        """A solution with the estimate's timetable and batteries, if that is near enough to its bound.

        These two tie the slots' prices together, so that each pivot would visit all of the program.
        """
        program, found, timetable = self.program, self._estimate, self.training.timetable
        if len(self.problem.fleet.sites) <= _VERY_MANY_SITES or found is None or timetable is None:
            return None
        held = np.append(timetable, self.energy.stored[self.energy.stored != ABSENT])
        limits = program.lower[held], program.upper[held]
        program.fix(held, found.values[held])
        if again := self._start_from_estimate():  # the first one's basis has these variables in it
            with suppress(UnsolvedError):
                slot_by_slot(program, self.energy, again.statuses)
        solution = self.solve()
        self.held = self.covers(solution) and solution.bound - found.bound <= _NEAR_ENOUGH * abs(found.bound)
        if self.held:
            return replace(solution, bound=found.bound)
        program.lower[held], program.upper[held] = limits
        self._solver.start_from(found.statuses)
        return None

    def relax(self) -> Solution:
        """The first solve; and if it cannot cover the sets, another that spreads the shortfall."""
        solution = self._solve_held() or self.solve()
        if self.covers(solution):
            return solution
        self.training.ration()
        self.inference.ration()
        self.program.cost[self.energy.deficit] *= DEEPEST
        solution = self.solve()
        if self.conic:
            # Cones under such prices are at the edge of what the solver can do, so they are solved no more.
            self.training.settle(solution)
        return solution

    def separate(self, solution: Solution) -> Solution:
        """Solve again until nothing is bought while curtailed, or charged while discharged."""
        while self.energy.separate(solution):
            solution = self.solve()
        return solution

    def fit_merged_sites(self, solution: Solution) -> Solution:
        """Cap the merged sites that are overfull. In a large fleet, others take that load as cheaply."""
        for _ in range(_MOST_CAPS * (self._estimate is not None and self.covers(solution))):
            if not self.inference.merged.cap(solution):
                break
            capped = self.separate(self.solve())
            if not self.covers(capped):
                break
            solution = capped
        return solution

    def operate(self, serving: Serving, earlier: Solution) -> Solution:
        """The best training and battery schedule around these instances."""
        self._settle_inference(serving, earlier)
        if self._approximate:
            self.training.reserve(earlier, _RESERVE)
        return self.separate(self.solve())

    def _settle_inference(self, serving: Serving, solution: Solution) -> Array:
        gpu_kw = self.inference.pools.gpu_kw(*serving)
        self.inference.settle(solution, gpu_kw)
        self.energy.allow_deficit()
        return gpu_kw

    def finish(self, solution: Solution, serving: Serving, demand: Array) -> SettledPlan:
        """Fix the shares and what they need, so that a last linear solve leaves no dust and no surplus."""
        problem, fleet, ahead = self.problem, self.problem.fleet, self.problem.ahead
        inexact = self._approximate or self.program.integer.any() or problem.settings.solver != "highs"
        self.program.integer[:] = False
        gpu_kw = self._settle_inference(serving, solution)
        if self.training.settle(solution) or inexact:
            afresh = bool(inexact) or self._estimate is None
            solution = self._solver.solve(afresh=afresh)
            while self.energy.separate(solution):
                solution = self._solver.solve(afresh=afresh)
        plan = Plan.empty(fleet)
        plan.bands = problem.bands
        plan.instances[..., ahead], plan.rate[..., ahead] = map(problem.by_slot, serving)
        self.training.write(solution, plan)
        gpus = self.training.gpus(solution)
        flows = self.energy.flows(solution, gpu_kw + np.einsum("dct,c->dt", gpus, fleet.training_kw))
        plan.grid_kw[:, ahead], plan.charge_kw[:, ahead], plan.discharge_kw[:, ahead] = map(
            problem.by_slot, flows
        )
        cost = self.energy.bill(solution, flows[0])
        if not problem.plain:
            gpu_kw = gpu_kw * problem.inference_use.likely
            gpu_kw += np.einsum("dct,c->dt", gpus * problem.training_use.likely, fleet.training_kw)
            cost += self.energy.charges(solution, gpu_kw) + self.training.charges(solution)
            cost += self.inference.charges(serving.instances)
        shortfall = self.shortfall(solution) + self.inference.shortfall(demand, serving.rate)
        steering = self.energy.steering(solution) + self.inference.steering(*serving)
        return SettledPlan(plan, cost, steering, shortfall)

    def shortfall(self, solution: Solution) -> float:
        """What the training GPUs and the power that a solution lacks cost the program."""
        deficit = self.problem.deficit_penalty * self.energy.deficit_kw(solution)
        return self.training.shortfall(solution) + deficit
