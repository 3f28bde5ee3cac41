"""Days worked out on paper, hard limits under any action, and no peeking."""

from dataclasses import replace

import cases
import gymnasium
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dcenv

INTRADAY, DAY_AHEAD = "dcenv/Intraday-v0", "dcenv/DayAhead-v0"
BATTERY = {"capacity_kwh": 100, "charge_kw": 5, "discharge_kw": 5, "efficiency": 0.9}


def steady(env, **entries):
    """The agent that sets the entries whose names start with these words, and leaves the rest at zero."""
    names = [name.replace(":", "_") for name in env.unwrapped.action_names]
    action = [sum(value for word, value in entries.items() if name.startswith(word)) for name in names]
    return lambda _: np.array(action, float)


def test_a_steady_day_costs_what_it_does_on_paper(play):
    # 64 requests a second and 12.5% more fill 9 instances: 9 kW idle, and 0.2 kW for each request a second.
    env = gymnasium.make(INTRADAY, scenario=cases.scenario(services=[cases.service()], days=5, inference=64))
    _, rewards, infos = play(env, steady(env))
    assert rewards == pytest.approx([-0.1 * 6 * (9 + 12.8)] * 4)
    assert infos[-1]["imbalance_kwh"] == pytest.approx(0, abs=1e-9)
    assert [info["cost"] for info in infos] == [0] * 4

    # With no headroom one instance less idles, and its kW was bought for nothing.
    _, rewards, _ = play(env, steady(env, headroom_inference=-1))
    assert rewards == pytest.approx([-0.1 * 6 * (8 + 12.8) - 0.02 * 6] * 4)


def test_the_zero_action_uses_renewables_and_then_the_cheapest_grid(env_id, play):
    scenario = cases.scenario(
        [cases.site("dear"), cases.site("cheap"), cases.site("dearest")],
        [cases.training_class(max_delay_slots=0)],
        days=5,
        price=[[0.2], [0.1], [0.3]],
        renewable_kw=[[0], [0], [30]],
        training=600,
    )
    env = gymnasium.make(env_id, scenario=scenario)
    play(env, steady(env))
    assert env.unwrapped.outcome.flows["load_kw"][:, 0] == pytest.approx([0, 70, 30])
    play(env, steady(env, route_training=-1, route_training_dear=2, route_training_dearest=-2))
    assert env.unwrapped.outcome.flows["load_kw"][:, 0] == pytest.approx([100, 0, 0])


def test_held_work_runs_when_due_and_what_does_not_fit_is_paid_for(play):
    # 60 GPU-hours a slot on a pool that does 90: held for a slot, the last slot has 120 to do.
    scenario = cases.scenario([cases.site(training_gpus=15)], [cases.training_class()], days=5, training=60)
    env = gymnasium.make(INTRADAY, scenario=scenario)
    observations, _, infos = play(env, steady(env, release=-1))
    assert env.unwrapped.outcome.flows["training_kw"][0] == pytest.approx([0, 10, 10, 15])
    assert (infos[-1]["late_gpu_hours"], infos[-1]["penalty"]) == pytest.approx((30, 15))
    assert observations[1][env.unwrapped.observation_names.index("due:batch")] == 1
    assert play(env, steady(env, release=1))[2][-1]["penalty"] == 0


def test_emptying_the_battery_does_not_pay(play):
    scenario = cases.scenario([cases.site(base_it_kw=50, battery=BATTERY)], days=5)
    env = gymnasium.make(INTRADAY, scenario=scenario)
    idle, emptied = (play(env, steady(env, battery=power))[2][-1] for power in (0, -1))
    assert emptied["battery_shortfall_kwh"] == pytest.approx(50)
    assert emptied["realized_cost"] < idle["total_cost"] < emptied["total_cost"]


def test_the_zero_action_is_sensible_and_beats_chance(env_id, short, play):
    env = gymnasium.make(env_id, scenario=short, split="test")
    env.action_space.seed(0)
    zero, chance = (
        [play(env, agent, day=day)[2][-1] for day in env.unwrapped.days]
        for agent in (steady(env), lambda _: env.action_space.sample())
    )
    cost = sum(day["total_cost"] for day in zero)
    assert sum(day["penalty"] for day in zero) < 0.1 * cost
    assert cost < sum(day["total_cost"] for day in chance)


@st.composite
def odd_scenarios(draw):
    def some(*values):
        return draw(st.sampled_from(values))

    names = ["a", "b", "c"][: some(1, 2, 3)]
    sites = [
        cases.site(
            name,
            pue=some(1.0, 1.4),
            base_it_kw=some(0, 20),
            grid_max_kw=some(0, 40, 1e4),
            training_gpus=some(0, 7, 1000),
            inference_gpus=some(0, 3, 25, 1000),
            battery=some(
                None, BATTERY, BATTERY | {"discharge_kw": 500, "soc_start": 1}, BATTERY | {"charge_kw": 0}
            ),
        )
        for name in names
    ]
    where = (None, names[:1], names[-1:])
    classes = [
        cases.training_class(name, max_delay_slots=some(0, 1, 200), sites=some(*where))
        for name in ["x", "y"][: some(0, 1, 2)]
    ]
    configs = [
        cases.config(sites=some(*where), idle_kw=some(0, 1), peak_kw=some(1, 3)),
        cases.config(gpus=4, rate=30, sites=some(*where)),
        cases.config(gpus=1, tbt_s=9),
    ]
    services = [cases.service(name, configs=configs[: some(1, 3)]) for name in ["p", "q"][: some(0, 1, 2)]]
    days, minutes, rng = some(1, 2, 9), some(15, 360, 360, 1440), np.random.default_rng(some(0, 1, 2))

    def rough(rows, *sizes):
        shape = (days, len(rows), 1440 // minutes)
        return some(*sizes) * rng.lognormal(0, 1.5, shape) * (rng.random(shape) < 0.8)

    if not classes and not services:
        classes = [cases.training_class()]
    return cases.scenario(
        sites,
        classes,
        services,
        days=days,
        slot_minutes=minutes,
        price=rough(sites, 0, 0.1) - some(0, 0.1),
        carbon=rough(sites, 0, 0.3),
        renewable_kw=rough(sites, 0, 30),
        training=rough(classes, 0, 20),
        inference=rough(services, 0, 40),
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("error", "ignore:.*-v0 is out of date")
@pytest.mark.parametrize("which", [INTRADAY, DAY_AHEAD])
@settings(max_examples=60)
@given(odd_scenarios(), st.integers(0, 99), st.sampled_from(["none", "outage@sites=a@hours=6-12", "surge=9"]))
def test_any_action_keeps_the_hard_limits(play, which, scenario, seed, shock):
    env = gymnasium.make(
        which, scenario=scenario, split="test", test_days=min(2, scenario.days), shocks=shock
    )
    rng, shape = np.random.default_rng(seed), env.action_space.shape
    fixed = rng.choice([-1, 0, 1], shape)
    observations, rewards, infos = play(
        env, lambda _: rng.uniform(-1.5, 1.5, shape) if seed % 2 else fixed, seed
    )

    assert all(observation in env.observation_space for observation in observations)
    # The simulator has checked the plan, or each decision, with code of its own.
    metrics = env.unwrapped.outcome.metrics
    assert {name: infos[-1][name] for name in metrics} == metrics
    assert np.isfinite(list(metrics.values())).all()
    assert -sum(rewards) == pytest.approx(metrics["total_cost"])
    assert metrics["done_gpu_hours"] + metrics["late_gpu_hours"] == pytest.approx(
        metrics["gpu_hours"], rel=1e-4
    )
    violations = sum(value for name, value in metrics.items() if name.startswith("violation"))
    assert sum(info["cost"] for info in infos) == pytest.approx(violations)
    assert min(info["cost"] for info in infos) >= 0


def changed_from(scenario, day, slot):
    """Other demand and renewables from a slot on, and other prices and forecasts from the next day on."""

    def changed(values, slot):
        values = values.copy()
        values[day, ..., slot:] *= 1.7
        values[day + 1 :] *= 3
        return values

    traces, never = scenario.traces, scenario.fleet.slots
    series = {
        name: changed(getattr(traces, name), slot) for name in ("renewable_kw", "training", "inference")
    }
    series |= {name: changed(getattr(traces, name), never) for name in ("price", "carbon")}
    forecasts = {name: changed(values, never) for name, values in traces.forecasts.items()}
    return replace(scenario, traces=replace(traces, forecasts=forecasts, **series))


@pytest.mark.parametrize("slot", [0, 9, 23])
def test_a_slot_is_decided_before_it_is_seen(short, play, slot):
    seen, plans = [], []
    for scenario in (short, changed_from(short, 12, slot)):
        env = gymnasium.make(INTRADAY, scenario=scenario, split="test")
        seen.append(np.array(play(env, lambda shown: np.tanh(shown[-11:] - 0.2), day="2020-01-13")[0]))
        plans.append(env.unwrapped.outcome.plan)
    assert (seen[0][: slot + 1] == seen[1][: slot + 1]).all()
    assert slot == 23 or (seen[0][slot + 1] != seen[1][slot + 1]).any()
    for name in ("grid_kw", "instances", "gpus"):
        assert (getattr(plans[0], name) == getattr(plans[1], name))[..., : slot + 1].all()


def test_a_day_is_planned_before_it_is_seen(short):
    envs = [gymnasium.make(DAY_AHEAD, scenario=one).unwrapped for one in (short, changed_from(short, 12, 0))]
    first, second = (env.reset(options={"day": "2020-01-13"})[0] for env in envs)
    assert (first == second).all()
    action = envs[0].action_space.sample()
    np.testing.assert_equal(*(vars(env.decode(action)) for env in envs))


def test_shuffled_test_days_are_those_of_compare_and_do_not_set_the_scaling(short):
    test = dcenv.split_days(20, 8, "shuffle", 5).test
    dearer = short.traces.price.copy()
    dearer[test] *= 50
    envs = [
        gymnasium.make(DAY_AHEAD, scenario=one, shuffle_seed=5)
        for one in (short, replace(short, traces=replace(short.traces, price=dearer)))
    ]
    assert not {str(short.date_of(day)) for day in test} & set(envs[0].unwrapped.days)
    np.testing.assert_equal(*(env.reset(seed=1)[0] for env in envs))
