"""Days run by `mpc`: solved on paper, against the oracle, under shocks and on rough data."""

import copy
from dataclasses import replace

import cases
import numpy as np
import pandas as pd
import pytest

import dcenv
from dcenv import InputError, Settings
from dcenv.sim.day import operate
from dcenv.sim.shocks import parse_shock, standard_shocks
from policies.mpc import Mpc
from policies.oracle import Oracle

DAYS = 45
BATTERY = {"capacity_kwh": 200, "charge_kw": 20, "discharge_kw": 20, "efficiency": 0.9}


def fitted(world):
    policy = Mpc()
    policy.fit(world.history(range(world.days - 1)), 0)
    policy.calibrate(Settings())
    return policy


def run(world, shock="none", policy=None, **changes):
    """The last day's outcome and its decisions. `operate` raises if one breaks a hard limit."""
    policy, last, decisions = policy or fitted(world), world.days - 1, []
    briefing = world.briefing(last)

    def decide(now):
        decisions.append(policy.decide(now))
        return copy.deepcopy(decisions[-1])

    day, shocks = replace(world.day(last), **changes), parse_shock(shock, world.fleet)
    outcome = operate(briefing, day, policy.plan(briefing), decide, engine="analytic", shocks=shocks)
    return outcome, decisions


def two_sites(noise=0.1, slot_minutes=180, seed=0, **changes):
    """Site a is the cheaper, and either could carry everything."""
    rng, slots = np.random.default_rng(seed), 1440 // slot_minutes

    def around(*means):
        usual = np.array(means)[:, None] * rng.uniform(0.7, 1.3, (len(means), slots))
        return usual * rng.lognormal(0, noise, (DAYS, len(means), slots))

    shared = {"grid_max_kw": 600, "base_it_kw": 5, "battery": BATTERY}
    parts = {
        "sites": [cases.site("a", **shared), cases.site("b", **shared)],
        "classes": [cases.training_class(max_delay_slots=3), cases.training_class("now", max_delay_slots=0)],
        "services": [cases.service()],
        "price": np.array([[0.1], [0.25]]) * rng.uniform(0.7, 1.3, (2, slots)),
        "renewable_kw": around(20, 3),
        "training": around(120, 30),
        "inference": around(100),
    }
    return cases.scenario(days=DAYS, slot_minutes=slot_minutes, **parts | changes)


def test_work_that_turns_out_larger_waits_for_the_cheap_slot_and_pays_the_premium():
    world = cases.scenario(
        classes=[cases.training_class()], days=DAYS, price=[0.3, 0.1, 0.3, 0.3], training=[60, 0, 0, 0]
    )
    outcome, _ = run(world, training=np.array([[90.0, 0, 0, 0]]))
    # 60 kWh were committed at 0.1; 90 are drawn, and the other 30 pay 0.02 more.
    assert outcome.metrics["planned_cost"] == pytest.approx(6)
    assert outcome.flows["grid_kw"][0] == pytest.approx([0, 15, 0, 0], abs=1e-5)
    assert outcome.metrics["total_cost"] == pytest.approx(9 + 0.6)
    assert outcome.metrics["violation_training"] == 0


def test_a_day_that_is_like_every_other_costs_what_hindsight_does():
    world = two_sites(noise=0)
    day = world.day(DAYS - 1)
    plan = Oracle().plan_in_hindsight(world.briefing(DAYS - 1), day)
    best = dcenv.simulate(world.fleet, day, plan, engine="analytic").metrics["total_cost"]
    metrics = run(world)[0].metrics
    assert metrics["planned_cost"] == pytest.approx(best, rel=1e-5)
    assert metrics["total_cost"] == pytest.approx(best, rel=2e-3)
    assert [metrics[f"violation_{kind}"] for kind in ("power", "training", "inference")] == [0, 0, 0]


def test_the_commitment_is_the_likely_draw_and_not_the_bound():
    demand = np.random.default_rng(0).normal(600, 60, (200, 1, 4))
    world = cases.scenario(classes=[cases.training_class(max_delay_slots=0)], days=200, training=demand)
    plan = fitted(world).plan(world.briefing(199))
    assert plan.grid_kw.mean() == pytest.approx(100, rel=0.05)
    assert plan.gpus.mean() > 113


@pytest.mark.parametrize("slot", [0, 3, 6])
def test_a_decision_does_not_depend_on_its_own_slot_or_any_later(slot):
    world = two_sites()
    day, factor = world.day(DAYS - 1), np.where(np.arange(8) >= slot, 1.7, 1)
    changed = {name: getattr(day, name) * factor for name in ("renewable_kw", "training", "inference")}
    first = run(world)[1]
    for name, values in changed.items():
        getattr(world.traces, name)[-1] = values
    second = run(world)[1]
    np.testing.assert_equal(list(map(vars, first[: slot + 1])), list(map(vars, second[: slot + 1])))
    assert second[slot + 1].rate.sum() > first[slot + 1].rate.sum()


def test_a_restored_policy_and_a_day_run_again_decide_alike():
    world = two_sites()
    policy, restored = fitted(world), Mpc()
    restored.restore(policy.state())
    first = run(world, policy=policy)[1]
    run(world, "outage@sites=a", policy)
    for other in (policy, restored):
        np.testing.assert_equal(list(map(vars, first)), list(map(vars, run(world, policy=other)[1])))


@pytest.mark.slow
def test_its_numbers_do_not_depend_on_jobs():
    world = two_sites(slot_minutes=360)
    one, two = (
        dcenv.compare(world, "mpc", test_days=3, engine="analytic", jobs=jobs).days.drop(
            columns="plan_seconds"
        )
        for jobs in (1, 2)
    )
    assert len(one) == 3
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_an_slo_percentile_is_met():
    world = two_sites().adjusted(slo_percentile=0.99, ttft_slack=1)
    assert 0 < run(world)[0].metrics["slo_miss_share"] <= 0.01


def test_a_lasting_surge_is_followed_from_the_slot_after_it_begins():
    world = two_sites(noise=0.03)
    outcome, _ = run(world, "surge=1.5@hours=6-24")
    covered = outcome.plan.rate.sum(axis=(0, 1, 2)) / outcome.day.inference[0]
    assert covered[2] < 0.8
    assert covered[3:].min() > 0.95
    assert covered[3:].mean() > 1


def test_work_leaves_a_site_that_has_stopped_running_it():
    world = two_sites(price=[[0.1], [0.25]] * np.linspace(1, 1.5, 8), renewable_kw=0)
    calm, struck = (run(world, shock)[0].plan for shock in ("none", "outage@sites=a"))
    assert calm.grid_kw[0].sum() > 0.85 * calm.grid_kw.sum()
    assert struck.grid_kw[0, 1] <= struck.grid_kw[0, 0] / 2 + 1e-6


def test_lost_gpus_are_made_up_for_from_the_slot_after():
    world = two_sites(noise=0)
    outcome, decisions = run(world, "gpu-loss=0.5@hours=6-24")
    _, calm = run(world)
    for slot in range(3, 8):
        assert decisions[slot].rate.sum() == pytest.approx(2 * calm[slot].rate.sum(), rel=1e-3)
    # Only the slot in which they are lost falls short, and by half at most.
    requests = 3 * 3600 * world.day(DAYS - 1).inference[0, 2]
    assert 0 < outcome.metrics["excess_requests"] <= 0.5 * requests
    assert outcome.metrics["late_gpu_hours"] <= 0.5 * world.day(DAYS - 1).training[:, 2].sum()


def test_a_battery_that_did_not_respond_is_not_counted_on():
    world = two_sites(noise=0, price=[0.5] * 4 + [0.1] * 4, renewable_kw=0)
    outcome, _ = run(world, "battery-failure")
    assert (outcome.plan.discharge_kw > 0).sum() > 2
    assert outcome.metrics["violation_power"] <= 2 / 16  # the first try at each site


@pytest.mark.slow
def test_every_standard_shock_is_met_within_the_hard_limits():
    world = two_sites(slot_minutes=240)
    policy = fitted(world)
    for shock in [*standard_shocks(world.fleet, "analytic"), "surge=30", "outage", "surge=3@sites=a"]:
        metrics = run(world, shock, policy)[0].metrics
        assert metrics["done_gpu_hours"] + metrics["late_gpu_hours"] == pytest.approx(metrics["gpu_hours"])


def _bursts(mean):
    return mean * np.random.default_rng(1).choice([0, 1, 30], (DAYS, 1, 8), p=[0.5, 0.48, 0.02])


NEW = np.arange(DAYS)[:, None, None] >= DAYS - 3
ROUGH = {
    "nothing at all": {"training": 0, "inference": 0, "renewable_kw": 0},
    "idle hours and peaks": {"training": _bursts(20), "inference": _bursts(20), "renewable_kw": _bursts(20)},
    "series that have just begun": {"training": 50 * NEW, "inference": 50 * NEW, "renewable_kw": 9 * NEW},
    "negative prices": {"price": [-0.2, 0.1, -0.01, 0, 0.3, -0.5, 0.1, -0.1]},
    "no training": {"classes": [], "training": 0},
    "no inference": {"services": [], "inference": 0},
    "no battery": {"sites": [cases.site("a"), cases.site("b")]},
    "residency": {
        "classes": [cases.training_class(sites=["b"]), cases.training_class("free")],
        "services": [cases.service(configs=[cases.config(sites=["b"])])],
    },
    "a forecast below zero": {"forecasts": {"forecast:renewable:a:frost": np.full((DAYS, 8), -4.0)}},
    "one slot a day": {"slot_minutes": 1440},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ROUGH)
def test_rough_days_are_run_and_the_work_gets_done(name):
    metrics = run(two_sites(**ROUGH[name]))[0].metrics
    assert np.isfinite(list(metrics.values())).all()
    assert metrics["unserved_kwh"] == metrics["battery_shortfall_kwh"] == 0
    if name != "idle hours and peaks":
        assert metrics["late_gpu_hours"] <= 0.02 * metrics["gpu_hours"]
        assert metrics["excess_requests"] <= 0.02 * metrics["requests"]


def test_demand_past_the_fleet_keeps_every_gpu_busy():
    site = cases.site(training_gpus=10, inference_gpus=4)
    world = cases.scenario(
        [site], [cases.training_class()], [cases.service()], days=DAYS, training=600, inference=100
    )
    outcome, _ = run(world)
    assert outcome.plan.notes["uncovered"] == 1
    assert outcome.metrics["done_gpu_hours"] == pytest.approx(10 * 24)
    assert (outcome.plan.instances == 2).all()


def test_too_few_days_and_bad_settings_are_named():
    world = two_sites()
    with pytest.raises(InputError, match=r"ε = 0.01 needs 99. That takes 331 training days"):
        fitted(world).calibrate(Settings(epsilon=0.01))
    with pytest.raises(InputError, match="other series, forecasts or slots"):
        fitted(world).plan(two_sites(slot_minutes=360).briefing(DAYS - 1))
    with pytest.raises(InputError, match="no day before it"):
        fitted(world).plan(world.briefing(0))
    with pytest.raises(InputError, match="window is 0"):
        Mpc(window=0)
