"""Idle power, power caps and an open end in the program: on paper, and against the simulator's meter."""

import cases
import numpy as np
import pytest
from pytest import approx

import dcenv
from policies.scheduling import expected_draw_kw, schedule
from policies.uncertainty.sets import Box, Ellipsoid

A100 = [[0.6, 0.73], [0.75, 0.86], [0.9, 0.93]]
"""It is not concave: (0.9, 0.93) lies below the line from (0.75, 0.86) to (1, 1)."""


def exactly(day):
    kinds = {"renewable": day.renewable_kw, "training": day.training, "inference": day.inference}
    return {kind: [Box(row, row) for row in rows] for kind, rows in kinds.items()}


def planned(case, **more):
    plan = schedule(case.briefing(0), **exactly(case.day(0)), **more)
    return plan, dcenv.simulate(case.fleet, case.day(0), plan, engine="analytic")


def capped(work_gpus, **keys):
    work = cases.training_class(max_delay_slots=0, power_curve=A100)
    return cases.scenario([cases.site(training_gpus=100, **keys)], [work], training=6 * work_gpus)


def test_a_gpu_that_works_adds_only_what_it_draws_beyond_idle():
    sites = [cases.site(training_gpus=10, inference_gpus=8, idle_gpu_kw=0.25)]
    case = cases.scenario(
        sites, [cases.training_class(max_delay_slots=0)], [cases.service()], training=24, inference=5
    )
    # Four GPUs train, an instance on two draws 1 + 0.2 × 5, and twelve are idle.
    assert planned(case)[0].grid_kw == approx(4 + 2 + 12 * 0.25)


def test_work_goes_where_gpus_would_draw_most_of_its_power_anyway():
    sites = [cases.site("a"), cases.site("b", idle_gpu_kw=0.6)]
    case = cases.scenario(sites, [cases.training_class()], training=60, price=[[0.1], [0.2]])
    assert planned(case)[0].gpus.sum(axis=(1, 2)) == approx([0, 40])


@pytest.mark.parametrize(
    ("work_gpus", "cap", "gpus"),
    [(36.5, 0.6, 50), (79.5, 0.675, 100), (89.5, 0.825, 100), (96.5, 0.95, 100), (100, 1, 100)],
)
def test_the_cap_is_the_lowest_at_which_the_pool_keeps_up(work_gpus, cap, gpus):
    plan, outcome = planned(capped(work_gpus))
    assert plan.power_cap == approx(cap)
    assert plan.gpus == approx(gpus)
    assert outcome.flows["grid_kw"] == approx(cap * gpus)
    assert outcome.metrics["late_gpu_hours"] == approx(0, abs=1e-6)


def test_a_plan_that_shifts_nothing_caps_only_to_keep_within_its_connection():
    assert planned(capped(50), shift=False)[0].power_cap == approx(1)
    plan, outcome = planned(capped(50, grid_max_kw=45), shift=False)
    assert (plan.power_cap < 1).all()
    assert outcome.metrics["late_gpu_hours"] == outcome.metrics["unserved_kwh"] == approx(0, abs=1e-6)


def random_case(rng):
    def curve():
        return np.sort(rng.uniform(0.4, 0.99, (rng.integers(4), 2)), axis=0).tolist()

    battery = {"capacity_kwh": 200, "charge_kw": 30, "discharge_kw": 20}
    sites = [
        cases.site(
            name,
            training_gpus=60,
            inference_gpus=40,
            pue=1.3,
            idle_gpu_kw=rng.uniform(0, 0.3),
            battery=battery,
        )
        for name in "ab"
    ]
    classes = [
        cases.training_class(name, max_delay_slots=int(rng.integers(3)), power_curve=curve()) for name in "xy"
    ]
    configs = [
        cases.config(start_price=rng.choice([0, 1])),
        cases.config(gpus=4, rate=25.0, idle_kw=1.5, peak_kw=8.0),
    ]
    series = {"price": (-0.02, 0.3), "renewable_kw": (0, 40), "training": (0, 300)}
    series = {name: rng.uniform(*ends, (2, 4)) for name, ends in series.items()}
    return cases.scenario(
        sites, classes, [cases.service(configs=configs)], inference=rng.uniform(0, 90, 4), **series
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_the_meter_reads_what_the_program_expected(seed):
    case = random_case(np.random.default_rng(seed))
    day, briefing = case.day(0), case.briefing(0, dcenv.Settings(exact=seed % 4 == 1))
    sets = exactly(day)
    if roomy := seed % 4 == 2:
        sets["training"] = [Ellipsoid(row, row / 10) for row in day.training]
    plan = schedule(briefing, **sets)
    outcome = dcenv.simulate(case.fleet, day, plan, engine="analytic")
    failings = ["uncovered", "penalty", "violation_power", "violation_training", "violation_inference"]
    assert [(outcome.metrics | plan.notes)[name] for name in failings] == approx([0] * 5, abs=1e-4)
    expected = expected_draw_kw(briefing, plan, day.renewable_kw, day.training, day.inference)
    assert outcome.flows["grid_kw"] == approx(expected, abs=1e-4)
    if not roomy:
        assert outcome.flows["grid_kw"] == approx(plan.grid_kw, abs=1e-4)
        assert plan.notes.get("bound", -np.inf) <= outcome.metrics["planned_cost"] + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("last_price", "left"), [(0.5, 20), (0.02, 0)])
def test_the_oracle_leaves_work_at_an_open_end_only_where_that_is_cheaper(last_price, left):
    price = np.full((2, 1, 4), 0.1)
    price[1, 0, 2:] = last_price
    battery = {"capacity_kwh": 10, "charge_kw": 1, "discharge_kw": 1, "efficiency": 1}
    keys = {"days": 2, "training": 10, "price": price, "carry_over": True, "open_end": True}
    case = cases.scenario([cases.site(battery=battery)], [cases.training_class(max_delay_slots=2)], **keys)
    last = dcenv.compare(case, "oracle", test_days=2, engine="analytic").days.iloc[-1]
    # What waits costs the run's mean price, and the last two slots' work is not due within the run.
    if left:
        # The battery does 10 of those 20 kWh for 0.1 each, and then lacks 5.
        assert last["penalty"] == approx(price.mean() * (left - 10 + 5))
    else:
        assert last["penalty"] == approx(0, abs=1e-9)
    assert last["late_gpu_hours"] == approx(0, abs=1e-6)
