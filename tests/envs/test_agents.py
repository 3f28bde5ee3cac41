"""Agents in `compare`, and policies in the environments: the same numbers either way."""

import copy
import pickle
import re
import runpy
from pathlib import Path

import gymnasium
import numpy as np
import pytest

import dcenv
from dcenv.model.metrics import METRICS

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


def reactive(env):
    """An agent whose every entry depends on every observation."""
    weights = np.random.default_rng(0).normal(size=(*env.action_space.shape, *env.observation_space.shape))
    return lambda observation: np.tanh(weights @ observation / 10)


def assert_same_days(days, infos):
    assert days["day"].tolist() == [info["day"] for info in infos]
    assert days[list(METRICS)].to_dict("records") == [
        {name: info[name] for name in METRICS} for info in infos
    ]


@pytest.mark.parametrize("engine", ["analytic", "events"])
def test_a_function_gets_the_environments_numbers(env_id, short, play, engine):
    terms = {"test_days": 2, "engine": engine, "carbon_price": 0.3, "ttft_slack": 0.5}
    env = gymnasium.make(env_id, scenario=short, split="test", **terms)
    agent = reactive(env)
    results = dcenv.compare(
        short, {"agent": agent if "Intra" in env_id else dcenv.as_policy(agent, env_id)}, seed=3, **terms
    )
    assert_same_days(results.days, [play(env, agent, 3, day=day)[2][-1] for day in env.unwrapped.days])


def test_a_fleet_with_many_configs_gets_the_environments_numbers(play):
    """The environment settles only the configs that its dispatcher uses, and `compare` all of them."""
    terms = {"test_days": 1, "engine": "analytic"}
    env = gymnasium.make("dcenv/Intraday-v0", scenario="paper", split="test", **terms)
    assert min(env.unwrapped.scenario.fleet.config_allowed.shape) > 1
    agent = reactive(env)
    assert_same_days(dcenv.compare("paper", {"agent": agent}, **terms).days, [play(env, agent)[2][-1]])


def test_shocks_are_those_of_stress(env_id, short, play):
    shock = "surge=1.5@hours=8-12+outage@sites=west@hours=10-14+price-spike=3"
    env = gymnasium.make(env_id, scenario=short, split="test", test_days=2, shocks=["none", shock])
    agent, how = reactive(env), {"test_days": 2, "engine": "analytic", "breaking_points": False}
    results = dcenv.stress(short, {"agent": dcenv.AgentPolicy(agent, env)}, shock, **how)
    assert_same_days(
        results.days, [play(env, agent, day=day, shock=shock)[2][-1] for day in env.unwrapped.days]
    )


def test_a_policy_gets_the_numbers_of_compare(short):
    env = gymnasium.make("dcenv/DayAhead-v0", scenario=short, split="test", test_days=2, engine="events")
    policy, infos = dcenv.make_policy("forecast"), []
    policy.fit(env.unwrapped.history, seed=4)
    policy.calibrate(dcenv.Settings(seed=4))
    for day in env.unwrapped.days:
        env.reset(seed=4, options={"day": day})
        infos.append(env.step(policy.plan(env.unwrapped.briefing))[-1])
    assert_same_days(dcenv.compare(short, "forecast", test_days=2, seed=4).days, infos)


def test_a_plan_that_breaks_a_hard_limit_is_refused(short):
    env, plan = gymnasium.make("dcenv/DayAhead-v0", scenario=short), dcenv.Plan.empty(short.fleet)
    env.reset()
    plan.grid_kw[:] = 1e6
    with pytest.raises(dcenv.InputError, match="the grid limit"):
        env.step(plan)


@pytest.fixture
def model(env_id, short):
    """Barely trained, on the first 12 days, with observations normalized as many recipes have them."""
    sb3 = pytest.importorskip("stable_baselines3")
    vec_env = sb3.common.vec_env
    env = vec_env.VecNormalize(vec_env.DummyVecEnv([lambda: gymnasium.make(env_id, scenario=short)]))
    return sb3.PPO("MlpPolicy", env, n_steps=8, batch_size=8, n_epochs=1, seed=0).learn(8)


def test_a_model_keeps_its_environment_and_scaling_under_other_test_days(env_id, short, play, model):
    policy = pickle.loads(pickle.dumps(copy.deepcopy(dcenv.as_policy(model))))
    results = dcenv.compare(short, {"bare": model, "pickled": policy}, test_days=2, engine="analytic")
    env = gymnasium.make(env_id, scenario=short)

    def agent(observation):
        return model.predict(model.env.normalize_obs(observation), deterministic=True)[0]

    infos = [play(env, agent, day=day)[2][-1] for day in ("2020-01-19", "2020-01-20")]
    for _, days in results.days.groupby("policy"):
        assert_same_days(days, infos)


def test_a_model_is_not_tested_on_days_that_it_trained_on(short, model):
    with pytest.raises(dcenv.InputError, match="2020-01-12 is among the days that the agent trained on"):
        dcenv.compare(short, [model], test_days=9, engine="analytic")
    policy = dcenv.as_policy(model, allow_training_days=True)
    assert len(dcenv.compare(short, [policy], test_days=9, engine="analytic").days) == 9


def test_a_model_with_plain_spaces_is_told_apart_by_their_sizes(env_id, short):
    env = gymnasium.make(env_id, scenario=short)

    class Plain:
        observation_space = gymnasium.spaces.Box(-1, 1, env.observation_space.shape)
        action_space = env.action_space

        def predict(self, observation):
            return np.zeros(self.action_space.shape)

    assert isinstance(dcenv.as_policy(Plain()), dcenv.IntradayPolicy) == ("Intraday" in env_id)
    assert len(dcenv.compare(short, [Plain()], test_days=1, engine="analytic").days) == 1
    with pytest.raises(dcenv.InputError, match="takes observations of shape"):
        dcenv.compare("paper", [Plain()], test_days=1, engine="analytic")


@pytest.mark.parametrize(("action", "message"), [(np.full(11, np.nan), "NaN at entry 0"), ([0], "must be")])
def test_a_bad_action_is_named(short, action, message):
    with pytest.raises(dcenv.PolicyError, match=message):
        dcenv.compare(short, {"agent": lambda _: action}, test_days=1, engine="analytic")


def test_a_bare_day_ahead_function_is_told_how_to_say_so(short):
    env = gymnasium.make("dcenv/DayAhead-v0", scenario=short)
    for agent in (reactive(env), lambda _: np.zeros(env.action_space.shape)):
        with pytest.raises(dcenv.PolicyError, match=re.escape('as_policy(f, "DayAhead")')):
            dcenv.compare(short, {"agent": agent}, test_days=1, engine="analytic")


def test_agents_come_from_a_file_and_go_to_other_processes():
    names = f"{EXAMPLES}/agents.py:careful,{EXAMPLES}/agents.py:planner"
    here, there = (dcenv.compare("tiny", names, test_days=2, engine="analytic", jobs=jobs) for jobs in (1, 2))
    assert here.days["policy"].tolist() == ["careful"] * 2 + ["planner"] * 2
    assert here.days["total_cost"].tolist() == there.days["total_cost"].tolist()


def test_the_ppo_example_learns_and_its_saved_weights_give_the_same_days(tmp_path):
    pytest.importorskip("stable_baselines3")
    main = runpy.run_path(str(EXAMPLES / "ppo.py"))["main"]
    common = ["tiny", "--test-days", "6", "--out", str(tmp_path)]
    trained = main([*common, "--steps", "100000", "--policy", "oracle"])
    cost = trained.summary.set_index("policy")["total_cost"]
    assert cost["oracle"] < cost["ppo-0"] < cost["zero"] < cost["random"]
    again = main([*common, "--saved", "--policy", ""])
    assert again.summary["total_cost"].tolist() == cost.tolist()[:3]


def test_the_manuals_code_runs():
    page, names = (EXAMPLES.parent / "docs/reference/environments-v0.md").read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert names["info"]["simulated_requests"] > 0
