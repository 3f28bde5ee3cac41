"""The day-ahead program against HiGHS on the paper's own statement of it, and its growth with the fleet.

Every plan is the oracle's, and its time covers building, solving and rounding. The peers are timed in the
solver alone. The paper's program would buy power only to waste it where its cost is negative, so both sides
see that cost floored at zero. `samples.py` times the sample-based policies.
"""

from dataclasses import replace

import highspy
import numpy as np
from common import Figure, options, show, timed

from dcenv import Array, Briefing, Day, Plan, Scenario, check_plan, load_scenario
from dcenv.scenario.generator import scaled
from policies.oracle import Oracle
from policies.scheduling.program import Program, everywhere


def paper_program(briefing: Briefing, day: Day, whole: bool) -> Program:
    """Section II as printed: shares for every site, and instances and rates for every usable config."""
    fleet, program = briefing.fleet, Program()
    sites, slots = briefing.price.shape
    cells, hours = everywhere(sites, slots), fleet.slot_hours

    runs_in = np.arange(slots)[:, None] + np.arange(fleet.delays)
    window = (runs_in < slots) & (np.arange(fleet.delays) <= fleet.max_delay[:, None, None])
    share = program.variables(fleet.class_allowed[..., None, None] & window)
    program.add(program.equations(window.any(axis=2), 1)[..., None], share)
    gpus = program.variables(fleet.class_allowed[..., None] & everywhere(slots))
    enough = program.rows(gpus >= 0, upper=0)
    program.add(enough[..., np.minimum(runs_in, slots - 1)], share, day.training[..., None])
    program.add(enough, gpus, -hours)
    program.add(program.rows(cells, upper=fleet.training_gpus[:, None])[:, None], gpus)

    usable = (fleet.config_allowed & (fleet.capacity > 0))[..., None] & everywhere(slots)
    rate = program.variables(usable)
    program.add(program.rows(everywhere(*day.inference.shape), lower=day.inference)[:, None], rate)
    if whole:
        instances, per_unit = program.variables(usable, integer=True), np.ones_like(fleet.capacity)
        within_slo = program.rows(usable, upper=0)
        program.add(within_slo, rate)
        program.add(within_slo, instances, -fleet.capacity[..., None])
    else:
        # Fractional instances are just rate / capacity. Anyone would substitute them, and it helps HiGHS.
        instances, per_unit = rate, 1 / np.where(fleet.capacity > 0, fleet.capacity, np.inf)
    pool = program.rows(cells, upper=fleet.inference_gpus[:, None])
    program.add(pool[:, None, None], instances, (per_unit * fleet.config_gpus)[..., None])

    charge, discharge = paper_battery(program, briefing, whole)
    grid = program.variables(cells, upper=fleet.grid_max_kw[:, None], cost=briefing.energy_cost * hours)
    power = program.rows(cells, upper=day.renewable_kw - fleet.base_kw[:, None])
    for variables, sign in ((charge, 1), (discharge, -1), (grid, -1)):
        program.add(power, variables, sign)
    overhead = fleet.overhead[:, None, None]
    busy_kw = (fleet.peak_kw - fleet.idle_kw) / fleet.service_rate
    program.add(power[:, None], gpus, overhead * fleet.training_kw[:, None])
    program.add(power[:, None, None], instances, (overhead * per_unit * fleet.idle_kw)[..., None])
    program.add(power[:, None, None], rate, (overhead * busy_kw)[..., None])
    return program


def paper_battery(program: Program, briefing: Briefing, whole: bool) -> tuple[Array, Array]:
    fleet, cells = briefing.fleet, everywhere(*briefing.price.shape)
    charge, discharge = program.variables(cells), program.variables(cells)
    charging = program.variables(cells, upper=1, integer=whole)
    for flow, limit, sign in ((charge, fleet.max_charge_kw, -1), (discharge, fleet.max_discharge_kw, 1)):
        rows = program.rows(cells, upper=max(sign, 0) * limit[:, None])
        program.add(rows, flow)
        program.add(rows, charging, sign * limit[:, None])
    stored = program.variables(cells, lower=fleet.min_kwh[:, None], upper=fleet.max_kwh[:, None])
    program.fix(stored[:, -1], fleet.start_kwh)
    dynamics = program.equations(cells)
    program.add(dynamics, stored)
    program.add(dynamics, np.roll(stored, 1, axis=1), -1)
    program.add(dynamics, charge, -fleet.slot_hours * fleet.efficiency[:, None])
    program.add(dynamics, discharge, fleet.slot_hours / fleet.efficiency[:, None])
    return charge, discharge


def peer(program: Program, **settings: float | str) -> tuple[float, float]:
    """The cost that HiGHS reaches with its own defaults on one thread, and the seconds that it takes."""
    model, matrix = highspy.Highs(), program.matrix()
    for name, value in {"output_flag": False, "threads": 1, **settings}.items():
        model.setOptionValue(name, value)
    count = len(program.cost)
    model.addVars(count, program.lower, program.upper)
    model.changeColsCost(count, np.arange(count), program.cost)
    if program.integer.any():
        model.changeColsIntegrality(count, np.arange(count), program.integer.astype(np.uint8))
    entries = matrix.nnz, matrix.indptr, matrix.indices, matrix.data
    model.addRows(matrix.shape[0], program.row_lower, program.row_upper, *entries)
    _, seconds = timed(model.run)
    return model.getInfo().objective_function_value if model.getSolution().value_valid else np.inf, seconds


def oracle_day(scenario: Scenario, index: int) -> tuple[Briefing, Day]:
    briefing = scenario.briefing(index)
    return replace(briefing, price=briefing.price - np.minimum(briefing.energy_cost, 0)), scenario.day(index)


def ours(briefing: Briefing, day: Day) -> tuple[Plan, float, float]:
    """The plan, its cost, and the seconds that it took."""
    plan, seconds = timed(lambda: Oracle().plan_in_hindsight(briefing, day))
    check_plan(briefing.fleet, plan)
    assert not plan.notes["uncovered"], "the fleet cannot cover this day, so the peers have no answer"
    return plan, float((briefing.energy_cost * plan.grid_kw).sum() * briefing.fleet.slot_hours), seconds


def against_relaxation(scenario: Scenario, sites: int) -> float:
    briefing, day = oracle_day(scaled(scenario, sites, 1), 0)
    plan, cost, seconds = ours(briefing, day)
    relaxation = paper_program(briefing, day, whole=False)
    bound, interior_seconds = peer(relaxation, solver="ipm")
    # Simplex is HiGHS's default. It runs only for as long as it could still be the faster of the two.
    peer_seconds = min(interior_seconds, peer(relaxation, time_limit=interior_seconds)[1])
    assert np.isclose(plan.notes["bound"], bound, rtol=1e-4), (plan.notes["bound"], bound)
    figures = [
        Figure("whole-number plan, s", seconds),
        Figure("variables in the plain relaxation", len(relaxation.cost)),
        Figure("HiGHS on it, by its faster method, s", peer_seconds),
        Figure("times faster", peer_seconds / seconds, at_least=5),
        Figure("% above its bound", 100 * (cost / bound - 1), at_most=0.5),
    ]
    show(f"{sites} sites", figures)
    return peer_seconds


def against_milp(scenario: Scenario, limit: float) -> None:
    briefing, day = oracle_day(scenario, scenario.days // 2)
    plan, cost, seconds = ours(briefing, day)
    reached, peer_seconds = peer(paper_program(briefing, day, whole=True), mip_rel_gap=0.01, time_limit=limit)
    assert reached >= plan.notes["bound"] * (1 - 1e-4), (plan.notes["bound"], reached)
    figures = [
        Figure("whole-number plan, s", seconds),
        Figure(f"HiGHS on the MILP, to a 1% gap or {limit:g} s", peer_seconds),
        Figure("times faster", peer_seconds / seconds, at_least=100),
        Figure("% dearer than its plan", 100 * (cost / reached - 1), at_most=0.5),
    ]
    show(f"{scenario.name}, {day.date}", figures)


def rounding_gaps(scenario: Scenario, days: int) -> None:
    chosen = np.linspace(0, scenario.days - 1, days).astype(int)
    plans, costs, seconds = zip(*(ours(*oracle_day(scenario, index)) for index in chosen), strict=True)
    gaps = [100 * (cost / plan.notes["bound"] - 1) for plan, cost in zip(plans, costs, strict=True)]
    figures = [
        Figure("median ms a plan", 1e3 * np.median(seconds)),
        Figure("median % above the bound", np.median(gaps)),
        Figure("largest % above the bound", max(gaps), at_most=0.5),
    ]
    show(f"{scenario.name}, {days} evenly spaced days", figures)


def growth(scenario: Scenario, fleets: tuple[int, ...], days: int, peer_seconds: float) -> None:
    """The last fleet is set against the peer, and the one before it against its forerunner."""
    seconds, figures = [], []
    for sites in fleets:
        world = scaled(scenario, sites, days)
        plans, costs, taken = zip(*(ours(*oracle_day(world, day)) for day in range(days)), strict=True)
        gap = max(100 * (cost / plan.notes["bound"] - 1) for plan, cost in zip(plans, costs, strict=True))
        seconds.append(np.mean(taken))
        figures += [
            Figure(f"{sites} sites, s", seconds[-1]),
            Figure("  largest % above the bound", gap, at_most=0.5),
        ]
    figures += [
        Figure(f"{fleets[-2]} sites over {fleets[-3]}", seconds[-2] / seconds[-3], at_most=4.5),
        Figure(
            f"{fleets[-1]} sites over HiGHS on the plain relaxation", seconds[-1] / peer_seconds, at_most=1
        ),
    ]
    show(f"Growth with the fleet, over {days} days", figures)


def main() -> None:
    chosen = options(__doc__)
    scenario = load_scenario(chosen.scenario)
    ours(*oracle_day(scenario, 0))  # loads the solver and the compiled rounding
    rounding_gaps(scenario, 5 if chosen.quick else 100)
    peer_seconds = against_relaxation(scenario, 10 if chosen.quick else 100)
    growth(scenario, (3, 10, 50) if chosen.quick else (3, 10, 30, 100, 300, 1000), 3, peer_seconds)
    against_milp(scenario, 2 if chosen.quick else 60)


if __name__ == "__main__":
    main()
