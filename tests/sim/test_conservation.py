"""Laws that hold for any plan on any day."""

import math

import cases
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba import njit
from pytest import approx

from dcenv import Plan, SlotDecision
from dcenv.evaluation.plan_files import plan_tables, read_plans
from dcenv.model.contract import planned_load_kw
from dcenv.model.metrics import METRICS, day_metrics
from dcenv.sim.conditions import apply_shocks
from dcenv.sim.day import operate
from dcenv.sim.ledger import plan_decisions
from dcenv.sim.settlement.slot import settle_slot
from dcenv.sim.settlement.state import hardware_of, new_states, restart, state_at
from dcenv.sim.shocks import parse_shock
from dcenv.tables.writing import write_csv

SHOCKS = [
    "none",
    "surge=30@hours=6-9",
    "surge=2@sites=a+drought=0.7",
    "outage@sites=b@hours=3-12",
    "gpu-loss=0.3+price-spike=3",
    "grid-limit=0.2@hours=9-24",
    "battery-failure@hours=0-12",
]
PLAN_FIELDS = ("grid_kw", "charge_kw", "discharge_kw", "instances", "rate", "gpus", "share")
seeds = st.integers(0, 2**32)
seeded = settings(max_examples=60, deadline=None, derandomize=True, database=None)


def rough_case(seed):
    """A day with idle hours, peaks and negative prices, and a careless plan within the hard limits."""
    random = np.random.default_rng(seed)

    def rough(shape, scale):
        return scale * random.exponential(size=shape) ** 2 * (random.random(shape) < 0.7)

    battery = {"capacity_kwh": 300, "charge_kw": 20, "discharge_kw": 20, "efficiency": 0.9}
    scenario = cases.scenario(
        [
            cases.site("a", base_it_kw=5, grid_max_kw=60, battery=battery),
            cases.site("b", pue=1.3, grid_max_kw=90),
        ],
        [cases.training_class("now", max_delay_slots=0), cases.training_class("later", max_delay_slots=3)],
        [cases.service(), cases.service("code", configs=[cases.config(), cases.config(gpus=4, tbt_s=0.5)])],
        slot_minutes=180,
        price=random.normal(0.1, 0.1, (2, 8)),
        carbon=0.3,
        renewable_kw=rough((2, 8), 20),
        training=rough((2, 8), 30),
        inference=rough((2, 8), 0.5) * random.choice([0, 1, 10]),
    )
    fleet, plan = scenario.fleet, Plan.empty(scenario.fleet)
    plan.instances = random.integers(0, 3, plan.instances.shape) * fleet.config_allowed[..., None] * 1.0
    plan.rate = rough(plan.rate.shape, 4) * fleet.config_allowed[..., None]
    plan.gpus = rough(plan.gpus.shape, 5).clip(max=400)
    plan.grid_kw = random.uniform(0, 60, plan.grid_kw.shape)
    fill, drain = random.choice(8, 2, replace=False)
    plan.charge_kw[0, fill], plan.discharge_kw[0, drain] = 20, 20 * 0.81
    delay = np.arange(fleet.delays)
    share = rough(plan.share.shape, 1) * (delay <= fleet.max_delay[:, None, None])
    share *= np.arange(8)[:, None] + delay < 8
    plan.share = share / share.sum(axis=(0, 3), keepdims=True).clip(min=1)
    return scenario, plan


def replaying(plan):
    def decide(now):
        release = np.zeros(plan.share[:, :, 0].shape)
        for delay in range(min(now.slot + 1, release.shape[-1])):
            release[..., delay] = plan.share[:, :, now.slot - delay, delay]
        return SlotDecision(*(getattr(plan, name)[..., now.slot] for name in PLAN_FIELDS[:-1]), release)

    return decide


@seeded
@given(seeds, st.sampled_from(SHOCKS), st.sampled_from(["analytic", "events"]))
def test_energy_requests_and_gpu_hours_are_conserved(run, seed, shock, engine):
    scenario, plan = rough_case(seed)
    fleet, outcome = scenario.fleet, run(scenario, plan, shock, engine)
    metrics, flows = outcome.metrics, outcome.flows
    assert list(metrics) == list(METRICS)
    assert all(type(value) is float and math.isfinite(value) for value in metrics.values())
    assert all(value >= -1e-9 for name, value in metrics.items() if not name.endswith("cost"))
    assert all(value <= 1 for name, value in metrics.items() if name.startswith(("violation", "slo")))

    supplied = flows["grid_kw"] + flows["renewable_kw"] + flows["discharge_kw"]
    assert supplied == approx(flows["load_kw"] + flows["charge_kw"])
    assert flows["renewable_kw"] + flows["curtailed_kw"] == approx(outcome.day.renewable_kw)
    assert flows["planned_load_kw"] == approx(planned_load_kw(fleet, plan))
    assert (flows["grid_kw"] <= fleet.grid_max_kw[:, None]).all()
    gained = 3 * (0.9 * flows["charge_kw"] - flows["discharge_kw"] / 0.9)
    assert flows["stored_kwh"] == approx(fleet.start_kwh[:, None] + gained.cumsum(axis=1))
    assert metrics["grid_kwh"] == approx(3 * flows["grid_kw"].sum())

    assert metrics["served_requests"] + metrics["dropped_requests"] == approx(metrics["requests"])
    assert metrics["done_gpu_hours"] + metrics["late_gpu_hours"] == approx(metrics["gpu_hours"], abs=1e-3)
    assert 3 * (flows["training_kw"] / fleet.overhead[:, None]).sum() == approx(metrics["done_gpu_hours"])
    if "surge=2" not in shock:
        assert metrics["requests"] == approx(outcome.day.inference.sum() * 10800)
        assert metrics["gpu_hours"] == approx(outcome.day.training.sum())
    assert metrics["planned_cost"] == run(scenario, plan).metrics["planned_cost"]


@settings(seeded, max_examples=30)
@given(seeds, st.sampled_from(SHOCKS), st.sampled_from(["analytic", "events"]))
def test_a_plan_operated_slot_by_slot_gives_the_same_numbers(run, seed, shock, engine):
    scenario, plan = rough_case(seed)
    options = {"engine": engine, "shocks": parse_shock(shock, scenario.fleet)}
    operated = operate(scenario.briefing(0), scenario.day(0), plan, replaying(plan), **options)
    metrics = run(scenario, plan, shock, engine).metrics
    # Only a day-ahead plan is held to its rates, beyond what its instances carry.
    assert operated.metrics.pop("violation_inference") <= metrics.pop("violation_inference")
    assert operated.metrics == metrics
    for name in PLAN_FIELDS:
        assert np.array_equal(getattr(operated.plan, name), getattr(plan, name))


@settings(seeded, max_examples=10)
@given(seeds, st.sampled_from(["analytic", "events"]))
def test_neutral_shocks_change_no_bit(run, seed, engine):
    scenario, plan = rough_case(seed)
    neutral = "surge=1+surge=1@sites=a+drought=0+outage=0+gpu-loss=0+grid-limit=1+battery-failure=0"
    shocked = run(scenario, plan, neutral + "+price-spike=1+bursty=1+service=1", engine)
    assert shocked.metrics == run(scenario, plan, "none", engine).metrics


@settings(seeded, max_examples=10)
@given(seeds)
def test_plan_files_lose_no_bit(tmp_path_factory, seed):
    (scenario, plan), folder = rough_case(seed), tmp_path_factory.mktemp("plan")
    for name, table in plan_tables(scenario.fleet, scenario.date_of(0), plan).items():
        write_csv(table, folder / f"{name}.csv")
    read = read_plans(scenario.fleet, folder)[scenario.date_of(0)]
    for name in PLAN_FIELDS:
        assert np.array_equal(getattr(read, name), getattr(plan, name)), name


@pytest.mark.slow
def test_a_compiled_loop_settles_a_batch_of_days(run):
    @njit
    def step(hardware, slot, conditions, training, inference, decision, states, costs):
        for index in range(len(costs)):
            state = state_at(states, index)
            costs[index] += settle_slot(hardware, slot, conditions, training, inference, decision, state)

    scenario, plan = rough_case(3)
    fleet, states = scenario.fleet, new_states(scenario.fleet, 3)
    for shock in SHOCKS:
        met, costs = apply_shocks(fleet, scenario.day(0), parse_shock(shock, fleet)), np.zeros(3)
        restart(fleet, states)
        for slot, decision in enumerate(plan_decisions(fleet, plan)):
            inputs = (met.conditions[slot], met.training, met.inference[slot])
            step(hardware_of(fleet), slot, *inputs, decision, states, costs)
        alone = run(scenario, plan, shock).metrics
        assert {name: values[2] for name, values in day_metrics(states.totals[..., 0]).items()} == alone
        assert costs == approx([alone["total_cost"]] * 3)
