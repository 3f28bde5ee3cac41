"""Days small enough to settle on paper. Each has four slots of six hours."""

import math

import cases
import numpy as np
import pytest
from pytest import approx

from dcenv.model.contract import planned_load_kw

BATTERY = {"capacity_kwh": 200, "charge_kw": 20, "discharge_kw": 20, "efficiency": 0.8}
TWO_SITES = [cases.site("a"), cases.site("b")]


def by_site(*values):
    return np.reshape(values, (-1, 1, 1, 1))


def test_a_day_on_paper(run, make_plan):
    scenario = cases.scenario(
        [cases.site(pue=1.5, it_scale=2, base_it_kw=10)],
        [cases.training_class(utilization=0.5)],
        [cases.service()],
        carbon=0.5,
        carbon_price=0.2,
        renewable_kw=[0, 10, 100, 0],
        training=60,
        inference=10,
    )
    plan = make_plan(scenario, instances=2, rate=16, gpus=12, now=1, grid_kw=[48.6, 38.6, 0, 40])
    outcome = run(scenario, plan)
    # Planned: 15 + 3·(12·0.5 + 2 + 1.6·2) = 48.6 kW. Real: 15 + 3·(10·0.5 + 2 + 1·2) = 42 kW.
    assert planned_load_kw(scenario.fleet, plan) == approx(np.full((1, 4), 48.6))
    expected_flows = {"planned_load_kw": 48.6, "load_kw": 42, "training_kw": 15, "inference_kw": 12}
    expected_flows |= {
        "grid_kw": [42, 32, 0, 42],
        "renewable_kw": [0, 10, 42, 0],
        "curtailed_kw": [0, 0, 58, 0],
    }
    for name, values in expected_flows.items():
        assert outcome.flows[name] == approx(np.broadcast_to(values, (1, 4))), name
    expected = {
        "planned_cost": 127.2 * 6 * 0.2,
        "planned_carbon_kg": 127.2 * 6 * 0.5,
        "imbalance_kwh": 15.2 * 6,
        "realized_cost": 116 * 6 * 0.2 + 15.2 * 6 * 0.02,
        "carbon_kg": 116 * 6 * 0.5,
        "penalty": 0,
        "violation_power": 0.25,
        "violation_training": 0,
        "violation_inference": 0,
        "slo_miss_share": math.exp(-2.5),
    }
    assert {name: outcome.metrics[name] for name in expected} == approx(expected)


def test_the_battery_follows_the_plan(run, make_plan):
    scenario = cases.scenario([cases.site(base_it_kw=10, battery=BATTERY)], price=[-0.1, 0.1, 0.3, 0.1])
    outcome = run(scenario, make_plan(scenario, charge_kw=[10, 0, 0, 0], discharge_kw=[0, 0, 6.4, 0]))
    assert outcome.flows["stored_kwh"][0] == approx([148, 148, 100, 100])
    assert outcome.flows["grid_kw"][0] == approx([20, 10, 3.6, 10])
    assert outcome.metrics["total_cost"] == approx(6 * (-2 + 1 + 1.08 + 1) + 0.02 * 6 * 43.6)


def test_nothing_is_exported(run, make_plan):
    scenario = cases.scenario([cases.site(base_it_kw=2, battery=BATTERY)])
    flows = run(scenario, make_plan(scenario, charge_kw=[10, 0, 0, 0], discharge_kw=[0, 0, 6.4, 0])).flows
    assert flows["discharge_kw"][0] == approx([0, 0, 2, 0])
    assert flows["stored_kwh"][0, -1] == approx(148 - 15)


def test_a_deficit_stops_charging_and_the_shortfall_is_paid(run, make_plan):
    scenario = cases.scenario([cases.site(base_it_kw=10, grid_max_kw=15, battery=BATTERY)])
    metrics = run(scenario, make_plan(scenario, discharge_kw=[6.4, 0, 0, 0], charge_kw=[0, 10, 0, 0])).metrics
    assert metrics["unserved_kwh"] == 0
    assert metrics["battery_shortfall_kwh"] == approx(24)
    assert metrics["penalty"] == approx(24 * (0.1 + 0.02) / 0.8)


@pytest.mark.parametrize(
    ("grid_kw", "training_kw", "inference_kw"), [(19, 10, 4), (15, 6, 4), (8, 0, 3), (2, 0, 0)]
)
def test_a_deficit_sheds_training_then_inference(run, make_plan, grid_kw, training_kw, inference_kw):
    site = cases.site(base_it_kw=5, grid_max_kw=grid_kw)
    work = cases.training_class(max_delay_slots=0)
    scenario = cases.scenario([site], [work], [cases.service()], training=60, inference=10)
    outcome = run(scenario, make_plan(scenario, instances=2, rate=10, gpus=10, now=1))
    assert outcome.flows["training_kw"][0] == approx([training_kw] * 4)
    assert outcome.flows["inference_kw"][0] == approx([inference_kw] * 4)
    unserved, late, dropped = 24 * (19 - grid_kw), 24 * (10 - training_kw), 864000 * (1 - inference_kw / 4)
    assert outcome.metrics["dropped_requests"] == approx(dropped)
    assert outcome.metrics["penalty"] == approx(5 * unserved + 0.5 * late + 0.0005 * dropped)


@pytest.mark.parametrize(("max_delay", "late"), [(0, 90), (1, 30), (2, 0)])
def test_training_queues_until_its_deadline(run, make_plan, max_delay, late):
    scenario = cases.scenario(
        classes=[cases.training_class(max_delay_slots=max_delay)], training=[150, 0, 0, 0]
    )
    metrics = run(scenario, make_plan(scenario, gpus=10, now=1)).metrics
    assert (metrics["late_gpu_hours"], metrics["load_kwh"]) == approx((late, 150 - late))
    assert metrics["violation_training"] == 1


def test_the_earliest_deadline_runs_first_and_the_day_is_a_deadline(run, make_plan):
    scenario = cases.scenario(classes=[cases.training_class()], training=[120, 60, 0, 70])
    assert run(scenario, make_plan(scenario, gpus=10, now=1)).metrics["late_gpu_hours"] == approx(10)


def test_only_pairs_given_work_count(run, make_plan):
    scenario = cases.scenario(
        [*TWO_SITES, cases.site("c")], [cases.training_class()], training=[120, 0, 0, 0]
    )
    plan = make_plan(scenario)
    plan.share[0, 0, 0, 0] = plan.share[1, 0, 0, 1] = 0.5
    plan.share[2, 0, 1:, 0] = 1  # of nothing
    plan.gpus[0, 0, 0], plan.gpus[1, 0, 1] = 10, 9
    metrics = run(scenario, plan).metrics
    assert (metrics["violation_training"], metrics["late_gpu_hours"]) == approx((0.5, 6))


def test_excess_is_what_passes_the_summed_capacity(run, make_plan):
    scenario = cases.scenario(TWO_SITES, services=[cases.service()], inference=[12, 13, 15, 17])
    metrics = run(scenario, make_plan(scenario, instances=1, rate=by_site(7.5, 6.5))).metrics
    assert metrics["excess_requests"] == approx(21600)
    assert metrics["violation_inference"] == 1


def test_requests_split_by_the_planned_rates(run, make_plan):
    scenario = cases.scenario(TWO_SITES, services=[cases.service()], inference=8)
    outcome = run(scenario, make_plan(scenario, instances=2, rate=by_site(12, 4)))
    assert outcome.flows["inference_kw"][:, 0] == approx([2 + 1.2, 2 + 0.4])
    assert outcome.metrics["slo_miss_share"] == approx(0.75 * math.exp(-3.5) + 0.25 * math.exp(-4.5))


def test_a_solvers_rounding_is_no_violation(run, make_plan):
    scenario = cases.scenario(None, [cases.training_class()], [cases.service()], training=60, inference=16)
    less = 1 - 1e-7
    plan = make_plan(
        scenario, instances=2 * less, rate=16 * less, gpus=10 * less, now=less, grid_kw=15.2 * less**3
    )
    plan.charge_kw[:] = -1e-9
    metrics = run(scenario, plan).metrics
    assert [metrics[name] for name in metrics if name.startswith(("violation", "penalty"))] == [0] * 5


@pytest.mark.parametrize("engine", ["analytic", "events", "reference"])
def test_doing_nothing_fails_everything(run, make_plan, engine):
    scenario = cases.scenario(None, [cases.training_class()], [cases.service()], training=60, inference=10)
    metrics = run(scenario, make_plan(scenario), engine=engine).metrics
    assert metrics["total_cost"] == approx(240 * 0.5 + 864000 * 0.0005)
    assert metrics["violation_training"] == metrics["violation_inference"] == metrics["slo_miss_share"] == 1


def test_instances_with_no_planned_rate_still_work(run, make_plan):
    scenario = cases.scenario(services=[cases.service()], inference=10)
    metrics = run(scenario, make_plan(scenario, instances=2)).metrics
    assert (metrics["load_kwh"], metrics["violation_inference"]) == approx((24 * 4, 1))


@pytest.mark.parametrize(("planned", "excess"), [(30, 22), (1e-3, 20)])
def test_idle_instances_do_not_excuse_an_overloaded_pool(run, make_plan, planned, excess):
    scenario = cases.scenario(TWO_SITES, services=[cases.service()], inference=30)
    plan = make_plan(scenario, instances=by_site(1, 3), rate=by_site(planned, 0))
    assert run(scenario, plan).metrics["excess_requests"] == approx(excess * 86400)


@pytest.mark.parametrize("engine", ["analytic", "events"])
def test_an_unusable_config_serves_nothing_within_the_slo(run, make_plan, engine):
    configs = [cases.config(), cases.config(name="slow", tbt_s=0.2)]
    scenario = cases.scenario(services=[cases.service(configs=configs)], inference=4)
    metrics = run(scenario, make_plan(scenario, instances=1, rate=[[0], [0.01]]), engine=engine).metrics
    assert (metrics["excess_requests"], metrics["slo_miss_share"]) == approx((4 * 86400, 1))
