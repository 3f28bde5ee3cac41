"""The v1 environments, against `compare`, the hard limits and cases worked out on paper."""

import copy
import pickle
from dataclasses import replace

import cases
import gymnasium
import numpy as np
import pytest
from episodes import episode
from gymnasium.utils.env_checker import check_env, data_equivalence
from hypothesis import given, settings
from hypothesis import strategies as st

import dcenv
from dcenv.model.metrics import BILL

INTRADAY, DAY_AHEAD = "dcenv/Intraday-v1", "dcenv/DayAhead-v1"
both = pytest.mark.parametrize("name", [INTRADAY, DAY_AHEAD])
BATTERY = {"capacity_kwh": 100, "charge_kw": 10, "discharge_kw": 10, "wear_price": 0.01}


def restless(env, gain=1.0):
    """An agent whose every entry depends on every observation."""
    size = len(env.unwrapped.observation_names), len(env.unwrapped.action_names)
    weights = np.random.default_rng(0).normal(size=size) * gain / size[0] ** 0.5
    return lambda observation: observation @ weights


def idle(env):
    return lambda _: np.zeros(env.action_space.shape)


def assert_as_in_compare(name, scenario, days, gain, **options):
    env = gymnasium.make(name, scenario=scenario, split="test", test_days=days, episode_days=days, **options)
    agent = restless(env, gain)
    observations, rewards, infos, _ = episode(env, agent)
    assert all(env.observation_space.contains(one) for one in observations)
    policy = {"agent": dcenv.as_policy(agent, name)}
    found = dcenv.compare(scenario, policy, test_days=days, **{"engine": "analytic"} | options).days
    assert -rewards.sum() == pytest.approx(found["total_cost"].sum(), rel=1e-6, abs=1e-6)
    for term in (*BILL, "penalty"):
        assert sum(info["terms"][term] for info in infos) == pytest.approx(
            found[term].sum(), rel=1e-6, abs=1e-6
        )
    for metric in (
        "total_cost",
        "slo_miss_share",
        "violation_training",
        "violation_inference",
        "violation_power",
    ):
        by_day = [info["metrics"][metric] for info in infos if "metrics" in info]
        assert by_day == pytest.approx(found[metric].tolist(), rel=1e-6, abs=1e-6)
    return env, infos, found


@pytest.mark.slow
@both
@pytest.mark.parametrize("form", ["flat", "dict"])
@pytest.mark.filterwarnings("error")
def test_gymnasiums_checks_pass(name, form, joined):
    check_env(gymnasium.make(name, scenario=joined, episode_days=2, action_form=form).unwrapped)


@pytest.mark.slow
@both
def test_rewards_and_terms_are_those_of_compare_across_a_months_end(name, joined):
    env, infos, found = assert_as_in_compare(name, joined, 6, 0.5)
    assert found["day"].astype(str).tolist()[::5] == ["2022-01-29", "2022-02-03"]
    assert len(infos) == 6 * (25 if name == INTRADAY else 1)
    assert env.unwrapped.outcome.metrics["total_cost"] == pytest.approx(found["total_cost"].iloc[-1])
    for measure in ("carbon_kg", "water_l"):
        assert sum(info[measure] for info in infos) == pytest.approx(found[measure].sum())
    last_day = sum(info["training_kwh"] for info in infos if info["day"] == "2022-02-03")
    assert last_day == pytest.approx(env.unwrapped.outcome.flows["training_kw"].sum())
    gained = env.unwrapped.outcome.end.stored_kwh - joined.fleet.start_kwh
    assert sum(info["banked_kwh"] for info in infos) == pytest.approx(gained.sum(), abs=1e-6)
    rents = [info["peak_rent"] for info in infos if info["day"] == "2022-01-30"]
    first_day = found["demand_cost"].iloc[0]  # one day's charge on its peak, which the second pays again
    assert sum(rents) == pytest.approx(first_day)
    missed = found["slo_miss_share"] @ found["requests"]
    assert sum(info["slo_misses"] for info in infos) == pytest.approx(missed)


@both
def test_another_engine_gives_the_latencies_of_compare(name, short):
    assert_as_in_compare(name, short, 2, 0.3, engine="events")


@st.composite
def odd_scenarios(draw):
    def some(*values):
        return draw(st.sampled_from(values))

    names, carry_over = ["a", "b", "c"][: some(2, 1, 3)], some(True, True, False)
    sites = [
        cases.site(
            name,
            pue=some(1.0, 1.4),
            base_it_kw=some(0, 20),
            grid_max_kw=some(1e4, 0, 40),
            training_gpus=some(1000, 0, 7),
            inference_gpus=some(1000, 0, 3, 25),
            demand_charge=some(10, 0) * carry_over,
            battery=some(
                BATTERY, None, BATTERY | {"discharge_kw": 500, "soc_start": 1}, BATTERY | {"charge_kw": 0}
            ),
        )
        for name in names
    ]
    where = (None, names[:1], names[-1:])
    classes = [
        cases.training_class(name, max_delay_slots=some(1, 0, 6), sites=some(*where))
        for name in "xy"[: some(1, 0, 2)]
    ]
    configs = [
        cases.config(sites=some(*where), idle_kw=some(0, 1), start_price=some(0, 0.1)),
        cases.config(gpus=4, rate=30, peak_kw=20, sites=some(*where)),
        cases.config(gpus=1, tbt_s=9),
    ]
    services = [cases.service(name, configs=configs[: some(3, 1)]) for name in "pq"[: some(1, 0, 2)]]
    classes = classes or [cases.training_class()] * (not services)
    days, minutes, rng = some(9, 4), some(360, 360, 1440), np.random.default_rng(some(0, 1, 2))

    def rough(rows, *sizes):
        shape = (days, len(rows), 1440 // minutes)
        return some(*sizes) * rng.lognormal(0, 1.5, shape) * (rng.random(shape) < 0.8)

    return cases.scenario(
        sites,
        classes,
        services,
        days=days,
        slot_minutes=minutes,
        first="2024-01-25",
        price=rough(sites, 0.1, 0) - some(0, 0.1),
        carbon=rough(sites, 0.3, 0),
        renewable_kw=rough(sites, 30, 0),
        training=rough(classes, 20, 0),
        inference=rough(services, 40, 0),
        carry_over=carry_over,
        lead_hours=some(0, 12, 24, 36) if minutes == 360 else some(0, 24),
    )


@pytest.mark.slow
@both
@pytest.mark.filterwarnings("error")
@settings(max_examples=20)
@given(odd_scenarios(), st.sampled_from([0.5, 5]))
def test_any_action_on_any_fleet_keeps_the_hard_limits_that_compare_checks(name, scenario, gain):
    assert_as_in_compare(name, scenario, 4, gain)


@pytest.mark.slow
@both
@pytest.mark.parametrize("hour", [0, 11, 12, 20])
def test_no_observation_depends_on_what_has_not_happened(name, hour, joined):
    """From some moment on, demand, renewables and real-time prices are others, as are later days' prices."""
    first, now, changed = 10, 11 * 24 + hour, {}
    for series, values in vars(joined.traces).items():
        if np.ndim(values) == 3:
            happens = series in ("training", "inference", "renewable_kw", "realtime_price")
            since = now if happens else 24 * ((now + 12) // 24 + 1)
            later = np.arange(len(values) * 24).reshape(-1, 1, 24) >= since
            changed[series] = np.where(later, 1.5 * values + 1, values)
    seen = []
    for scenario in (joined, replace(joined, traces=replace(joined.traces, **changed))):
        env = gymnasium.make(name, scenario=scenario, episode_days=4)
        seen.append(episode(env, restless(env, 0.5), day=first)[0])
    commitments = 2 + (hour >= 12)
    known = commitments + (24 + hour + 1 if name == INTRADAY else 0)
    assert (seen[0][:known] == seen[1][:known]).all()
    assert (seen[0][known : known + 2] != seen[1][known : known + 2]).any()


def steady(**changes):
    """One site, where 60 GPU-hours arrive in each 6 hours and take 1 kW a GPU, and a kWh costs 0.1."""
    site = cases.site(battery=BATTERY | {"wear_price": 0})
    given = {"days": 12, "training": 60, "carry_over": True, "settlement": {"imbalance_premium": 0}} | changes
    return cases.scenario([site], [cases.training_class(max_delay_slots=12)], **given)


@both
def test_a_cut_off_episode_is_truncated_and_pays_for_what_it_put_off(name):
    env = gymnasium.make(name, scenario=steady(), episode_days=2, action_form="dict")
    _, honest, _, ends = episode(env, lambda _: {})
    assert ends == [False, True]
    assert -honest.sum() == pytest.approx(8 * 60 * 0.1)
    for trick in ({"release": -1}, {"battery": -1}):
        assert episode(env, lambda _, trick=trick: trick)[1].sum() <= honest.sum() + 1e-9
    alone = gymnasium.make(name, scenario=steady(carry_over=False))
    assert episode(alone, idle(alone))[3] == [True, False]


def test_every_violated_slot_costs_the_same_whatever_came_before():
    services = [cases.service("p"), cases.service("q")]
    env = gymnasium.make(
        INTRADAY, scenario=cases.scenario(services=services, days=6, inference=800), action_form="dict"
    )
    infos = episode(env, lambda _: {"headroom_inference": [-1, 0]})[2]
    assert [info["costs"]["inference"] for info in infos] == [0, 0.5, 0.5, 0.5, 0.5]
    assert [info["cost"] for info in infos] == [0, 0.5, 0.5, 0.5, 0.5]


def test_the_commitment_the_peak_and_the_config_do_what_they_say():
    sites = [cases.site(name, demand_charge=10, inference_gpus=40) for name in "ab"]
    configs = [cases.config(), cases.config(gpus=1, peak_kw=6)]

    def day(rate=80, **action):
        given = {"days": 6, "inference": rate, "carry_over": True}
        scenario = cases.scenario(sites, services=[cases.service(configs=configs)], **given)
        env = gymnasium.make(INTRADAY, scenario=scenario, episode_days=1)
        episode(env, lambda _: action)
        return env.unwrapped.outcome

    def instances(outcome):
        return outcome.plan.instances[..., 0].sum(axis=(0, 1)).tolist()

    # 25% above 80 a second takes 13 instances. They draw 13 + 0.2 × 80 kW, and the usual load is 26 kW.
    assert instances(plain := day()) == [13, 0]
    assert plain.metrics["imbalance_kwh"] == pytest.approx(0, abs=1e-9)
    assert plain.flows["grid_kw"].sum(axis=0) == pytest.approx([29] * 4)
    assert day(commit=[1, 0]).metrics["imbalance_kwh"] == pytest.approx(24 * 0.5 * 26 / 2)
    assert day(peak=[-1, 1]).flows["grid_kw"][:, 0] == pytest.approx([0, 29])
    assert instances(day(compact=1)) == [0, 13]
    assert instances(day(rate=384)) == [20, 40]  # the 60 instances for 480 a second, in 80 GPUs


def test_a_reward_is_weights_or_a_function(joined):
    def run(reward):
        env = gymnasium.make(INTRADAY, scenario=joined, episode_days=1, reward=reward)
        return episode(env, restless(env))[1:3]

    plain, infos = run(None)
    assert plain == pytest.approx([-sum(info["terms"].values()) for info in infos])
    more = [2 * one["water_l"] + 5 * one["costs"]["inference"] - one["terms"]["demand_cost"] for one in infos]
    assert run({"water_l": 2, "inference": 5, "demand_cost": 0})[0] == pytest.approx(plain - more)
    assert run(lambda step: -max(step["carbon_kg"], 1))[0].tolist() == [
        -max(one["carbon_kg"], 1) for one in infos
    ]


def test_days_scenarios_and_shocks_are_drawn_as_asked(joined):
    dear = joined.adjusted(carbon_price=1)
    dear = replace(dear, spec=dear.spec.model_copy(update={"name": "dear"}))
    given = {"episode_days": 2, "days": "2022-01-10..2022-01-13", "shocks": ["none", "surge=1.2..1.5"]}
    env = gymnasium.make(INTRADAY, scenario=[joined, dear], **given)
    drawn = [env.reset(seed=seed)[1] for seed in range(40)]
    assert {info["day"] for info in drawn} == {"2022-01-10", "2022-01-11", "2022-01-12"}
    assert {info["scenario"] for info in drawn} == {"operator", "dear"}
    surges = [float(info["shock"][6:]) for info in drawn if info["shock"] != "none"]
    assert 12 < len(surges) < 28 and len(set(surges)) > 5 and 1.2 <= min(surges) < max(surges) <= 1.5
    alone = gymnasium.make(INTRADAY, scenario=dear, **given | {"shocks": "surge=1.5"})
    named = episode(env, idle(env), scenario="dear", day="2022-01-10", shock="surge=1.5")[1]
    assert (named == episode(alone, idle(env), day="2022-01-10")[1]).all()
    last = gymnasium.make(INTRADAY, scenario=joined, test_days=6, days=slice(-2, None)).unwrapped
    assert last.days == ("2022-01-26", "2022-01-27")  # the 28th has not ended when the 29th is planned


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_form_gives_what_single_environments_give(mode, joined):
    given = {"scenario": [joined, joined.adjusted(battery_scale=2)], "episode_days": 2, "days": slice(4)}
    given |= {"shocks": ["none", "surge=2"]}
    fast = gymnasium.make_vec(INTRADAY, 3, autoreset_mode=mode, **given)
    slow = gymnasium.make_vec(INTRADAY, 3, "sync", {"autoreset_mode": mode}, **given)
    assert data_equivalence(fast.reset(seed=1), slow.reset(seed=1), exact=True)
    for step, actions in enumerate(np.random.default_rng(0).uniform(-1, 1, (90, *fast.action_space.shape))):
        if step == 7:  # from here on, their days end at different steps
            for env in (fast, slow):
                env.reset(options={"reset_mask": np.array([False, True, False])})
        assert data_equivalence(fast.step(actions), slow.step(actions), exact=True), step


def test_a_restored_snapshot_goes_on_as_it_did(joined):
    env = gymnasium.make_vec(INTRADAY, 2, scenario=joined, episode_days=3)
    actions = np.random.default_rng(0).uniform(-1, 1, (75, *env.action_space.shape))
    env.reset(seed=0)
    for action in actions[:20]:
        env.step(action)
    saved = env.snapshot()
    rewards = np.array([env.step(action)[1] for action in actions[20:]])
    env.restore(saved)
    assert (rewards == [env.step(action)[1] for action in actions[20:]]).all()
    env.restore(saved, 1)
    assert (rewards[:, [1, 1]] == [env.step(action[[1, 1]])[1] for action in actions[20:]]).all()


@pytest.mark.slow
@both
def test_a_copy_goes_on_as_the_original_does(name, joined):
    env = gymnasium.make(name, scenario=joined, episode_days=3, render_mode="rgb_array").unwrapped
    action = restless(env)(env.reset(seed=0)[0])
    env.step(action)
    copies = copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    after = env.step(action)
    assert all(data_equivalence(one.step(action), after, exact=True) for one in copies)
    assert env.render().shape[2] == 3


def test_a_day_ahead_policy_gets_the_numbers_of_compare(joined):
    env = gymnasium.make(DAY_AHEAD, scenario=joined, split="test", test_days=3).unwrapped

    class AsLastWeek(dcenv.Policy):
        plan = dcenv.make_policy("autoscale").plan

    policy = AsLastWeek()
    rewards = episode(env, lambda _: policy.plan(env.briefing))[1]
    assert -rewards == pytest.approx(
        dcenv.compare(joined, policy, test_days=3, engine="analytic").days["total_cost"]
    )


def test_a_config_dict_builds_an_environment(short):
    config = {"scenario": short, "episode_days": 2}
    env = dcenv.make_env(config).unwrapped
    assert env.episode_days == type(env)(config).episode_days == 2
    assert dcenv.make_env(config | {"id": DAY_AHEAD}).unwrapped.action_names[-1].endswith("@23")


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"episode_day": 3}, "episode_days"),
        ({"episode_days": 0}, "1 or more"),
        ({"episode_days": 2, "days": ["2022-01-05", "2022-01-07"]}, "at most 1 of the days"),
        ({"days": 5}, "A length is episode_days"),
        ({"days": "2022-01-05..2030-01-01"}, "has no day 2030-01-01"),
        ({"days": []}, "no day of operator"),
        ({"reward": {"carbon": 1}}, "carbon_"),
        ({"reward": {"penalty": float("nan")}}, "finite"),
        ({"action_form": "tuple"}, "'flat' or 'dict'"),
        ({"shocks": "drought=0..2"}, "from 0 to 1"),
        ({"shuffle_seed": 1}, "consecutive"),
        ({"scenario": ["tiny", "drift"]}, "must have the same"),
    ],
)
def test_a_bad_argument_is_named(arguments, said, joined):
    with pytest.raises(dcenv.InputError, match=said):
        gymnasium.make(INTRADAY, **{"scenario": joined} | arguments)


def test_a_bad_action_or_start_is_named(joined):
    env = gymnasium.make(INTRADAY, scenario=joined).unwrapped
    with pytest.raises(dcenv.InputError, match="pass the end"):
        env.reset(options={"day": "2022-02-02"})
    env.reset(seed=0)
    for action, said in (
        ({"peek": 0}, "peak"),
        ({"peak": [0, 0]}, r"shape \(3,\)"),
        ({"peak": np.nan}, "peak:cal"),
    ):
        with pytest.raises(dcenv.InputError, match=said):
            env.step(action)
