"""Solves the day-ahead program: relax, round the instances, then settle everything else around them."""

from collections.abc import Sequence

import numpy as np

from dcenv import Array, Briefing, Plan
from policies.scheduling.branching import branch_on_buying
from policies.scheduling.likely import Likely
from policies.scheduling.look_ahead import LookAhead
from policies.scheduling.model import Model, Serving, SettledPlan
from policies.scheduling.problem import Problem, Start
from policies.scheduling.program import ABSENT, Solution
from policies.uncertainty.sets import Box, UncertaintySet, WassersteinBall


def schedule(
    briefing: Briefing,
    *,
    renewable: Sequence[Box],
    training: Sequence[UncertaintySet],
    inference: Sequence[UncertaintySet],
    shift: bool = True,
    start: Start | None = None,
    later: LookAhead | None = None,
    likely: Likely | None = None,
) -> Plan:
    """The cheapest plan that covers a set for each site, training class and service.

    With `shift=False`, work runs as it arrives, split over its sites in proportion to their GPUs. With
    `start`, only the rest of the day is planned. Where days are joined, it looks past midnight to `later`, or
    to a guess at the next day. With `likely`, the cheapest plan is the one with the lowest bill on that day,
    and not on the worst in the sets. The plan's notes are:

    | note | meaning |
    |---|---|
    | `bound` | a lower bound on the planned cost: the relaxation's, or an exact solve's if that is higher |
    | `gap` | planned cost - bound, over the larger of the two in size |
    | `uncovered` | 1 if the sets could not be covered; the plan then covers as much as it can |
    | `timed_out` | only with `settings.exact`: 1 if the time limit ended the search |

    Where the bill has more terms than energy and carbon, or with a look-ahead, `likely`, coarse slots or a
    rough ellipsoid, `gap` is that of the whole objective, and there is no `bound`.
    """
    problem = Problem(briefing, renewable, training, inference, shift, start, later, likely)
    result, bound = _relax_and_round(problem)
    notes = {}
    if problem.settings.exact:
        exact, found = _solve_exactly(problem)
        if exact and not exact.shortfall and (result.shortfall or exact.cost < result.cost):
            result = exact
        bound = max(bound, found.bound)
        notes["timed_out"] = float(found.timed_out)
    # Plans that leave out different demand have no bound in common, and the solver's is only so exact.
    bound = min(bound - result.steering * (not result.shortfall), result.cost)
    gap = (result.cost - bound) / max(abs(bound), abs(result.cost), 1.0)
    figures = {"bound": bound * problem.unit, "gap": gap, "uncovered": result.shortfall > 0} | notes
    result.plan.notes = {
        name: float(value) for name, value in figures.items() if problem.plain or name != "bound"
    }
    return result.plan


def best_course(briefing: Briefing, later: LookAhead, **sets: Sequence[Box]) -> tuple[Array, Array, Array]:
    """The relaxed optimum over the day and `later`: stored kWh and waiting GPU-hours by slot, and peaks."""
    problem = Problem(briefing, sets["renewable"], sets["training"], sets["inference"], True, None, later)
    for merged in (True, False):
        model = Model(problem, merged=merged)
        solution = model.solve()
        if not model.inference.merged.overfull(solution):
            break
    waiting = np.reshape([solution[one.waiting] for one in model.training.backlogs], (-1, problem.slots))
    stored = np.where(
        model.energy.stored == ABSENT, problem.fleet.start_kwh[:, None], solution[model.energy.stored]
    )
    return stored, waiting * problem.fleet.slot_hours, later.peak_kw + solution[model.energy.rise]


def _relax_and_round(problem: Problem) -> tuple[SettledPlan, float]:
    from policies.scheduling.instances import whole_instances  # numba is slow to load

    for merged in (True, False):
        model = Model(problem, merged=merged)
        relaxed = model.relax()
        if _worth_branching(model):
            relaxed = branch_on_buying(model, relaxed)
        bound = relaxed.bound - _idle_earnings(model, relaxed)
        relaxed = model.fit_merged_sites(model.separate(relaxed))
        if not model.inference.merged.overfull(relaxed):
            break
    demand = model.inference.demand(relaxed)
    unavoidable = model.shortfall(relaxed)
    serving = whole_instances(model, relaxed, demand, hopeful=True)
    solution = model.operate(serving, relaxed)
    if model.shortfall(solution) > unavoidable:
        serving = whole_instances(model, relaxed, demand, hopeful=False)
        solution = model.operate(serving, relaxed)
    result = model.finish(solution, serving, demand)
    if result.shortfall:
        bound = model.energy.bill(relaxed, relaxed[model.energy.grid])
    return result, bound


def _worth_branching(model: Model) -> bool:
    """Branching tightens the bound and seldom changes the plan, so it is done only where solves are quick."""
    problem = model.problem
    balls = any(isinstance(region, WassersteinBall) for region in (*problem.training, *problem.inference))
    return not (balls or model.conic or model.held or problem.start.round_first_only or not problem.plain)


def _idle_earnings(model: Model, relaxed: Solution) -> float:
    """The most that part-full instances can earn where power is paid for. The relaxation has none."""
    fleet = model.problem.fleet
    idle_kw = (model.inference.pools.efficient * fleet.idle_kw).max(axis=2).sum(axis=1)
    earned = model.problem.facilities.overhead * np.maximum(-model.energy.price(relaxed), 0)
    return float(idle_kw @ earned.sum(axis=1))


def _solve_exactly(problem: Problem) -> tuple[SettledPlan | None, Solution]:
    """The best whole-number plan found in the time allowed, if any, and the search's last solution."""
    model = Model(problem, whole=True)
    found = model.solve(problem.settings.time_limit)
    if not len(found.values):
        return None, found
    model.energy.keep_choices(found)
    demand = model.inference.demand(found)
    instances = np.rint(found[model.inference.instances])
    serving = Serving(*model.inference.load(instances, model.inference.rate(found), demand))
    return model.finish(found, serving, demand), found
