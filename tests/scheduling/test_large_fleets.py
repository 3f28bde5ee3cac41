"""Joined days on large fleets, against the simplex method and the plain program."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from random_plans import assert_sound, random_problem
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import dcenv
from dcenv.scenario.generator import scaled
from policies import oracle
from policies.scheduling import interior, large_fleets, planner, schedule
from policies.scheduling.bordered import NormalEquations, block_order
from policies.scheduling.program import Program, everywhere
from policies.scheduling.solvers import Basis, Solver, UnsolvedError
from policies.uncertainty.sets import RoughEllipsoid

pytestmark = pytest.mark.slow


@pytest.fixture
def fallbacks(monkeypatch):
    """The programs that a large fleet's solver left to the simplex method."""
    left, solve = [], Solver.solve

    def counted(self, *given, **named):
        left.extend([self] * isinstance(self, large_fleets.LargeSolver))
        return solve(self, *given, **named)

    monkeypatch.setattr(Solver, "solve", counted)
    return left


@pytest.mark.parametrize("border", [0, 3, 60])
def test_the_normal_equations_give_what_a_dense_solve_gives(border):
    rng = np.random.default_rng(border)

    def some(rows, columns):
        return rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < 0.15)

    blocks = sparse.csr_array(sparse.block_diag([sparse.csr_array(some(size, 30)) for size in (1, 12, 25)]))
    matrix = np.vstack([blocks.toarray(), some(border, 90)])
    matrix = sparse.csr_array(np.hstack([matrix, np.eye(len(matrix))]))
    order, ends = block_order(matrix[:38])
    matrix = matrix[np.append(order, 38 + np.arange(border))]
    equations, right = NormalEquations(matrix, ends), rng.normal(size=38 + border)
    for _ in range(2):
        equations.factor(weights := rng.lognormal(0, 2, matrix.shape[1]))
        dense = matrix.toarray()
        np.testing.assert_allclose(dense * weights @ dense.T @ equations.solve(right), right, atol=1e-7)


def two_sites_under_a_peak_charge(slots=30):
    """10 kW in each slot, and 16 in the first. `a` charges 1 a kW and 20 for its peak; `b` 2, up to 8 kW."""
    program = Program()
    draw = program.variables(everywhere(2, slots), cost=[[1], [2]], upper=[[np.inf], [8]])
    demand = program.equations(everywhere(slots), np.append(16, np.full(slots - 1, 10)))
    program.add(demand, draw)
    under = program.rows(everywhere(slots), upper=0)
    program.add(under, draw[0])
    program.add(under, program.variables(everywhere(1), cost=20), -1)
    return program, np.arange(2 * slots) < slots, draw


def test_a_peak_rises_while_its_slots_save_more_than_it_costs():
    # Up to 10 kW, one more saves 30 and costs 20. Beyond, it saves 1.
    program, joint, draw = two_sites_under_a_peak_charge()
    point = interior.interior_point(program, joint, 1e-9)
    assert point.bound == pytest.approx(30 * 10 + 20 * 10 + 2 * 6)
    np.testing.assert_allclose(point.values[draw[0]], 10, atol=1e-5)
    assert point.duals[0] == pytest.approx(2, abs=1e-5)
    again = interior.interior_point(program, joint, 1e-9, (point.values, point.duals))
    assert again.bound == pytest.approx(point.bound)


def test_a_later_program_of_the_day_sets_out_from_the_last_optimum_and_finds_its_own(monkeypatch, fallbacks):
    guesses, solve, basis = [], interior.interior_point, Basis()
    monkeypatch.setattr(interior, "interior_point", lambda *given: guesses.append(given[3]) or solve(*given))
    # Over 15 slots, a kW of peak saves less than it costs, so it is only the 8 kW that `b` cannot give.
    for slots, cost in ((30, 30 * 10 + 20 * 10 + 2 * 6), (15, 15 * 8 + 20 * 8 + 2 * (8 + 14 * 2))):
        program, _, draw = two_sites_under_a_peak_charge(slots)
        program.joint_rows.append(np.arange(slots))
        solution = large_fleets.LargeSolver(program, dcenv.Settings(), 1, basis).solve()
        assert solution.bound == pytest.approx(cost, rel=2e-5)
    assert [guess is None for guess in guesses] == [True, False]
    np.testing.assert_allclose(guesses[1].values[draw[0]], 10, atol=0.01)
    assert not (fallbacks or basis.known)


def test_a_program_with_no_solution_gets_no_answer():
    program, joint, draw = two_sites_under_a_peak_charge()
    program.upper[draw[0]] = 1
    with pytest.raises(UnsolvedError):
        interior.interior_point(program, joint, 1e-6)


def test_a_joined_day_has_the_optimum_that_another_solver_finds(monkeypatch):
    checked, solve = [], interior.interior_point

    def beside(program, *given):
        rows = LinearConstraint(program.matrix(), program.row_lower, program.row_upper)
        best = milp(program.cost, constraints=rows, bounds=Bounds(program.lower, program.upper)).fun
        point = solve(program, *given)
        checked.append(point.bound / best)
        return point

    monkeypatch.setattr(interior, "interior_point", beside)
    dcenv.compare(scaled(dcenv.load_scenario("operator"), 7, 32), "oracle", test_days=2)
    assert len(checked) >= 5
    np.testing.assert_allclose(checked, 1, rtol=2e-5)


@pytest.mark.parametrize("shape", ["box", "ellipsoid", "rough"])
def test_any_fleet_gets_as_sound_a_plan_as_from_the_simplex_method(shape, monkeypatch):
    for seed in range(30):
        case, sets = random_problem(seed, shape.replace("rough", "ellipsoid"))
        if shape == "rough":
            sets["training"] = [RoughEllipsoid(one.center, one.axes) for one in sets["training"]]
        sets["shift"] = True
        plain = schedule(case.briefing(0), **sets)
        with monkeypatch.context() as patched:
            patched.setattr(planner, "Problem", large_fleets.LargeProblem)
            plan = schedule(case.briefing(0), **sets)
        assert_sound(case, sets, plan)
        assert plan.notes["uncovered"] == plain.notes["uncovered"]


@pytest.mark.parametrize("policy", ["oracle", "ulro-adaptive", "mpc"])
def test_the_shortcuts_cost_at_most_a_percent(policy, monkeypatch, fallbacks):
    case = scaled(dcenv.load_scenario("operator"), 4, 122)
    costs = []
    for few in (4, 3):
        monkeypatch.setattr(large_fleets, "FEW_SITES", few)
        monkeypatch.setattr(large_fleets, "_COURSE_SLOTS", 16)
        monkeypatch.setattr(oracle, "_courses", {})
        days = dcenv.compare(case, policy, test_days=2).days
        assert not days["uncovered"].any()
        costs.append(days["total_cost"].sum())
    assert costs[0] != costs[1] < 1.01 * costs[0]
    assert not fallbacks


def test_an_open_end_is_planned_alike_on_one_worker_and_on_two(monkeypatch, fallbacks):
    case, solves, solve = scaled(dcenv.load_scenario("operator"), 7, 32), [], interior.interior_point
    monkeypatch.setattr(interior, "interior_point", lambda *given: solves.append(1) or solve(*given))
    given = {"test_days": 2, "open_end": True, "engine": "analytic"}
    one, two = (
        dcenv.compare(case, "oracle", jobs=jobs, **given).days.drop(columns="plan_seconds") for jobs in (1, 2)
    )
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert len(solves) > len(one) == 2
    assert not (fallbacks or one["uncovered"].any())


def test_the_papers_policies_and_small_fleets_take_no_shortcut(monkeypatch):
    monkeypatch.setattr(planner, "LargeSolver", None)
    operator = dcenv.load_scenario("operator")
    for sites, policy in ((7, "static"), (6, "oracle")):
        assert len(dcenv.compare(scaled(operator, sites, 121), policy, test_days=1).days) == 1
    assert not large_fleets.is_large(replace(scaled(operator, 7, 2).briefing(1), start=None))


def test_the_simplex_method_takes_over_where_the_other_fails(monkeypatch, fallbacks):
    case = scaled(dcenv.load_scenario("operator"), 7, 31)
    cost = dcenv.compare(case, "oracle", test_days=1).days["total_cost"].sum()
    monkeypatch.setattr(interior, "_MOST_STEPS", 2)
    assert dcenv.compare(case, "oracle", test_days=1).days["total_cost"].sum() == pytest.approx(
        cost, rel=2e-3
    )
    assert fallbacks
