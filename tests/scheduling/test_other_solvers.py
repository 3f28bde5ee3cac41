"""The program against the paper's equations written out in cvxpy, and Gurobi against the open solvers."""

import subprocess
import sys

import clarabel
import numpy as np
import pytest
from cases import config, scenario, service, site, training_class
from random_plans import excesses

import dcenv
from dcenv import InputError, Settings, check_plan
from policies.scheduling import schedule, solvers
from policies.uncertainty.sets import Box, Ellipsoid, Samples, WassersteinBall

SLOTS = 4


def small_day(shape, radius=0.0):
    rng = np.random.default_rng(1)
    battery = {"capacity_kwh": 200, "charge_kw": 20, "discharge_kw": 20, "efficiency": 0.9}
    case = scenario(
        [site(grid_max_kw=150, inference_gpus=40, battery=battery), site("b", pue=1.3, base_it_kw=5)],
        [training_class(max_delay_slots=2)],
        [service(configs=[config(), config(gpus=1, peak_kw=4.0)])],
        price=rng.uniform(0.05, 0.3, (2, SLOTS)),
        renewable_kw=rng.uniform(0, 40, (2, SLOTS)),
    )

    def around(mean):
        days = mean * rng.lognormal(0, 0.3, (25, SLOTS))
        return {
            "box": Box(days.min(axis=0), days.max(axis=0)),
            "ellipsoid": Ellipsoid(days.mean(axis=0), 2 * np.linalg.cholesky(np.cov(days.T))),
            "samples": Samples(days),
            "ball": WassersteinBall(days, radius * mean, 0.18),
        }[shape]

    renewable = [Box(row, row) for row in case.day(0).renewable_kw]
    return case, {"renewable": renewable, "training": [around(300)], "inference": [around(150)]}


def covered(cp, region, routes, provided):
    if isinstance(region, Box):
        return [routes @ region.high <= provided]
    if isinstance(region, Ellipsoid):
        return [routes @ region.center + cp.norm(routes @ region.axes, axis=1) <= provided]
    worst = cp.hstack([cp.max(routes @ day - provided) for day in region.days])
    if isinstance(region, Samples):
        return [worst <= 0]
    if region.radius == 0:
        return [cp.cvar(worst, 1 - region.epsilon) <= 0]
    level, slope = cp.Variable(), cp.max(cp.norm(routes, 1, axis=1))
    return [region.epsilon * level + region.radius * slope + cp.mean(cp.pos(worst - level)) <= 0]


def direct_cost(case, sets, whole=False, ramp_kw=None):
    """Shares for every site, instances apart from rates, and every sample's row: none of the shortcuts."""
    cp = pytest.importorskip("cvxpy")
    fleet, day, hours = case.fleet, case.day(0), case.fleet.slot_hours
    outside_window = 1 - np.tri(SLOTS) + np.tri(SLOTS, k=-1 - fleet.max_delay[0])
    rules, cost, routed, served = [], 0, 0, 0
    for place in range(2):
        gpus, grid, charge, discharge = (cp.Variable(SLOTS, nonneg=True) for _ in range(4))
        routes, rate = cp.Variable((SLOTS, SLOTS), nonneg=True), cp.Variable((2, SLOTS), nonneg=True)
        instances = cp.Variable((2, SLOTS), integer=whole)
        busy_kw = (fleet.peak_kw[0] - fleet.idle_kw[0]) / fleet.service_rate[0]
        gpu_kw = fleet.training_kw[0] * gpus + fleet.idle_kw[0] @ instances + busy_kw @ rate
        load = fleet.base_kw[place] + fleet.overhead[place] * gpu_kw
        gained = cp.cumsum(charge * fleet.efficiency[place] - discharge / fleet.efficiency[place]) * hours
        rules += [
            cp.multiply(routes, outside_window) == 0,
            *covered(cp, sets["training"][0], routes, hours * gpus),
            gpus <= fleet.training_gpus[place],
            rate <= np.diag(fleet.capacity[0]) @ instances,
            fleet.config_gpus[0] @ instances <= fleet.inference_gpus[place],
            day.renewable_kw[place] + grid + discharge >= load + charge,
            grid <= fleet.grid_max_kw[place],
            charge <= fleet.max_charge_kw[place],
            discharge <= fleet.max_discharge_kw[place],
            fleet.start_kwh[place] + gained >= fleet.min_kwh[place],
            fleet.start_kwh[place] + gained <= fleet.max_kwh[place],
            gained[-1] == 0,
        ]
        if ramp_kw is not None:
            rules += [
                cp.abs(cp.diff(grid)) <= ramp_kw,
                day.renewable_kw[place] + grid + discharge == load + charge,
            ]
        cost += day.price[place] @ grid * hours
        routed, served = routed + cp.sum(routes, axis=0), served + cp.sum(rate, axis=0)
    rules += [routed == 1, *covered(cp, sets["inference"][0], cp.Constant(np.eye(SLOTS)), served)]
    options = {"solver": "HIGHS", "mip_rel_gap": 1e-7} if whole else {"solver": "CLARABEL"}
    return cp.Problem(cp.Minimize(cost), rules).solve(**options)


def solved(case, sets, **settings):
    plan = schedule(case.briefing(0, Settings(**settings)), **sets)
    check_plan(case.fleet, plan)
    return plan.notes | {"cost": (case.day(0).price * plan.grid_kw).sum() * case.fleet.slot_hours}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")
@pytest.mark.parametrize(
    ("shape", "radius"), [("box", 0), ("ellipsoid", 0), ("samples", 0), ("ball", 0), ("ball", 0.02)]
)
def test_the_bound_is_the_optimum_of_the_equations_as_written(shape, radius):
    case, sets = small_day(shape, radius)
    found = solved(case, sets)
    assert found["bound"] == pytest.approx(direct_cost(case, sets), rel=1e-5)
    assert found["bound"] == pytest.approx(found["cost"] * (1 - found["gap"]))
    assert found["gap"] < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")
@pytest.mark.parametrize("shape", ["box", "samples"])
def test_an_exact_plan_is_the_whole_number_optimum(shape):
    case, sets = small_day(shape)
    found = solved(case, sets, exact=True)
    assert found["cost"] == pytest.approx(direct_cost(case, sets, whole=True), rel=1e-5)
    assert found["gap"] < 1e-4
    assert found["timed_out"] == 0


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")
@pytest.mark.parametrize("shape", ["box", "ellipsoid", "samples", "ball"])
def test_a_ramp_costs_what_it_does_in_the_equations_as_written(shape):
    def ramp(draft):
        draft.require(draft.grid_kw[:, 1:] - draft.grid_kw[:, :-1], at_least=-5, at_most=5)

    def cost(exact):
        plan = schedule(case.briefing(0, Settings(exact=exact)), **sets, rules=ramp)
        assert np.abs(np.diff(plan.grid_kw)).max() <= 5 + 1e-3
        assert excesses(case.fleet, plan, sets["training"], sets["inference"]).max() < 1e-5
        return (case.day(0).price * plan.grid_kw).sum() * case.fleet.slot_hours

    case, sets = small_day(shape)
    relaxed = direct_cost(case, sets, ramp_kw=5)
    assert 1.05 * direct_cost(case, sets) < relaxed <= cost(False) < 1.01 * relaxed
    if shape == "box":
        assert cost(True) == pytest.approx(direct_cost(case, sets, whole=True, ramp_kw=5), rel=1e-5)


@pytest.mark.parametrize("shape", ["box", "ball"])
def test_an_exact_solve_out_of_time_keeps_the_rounded_plan_and_says_so(shape):
    case, sets = small_day(shape)
    assert solved(case, sets, exact=True, time_limit=1e-9) == solved(case, sets) | {"timed_out": 1}


def test_tangent_planes_take_over_if_clarabel_stalls(monkeypatch):
    case, sets = small_day("ellipsoid")
    usual, settings = solved(case, sets), clarabel.DefaultSettings()
    settings.max_iter = 1
    monkeypatch.setattr(clarabel, "DefaultSettings", lambda: settings)
    found = solved(case, sets)
    assert found["bound"] == pytest.approx(usual["bound"], rel=1e-4)
    assert found["cost"] == pytest.approx(usual["cost"], rel=0.005)
    assert found["uncovered"] == 0


def test_exact_cones_ask_for_gurobi():
    with pytest.raises(InputError, match="--solver gurobi"):
        solved(*small_day("ellipsoid"), exact=True)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["box", "ellipsoid", "samples", "ball"])
def test_gurobi_agrees_with_the_open_solvers(shape):
    pytest.importorskip("gurobipy")
    case, sets = small_day(shape, 0.02)
    usual, relaxed = solved(case, sets), solved(case, sets, solver="gurobi")
    exact = solved(case, sets, solver="gurobi", exact=True)
    assert relaxed["bound"] == pytest.approx(usual["bound"], rel=1e-5)
    assert relaxed["cost"] == pytest.approx(usual["cost"], rel=0.005)
    assert usual["bound"] <= exact["cost"] <= relaxed["cost"]
    assert exact["gap"] < 1e-4


@pytest.mark.parametrize("refusals", [1, 2])
def test_a_cone_program_is_solved_though_gurobi_finds_no_duals(monkeypatch, refusals):
    gurobipy = pytest.importorskip("gurobipy")

    class Stopped(gurobipy.Model):
        """As when the barrier stops too early: the solve is optimal, and has no duals."""

        _solves = 0

        def optimize(self):
            self._solves += 1
            self.Params.QCPDual = int(self._solves > refusals)
            super().optimize()

    case, sets = small_day("ellipsoid")
    usual = solved(case, sets)
    monkeypatch.setattr(gurobipy, "Model", Stopped)
    if refusals == 1:
        monkeypatch.delattr(clarabel, "DefaultSolver")
    found = solved(case, sets, solver="gurobi")
    assert found["bound"] == pytest.approx(usual["bound"], rel=1e-5)
    assert found["cost"] == pytest.approx(usual["cost"], rel=0.005)


def test_a_program_past_the_pip_licence_is_refused_in_one_line():
    pytest.importorskip("gurobipy")
    case = scenario(classes=[training_class(max_delay_slots=40)], slot_minutes=15)
    ones = np.ones(96)
    try:
        found = solved(
            case,
            {"renewable": [Box(0 * ones, ones)], "training": [Box(ones, ones)], "inference": []},
            solver="gurobi",
        )
    except InputError as error:
        assert "--solver highs" in str(error)
        assert "\n" not in str(error)
    else:  # a full licence
        assert found["cost"] == pytest.approx(9.6)


def test_without_gurobipy_the_way_out_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    with pytest.raises(InputError, match="--solver highs"):
        solved(*small_day("box"), solver="gurobi")


@pytest.mark.slow
def test_importing_the_program_loads_no_solver():
    loaded = "{'highspy', 'clarabel', 'gurobipy', 'numba', 'torch'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", f"import sys, policies.oracle; assert not {loaded}"], check=True)


def test_a_simplex_that_goes_in_circles_is_cut_short(monkeypatch):
    briefing = dcenv.load_scenario("tiny").briefing(9)
    past = briefing.history
    kinds = {"renewable": past.renewable_kw, "training": past.training, "inference": past.inference}
    sets = {kind: list(map(Box, series.min(0), series.max(0))) for kind, series in kinds.items()}
    bound = schedule(briefing, **sets).notes["bound"]
    monkeypatch.setattr(solvers, "_MOST_PIVOTS", 0)  # as if every solve cycled
    assert schedule(briefing, **sets).notes["bound"] == pytest.approx(bound, rel=1e-6)


@pytest.mark.parametrize("pivots", [0, 0.002, 0.01])
def test_a_solve_that_is_stopped_after_cuts_goes_on_to_the_same_optimum(monkeypatch, pivots):
    briefing = dcenv.load_scenario("tiny").briefing(30)
    past = briefing.history
    sets = {
        kind: [WassersteinBall(days, 0.01, 0.2) for days in getattr(past, kind).swapaxes(0, 1)]
        for kind in ("training", "inference")
    }
    sets["renewable"] = list(map(Box, past.renewable_kw.min(0), past.renewable_kw.max(0)))
    bound, resumed, resume = schedule(briefing, **sets).notes["bound"], [], solvers.HighsModel._resume
    monkeypatch.setattr(solvers, "_PIVOTS_AFTER_CUTS", pivots)
    monkeypatch.setattr(solvers.HighsModel, "_resume", lambda model: resumed.append(resume(model)))
    assert schedule(briefing, **sets).notes["bound"] == pytest.approx(bound, rel=1e-6)
    assert resumed
