"""Solves the day-ahead program: relax, round the instances, then settle everything else around them."""

import heapq
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcenv import Array, Briefing, InputError, Plan
from policies.scheduling.blocks import Block, Penalties, Workload
from policies.scheduling.blocks.energy import EnergyBlock
from policies.scheduling.blocks.inference import InferenceBlock
from policies.scheduling.blocks.jobs import JobsBlock
from policies.scheduling.blocks.rules import Draft, RulesBlock
from policies.scheduling.blocks.training import TrainingBlock
from policies.scheduling.large_fleets import (
    MOST_JOINT_ROWS,
    LargeProblem,
    LargeSolver,
    course_start,
    is_large,
    joint_rows,
    replan_start,
)
from policies.scheduling.likely import Likely
from policies.scheduling.look_ahead import LookAhead
from policies.scheduling.memory import require_memory
from policies.scheduling.problem import Limits, Problem, Start
from policies.scheduling.program import ABSENT, Program, Solution
from policies.scheduling.site_by_site import SAMPLED_PAST, NearOptimum, break_ties, near_optimum, slot_by_slot
from policies.scheduling.solvers import Solver, UnsolvedError
from policies.uncertainty.sets import Box, UncertaintySet, WassersteinBall

_MANY_SITES, _VERY_MANY_SITES = 150, 400
_NEAR_ENOUGH = 3e-3  # to the bound
_MOST_CAPS = 5
_LEAST_UNEARNED = 2e-4
_BRANCHING_EFFORT = 400_000
"""Variables times solves: about 200 solves for three sites, and a dozen for a hundred."""
_MOST_ROUNDINGS = 8


def schedule(
    briefing: Briefing,
    *,
    renewable: Sequence[Box],
    training: Sequence[UncertaintySet],
    inference: Sequence[UncertaintySet],
    shift: bool = True,
    start: Start | None = None,
    later: LookAhead | Callable[[LookAhead], LookAhead] | None = None,
    likely: Likely | None = None,
    limits: Limits | None = None,
    rules: Callable[[Draft], None] | None = None,
) -> Plan:
    """The cheapest plan that covers a set for each site, training class and service.

    With `shift=False`, work runs as it arrives, split over its sites in proportion to their GPUs. With
    `start`, only the rest of the day is planned. Where days are joined, it looks past midnight to `later`, or
    to a guess at the next day, which a function given as `later` may amend. With `likely`, the cheapest plan
    is the one with the lowest bill on that day, and not on the worst in the sets. `limits` holds sites to
    fewer GPUs or less grid power than they have.

    `rules` is called once with a `Draft`, and adds your own rows and costs to it. The plan keeps those rows
    before it covers the sets. If no plan can keep them, that is an `InputError`.

    A program that is too large for the machine's memory is a `SetupError`, before it is built.

    The plan's notes are:

    | note | meaning |
    |---|---|
    | `bound` | a lower bound on the planned cost: the relaxation's, or an exact solve's if that is higher |
    | `gap` | planned cost - bound, over the larger of the two in size |
    | `uncovered` | 1 if the sets could not be covered; the plan then covers as much as it can |
    | `timed_out` | only after an exact solve: 1 if the time limit ended the search |

    Where the bill has more terms than energy and carbon, or with a look-ahead, `likely`, `rules`, coarse
    slots or a rough ellipsoid, `gap` is that of the whole objective, and there is no `bound`. With whole
    jobs there is neither, as the program only knows what they are likely to do.
    """
    # The paper's policies give neither of the last two, and so keep the plain way at any size.
    large = is_large(briefing) and shift and rules is None and bool(likely or later)
    if large and start and all(isinstance(one, Box) for one in (*training, *inference)):
        start = replan_start(briefing, start)
    problem = (LargeProblem if large else Problem)(
        briefing, renewable, training, inference, shift, start, later, likely, limits, rules is not None
    )
    draft, notes = None, {}
    if rules is not None:
        draft = Draft(problem, EnergyBlock.decisions + TrainingBlock.decisions + InferenceBlock.decisions)
        rules(draft)
    result, bound = _round_within_rules(problem, draft) if draft else _relax_and_round(problem)
    if problem.settings.exact or result is None:
        exact, found = _solve_exactly(problem, draft)
        if result is None or (
            exact and not exact.shortfall and (result.shortfall or exact.cost < result.cost)
        ):
            result = exact
        # Idle instances can keep a rule, and the relaxation has none, so its bound may be too high.
        bound = found.bound if draft and exact else max(bound, found.bound)
        notes["timed_out"] = float(found.timed_out)
    if result is None:
        _check_rules(problem, draft)
        raise _no_whole_plan(problem, ", or raise --time-limit" * found.timed_out)
    # Plans that leave out different demand have no bound in common, and the solver's is only so exact.
    bound = min(bound - result.steering * (not result.shortfall), result.cost)
    gap = (result.cost - bound) / max(abs(bound), abs(result.cost), 1.0)
    figures = {"bound": bound * result.model.energy.unit} if result.model.plain else {}
    figures |= {} if result.model.jobs else {"gap": gap}
    figures |= {"uncovered": result.shortfall > 0} | notes
    result.plan.notes = {name: float(value) for name, value in figures.items()}
    return result.plan


def best_course(briefing: Briefing, later: LookAhead, **sets: Sequence[Box]) -> tuple[Array, Array, Array]:
    """The relaxed optimum over the day and `later`: stored kWh and waiting GPU-hours by slot, and peaks."""
    kind, start = Problem, None
    if is_large(briefing):
        kind, start = LargeProblem, course_start(briefing, briefing.fleet.slots + len(later.month))
    problem = kind(briefing, sets["renewable"], sets["training"], sets["inference"], start=start, later=later)
    for merged in (True, False):
        model = Model(problem, merged=merged)
        solution = model.solve()
        if not model.inference.merged.overfull(solution):
            break
    waiting = np.reshape([solution[one.waiting] for one in model.training.backlogs], (-1, problem.slots))
    stored = np.where(
        model.energy.stored == ABSENT, problem.fleet.start_kwh[:, None], solution[model.energy.stored]
    )
    stored, waiting = (values.repeat(problem.width, axis=1) for values in (stored, waiting))
    return stored, waiting * problem.fleet.slot_hours, later.peak_kw + solution[model.energy.rise]


class SettledPlan(NamedTuple):
    plan: Plan
    model: "Model"
    cost: float
    steering: float
    shortfall: float
    """These three add up to the program's objective."""


class Model:
    """The program, put together from its blocks, and the steps that take it from relaxed to settled.

    `whole` states instances and the either-or choices as integers; otherwise they are relaxed. `merged` lets
    sites with GPUs to spare be taken together.
    """

    def __init__(
        self, problem: Problem, draft: Draft | None = None, whole: bool = False, merged: bool = False
    ) -> None:
        require_memory(problem, whole, merged)
        self.problem, self.program = problem, Program()
        self.energy = energy = EnergyBlock(problem, whole)
        self.training = TrainingBlock(problem, energy)
        self.inference = InferenceBlock(problem, energy, whole, merged)
        self.blocks: list[Block] = [energy, self.training, self.inference]
        self.jobs = None
        if problem.fleet.whole.any() and problem.jobs_kw is None:
            self.jobs = JobsBlock(problem, energy, self.training)
            self.blocks.append(self.jobs)
        self.rules = None if draft is None else RulesBlock(problem, draft, self.blocks, energy.unit, whole)
        self.blocks += [self.rules] if self.rules else []
        dearest_kw = max(block.dearest_kw for block in self.blocks)
        penalties = Penalties(problem, max(energy.top_tariff, dearest_kw / 10))
        for block in self.blocks:
            block.state(self.program, penalties)
        self.plain = problem.slots == problem.today and problem.start.coarse == 1
        """True if the objective is the planned cost and no more, and its least value bounds every plan's."""
        self.plain &= not (dearest_kw or problem.likely or any(problem.windowed) or self.rules or self.jobs)
        self.conic = bool(self.program.cones)
        days = max(problem.slots // problem.fleet.slots, 1)
        self._large = isinstance(problem, LargeProblem) and not whole
        self._large = self._large and joint_rows(self.program).sum() <= MOST_JOINT_ROWS
        self._solver = (
            LargeSolver(self.program, problem.settings, days, problem.start.basis)
            if self._large
            else Solver(self.program, problem.settings, problem.start.basis, days)
        )
        # Sites cannot be solved apart under rules, which may tie them together in any way.
        self._near = None if whole or self.rules or self._large else self._warm_up()
        self._held = False
        """True if training and batteries keep their course in `_near`, so that a solve is no bound."""

    def _warm_up(self) -> NearOptimum | None:
        problem, sites, basis = self.problem, len(self.problem.fleet.sites), self.problem.start.basis
        if sites <= SAMPLED_PAST or self.conic or problem.settings.solver != "highs" or not problem.shift:
            return None
        if sites > _MANY_SITES:
            break_ties(self.program, self.energy)
        return None if basis and basis.known else self._solve_site_by_site()

    def _solve_site_by_site(self) -> NearOptimum | None:
        try:
            found = near_optimum(self.program, self.energy)
        except UnsolvedError:  # a sample of the sites may have no answer
            return None
        self._solver.highs.hint = found.statuses
        return found

    def solve(self, seconds: float = np.inf) -> Solution:
        """Solve, and state the rows that the solution breaks, until it breaks none or time is up."""
        deadline = time.monotonic() + seconds
        while True:
            solution = self._solver.solve(max(deadline - time.monotonic(), 0))
            rows = len(self.program.row_lower)
            if solution.timed_out or not sum(block.tighten(solution) for block in self.blocks):
                return solution
            self._solver.highs.cuts = len(self.program.row_lower) - rows

    def covers(self, solution: Solution) -> bool:
        return all(block.covers(solution) for block in self.blocks)

    def _solve_held(self) -> Solution | None:
        """A solution with the timetable and batteries of `_near`, if that is near enough to its bound.

        These two tie the slots' prices together, so that each pivot would visit all of the program.
        """
        program, found, timetable = self.program, self._near, self.training.timetable
        if len(self.problem.fleet.sites) <= _VERY_MANY_SITES or found is None or timetable is None:
            return None
        held = np.append(timetable, self.energy.stored[self.energy.stored != ABSENT])
        limits = program.lower[held], program.upper[held]
        program.fix(held, found.values[held])
        if again := self._solve_site_by_site():  # the first one's basis has these variables in it
            with suppress(UnsolvedError):
                slot_by_slot(program, self.energy, again.statuses)
        solution = self.solve()
        self._held = self.covers(solution) and solution.bound - found.bound <= _NEAR_ENOUGH * abs(found.bound)
        if self._held:
            return replace(solution, bound=found.bound)
        program.lower[held], program.upper[held] = limits
        self._solver.highs.hint = found.statuses
        return None

    def relax(self) -> Solution:
        """The first solve; and if it cannot cover the sets, another that spreads the shortfall."""
        solution = self._solve_held() or self.solve()
        if self.covers(solution):
            return solution
        for block in self.blocks:
            block.ration()
        solution = self.solve()
        if self.conic:
            # Cones under such prices are at the edge of what the solver can do, so they are solved no more.
            self.training.settle(solution)
        return solution

    def branch_on_buying(self, root: Solution) -> Solution:
        """Branch and bound on whether a site buys at all, in the slots where it is paid to.

        The bill there is the lower of two lines: the price times the net load, or nothing. The relaxation
        takes their convex envelope, which can be far below both. A branch prices one site and slot by one of
        the lines, so it only changes costs, is always feasible, and is a few pivots from the last basis.
        Returns the leaf with the lowest bound, which bounds every plan. Its prices stay in force.
        """
        problem, energy = self.problem, self.energy
        balls = any(isinstance(one, WassersteinBall) for one in (*problem.training, *problem.inference))
        # It tightens the bound and seldom changes the plan, so it is done only where solves are quick.
        if (
            balls
            or self.conic
            or self._held
            or self._large
            or problem.start.round_first_only
            or not self.plain
        ):
            return root
        leaves = [(root.bound, 0, np.zeros(energy.grid.shape), root)]
        for made in range(1, min(_BRANCHING_EFFORT // len(self.program.cost), 200), 2):
            bound, _, sides, solution = leaves[0]
            unearned = energy.unearned(solution) * (sides == 0)
            if unearned.sum() <= _LEAST_UNEARNED * max(abs(bound), 1):
                break
            heapq.heappop(leaves)
            for number, side in enumerate((-1, 1), made):
                chosen = sides.copy()
                chosen.flat[unearned.argmax()] = side
                energy.take_sides(chosen)
                solution = self.solve()
                heapq.heappush(leaves, (solution.bound, number, chosen, solution))
        _, _, sides, solution = leaves[0]
        energy.take_sides(sides)
        return solution

    def separate(self, solution: Solution) -> Solution:
        """Solve again until nothing is bought while curtailed, charged while discharged, or capped twice."""
        while sum(block.separate(solution) for block in self.blocks):
            solution = self.solve()
        return solution

    def fit_merged_sites(self, solution: Solution) -> Solution:
        """Cap the merged sites that are overfull. In a large fleet, others take that load as cheaply."""
        for _ in range(_MOST_CAPS * ((self._near is not None or self._large) and self.covers(solution))):
            if not self.inference.merged.cap(solution):
                break
            capped = self.separate(self.solve())
            if not self.covers(capped):
                break
            solution = capped
        return solution

    def operate(self, relaxed: Solution, demand: Array, hopeful: bool) -> Solution:
        """Round the instances, and find the best training and battery schedule around them."""
        from policies.scheduling.rounding import site_room, whole_instances  # numba is slow to load

        room = site_room(self.problem, self.energy, self.inference, relaxed, hopeful)
        self.inference.serving = whole_instances(
            self.problem, self.inference, relaxed, demand, room, self.conic
        )
        for block in self.blocks:
            block.after_rounding(relaxed)
        return self.separate(self.solve())

    def shortfall(self, solution: Solution) -> float:
        """The penalties that a solve around fixed instances can still change."""
        return sum(block.shortfall(solution) for block in self.blocks if block is not self.inference)

    def finish(self, solution: Solution) -> SettledPlan:
        """Fix the shares and what they need, so that a last linear solve leaves no dust and no surplus."""
        problem, blocks = self.problem, self.blocks
        inexact = (
            self.training.approximate or self.program.integer.any() or problem.settings.solver != "highs"
        )
        self.program.integer[:] = False
        if self._large and not self.program.cones:  # what is settled must keep its rows exactly
            solution = self._solver.solve(afresh=True)
        if sum(block.settle(solution) for block in blocks) or inexact:
            afresh = bool(inexact) or self._near is None
            solution = self._solver.solve(afresh=afresh)
            while sum(block.separate(solution) for block in blocks):
                solution = self._solver.solve(afresh=afresh)
        if self.jobs:
            self.jobs.open_quotas(solution)
        self.energy.carry([one for one in blocks if isinstance(one, Workload)], solution)
        plan = Plan.empty(problem.fleet)
        plan.bands = problem.bands
        for block in blocks:
            block.write(solution, plan)
        parts = [(one.charges(solution), one.steering(solution), one.shortfall(solution)) for one in blocks]
        return SettledPlan(plan, self, *np.sum(parts, axis=0).tolist())


def _relax_and_round(problem: Problem, draft: Draft | None = None) -> tuple[SettledPlan, float]:
    """A plan, and a bound on the cost of any."""
    for merged in (True, False):
        model = Model(problem, draft, merged=merged)
        relaxed = model.branch_on_buying(model.relax())
        bound = relaxed.bound - _idle_earnings(model, relaxed)
        relaxed = model.fit_merged_sites(model.separate(relaxed))
        if not model.inference.merged.overfull(relaxed):
            break
    demand = model.inference.demand(relaxed)
    solution = model.operate(relaxed, demand, hopeful=True)
    if model.shortfall(solution) > model.shortfall(relaxed):
        solution = model.operate(relaxed, demand, hopeful=False)
    result = model.finish(solution)
    if result.shortfall:
        bound = model.energy.energy_bill(relaxed, relaxed[model.energy.grid])
    return result, bound


def _idle_earnings(model: Model, relaxed: Solution) -> float:
    """The most that part-full instances can earn where power is paid for. The relaxation has none."""
    pools = model.inference.pools
    idle_kw = (pools.efficient * pools.idle_kw.clip(0)).max(axis=2).sum(axis=1)
    earned = model.problem.facilities.overhead * np.maximum(-model.energy.price(relaxed), 0)
    return float(idle_kw @ earned.sum(axis=1))


def _round_within_rules(problem: Problem, draft: Draft) -> tuple[SettledPlan | None, float]:
    """Round again with wider margins until a plan keeps the rules. None leaves it to an exact solve."""
    best, bounds = None, []
    with suppress(UnsolvedError):
        for attempt in range(_MOST_ROUNDINGS):
            result, bound = _relax_and_round(problem, draft)
            bounds.append(bound)
            rules = result.model.rules
            assert rules
            if rules.kept and (best is None or result.shortfall < best.shortfall):
                best = result
            if (best and not best.shortfall) or not rules.widen_margins(all_rows=attempt > 1):
                break
    if best is None and not problem.settings.exact and _check_rules(problem, draft).conic:
        raise _no_whole_plan(problem, ", or add --exact --solver gurobi")
    return best, bounds[0] if bounds else -np.inf


def _check_rules(problem: Problem, draft: Draft | None) -> Model:
    """Raise an error if even the relaxation has no optimum under the rules."""
    model = Model(problem, draft)
    assert model.rules
    solved = None
    with suppress(UnsolvedError):
        solved = model.solve()
    model.rules.seek_least_excess()
    if miss := model.rules.worst_miss(model.solve()):
        raise InputError(f"No plan for {problem.briefing.day} keeps the rules: the nearest misses {miss}.")
    if solved is None:
        raise InputError("The rules' costs can fall without end. Limit each variable that earns money.")
    return model


def _no_whole_plan(problem: Problem, remedy: str) -> InputError:
    return InputError(
        f"No plan for {problem.briefing.day} was found that keeps the rules with whole instances, and "
        f"without buying power that it throws away. Loosen them{remedy}."
    )


def _solve_exactly(problem: Problem, draft: Draft | None) -> tuple[SettledPlan | None, Solution]:
    """The best whole-number plan found in the time allowed, if any, and the search's last solution."""
    model = Model(problem, draft, whole=True)
    found = Solution(np.empty(0), np.empty(0), -np.inf)
    with suppress(*[UnsolvedError] * problem.has_rules):  # only rules can leave it without a solution
        found = model.solve(problem.settings.time_limit)
        if len(found.values):
            model.energy.keep_choices(found)
            model.inference.serving = model.inference.as_solved(found)
            result = model.finish(found)
            if not model.rules or model.rules.kept:
                return result, found
    return None, found
