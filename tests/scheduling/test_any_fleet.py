"""What every plan must satisfy, on random fleets and days, checked without the program's matrices."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from random_plans import assert_sound, random_problem

from dcenv import Scenario, Settings, check_plan, load_scenario, simulate
from dcenv.scenario.generator import scaled
from policies.oracle import Oracle
from policies.scheduling import schedule

pytestmark = pytest.mark.slow

SHAPES = ("box", "ellipsoid", "samples", "ball")
SERIES = ("price", "carbon", "renewable_kw", "training", "inference")


@pytest.mark.parametrize("shape", SHAPES)
def test_a_plan_keeps_the_limits_and_covers_its_sets_with_nothing_to_spare(shape):
    for seed in range(60):
        case, sets = random_problem(seed, shape)
        assert_sound(case, sets, schedule(case.briefing(0), **sets))


def test_the_exact_plan_lies_between_the_bound_and_the_rounded_plan():
    compared = 0
    for seed in range(30):
        case, sets = random_problem(seed, "box")
        if case.fleet.slots > 4:
            continue
        rounded, exact = (schedule(case.briefing(0, Settings(exact=flag)), **sets) for flag in (False, True))
        assert_sound(case, sets, exact)
        if not rounded.notes["uncovered"] and case.day(0).price.min() >= 0:
            costs = [
                (plan.grid_kw * case.day(0).price).sum() * case.fleet.slot_hours for plan in (exact, rounded)
            ]
            assert rounded.notes["bound"] - 1e-3 <= costs[0] <= costs[1] + 1e-6
            compared += 1
    assert compared >= 3


def test_a_plan_does_not_depend_on_what_was_solved_before():
    problems = [random_problem(seed, shape) for seed in (3, 4) for shape in SHAPES]
    forward = [schedule(case.briefing(0), **sets) for case, sets in problems]
    for (case, sets), first in zip(problems[::-1], forward[::-1], strict=True):
        again = schedule(case.briefing(0), **sets)
        for name in ("grid_kw", "charge_kw", "instances", "rate", "gpus", "share"):
            assert_array_equal(getattr(again, name), getattr(first, name))


@pytest.mark.parametrize(("sites", "minutes"), [(2, 120), (3, 15), (5, 60)])
def test_rounding_costs_under_half_a_percent(sites, minutes):
    paper = load_scenario("paper")
    hourly = scaled(paper, sites, 2)
    spec = hourly.spec.model_copy(update={"slot_minutes": minutes})
    hours = np.arange(0, 1440, minutes) // 60
    series = {name: getattr(hourly.traces, name)[..., hours] for name in SERIES}
    series["training"] *= minutes / 60
    case = Scenario(spec, replace(hourly.traces, forecasts={}, **series))
    for index in range(2):
        plan = Oracle().plan_in_hindsight(case.briefing(index), case.day(index))
        check_plan(case.fleet, plan)
        assert plan.notes["uncovered"] == 0
        assert 0 < plan.notes["gap"] < 0.005


def test_the_oracle_is_near_its_bound_and_breaks_nothing_on_real_days(three_regions):
    case = load_scenario(three_regions)
    for index in range(5, 540, 25):
        plan = Oracle().plan_in_hindsight(case.briefing(index), case.day(index))
        metrics = simulate(case.fleet, case.day(index), plan, engine="analytic").metrics
        assert 0 <= metrics["planned_cost"] / plan.notes["bound"] - 1 < 0.005
        assert not any(metrics[f"violation_{kind}"] for kind in ("power", "training", "inference"))
        assert metrics["total_cost"] == pytest.approx(metrics["planned_cost"], rel=1e-6)
