"""Teams, models and demonstrations in the v1 environments."""

import gymnasium
import numpy as np
import pytest

import dcenv

INTRADAY = "dcenv/Intraday-v1"
LAST = {"split": "test", "test_days": 2}


def cost_in_compare(scenario, policy):
    return dcenv.compare(scenario, {"it": policy}, test_days=2, engine="analytic").days["total_cost"].sum()


def cost_in(env, agent):
    observation, cost, ends = env.reset(seed=0)[0], 0, [False]
    while not any(ends):
        observation, reward, *ends, _ = env.step(agent(observation))
        cost -= reward
    return cost


def team_rewards(env, agents):
    observations, rewards = env.reset(seed=0)[0], []
    while env.agents:
        observations, reward, *_ = env.step({site: agents[site](seen) for site, seen in observations.items()})
        rewards.append(list(reward.values()))
    return np.array(rewards)


@pytest.mark.filterwarnings("error")
def test_pettingzoos_checks_pass(joined):
    checks = pytest.importorskip("pettingzoo.test")
    checks.parallel_api_test(dcenv.parallel_env(scenario=joined, episode_days=2), num_cycles=60)
    checks.parallel_seed_test(
        lambda: dcenv.parallel_env({"scenario": joined, "credit": "local"}), num_cycles=30
    )


def test_a_team_is_one_policy_and_its_local_rewards_add_up(joined):
    pytest.importorskip("pettingzoo")
    shared, local = (dcenv.parallel_env(joined, credit=credit, **LAST) for credit in ("shared", "local"))
    assert shared.possible_agents == ["california", "netherlands", "germany"]
    weights = np.random.default_rng(0).normal(
        0, 0.05, (3, len(shared.observation_names), len(shared.action_names))
    )
    agents = {site: one.__rmatmul__ for site, one in zip(shared.possible_agents, weights, strict=True)}
    together, apart = team_rewards(shared, agents), team_rewards(local, agents)
    assert apart.sum(axis=1) == pytest.approx(together[:, 0])
    assert len(set(apart.sum(axis=0))) == 3
    assert cost_in_compare(joined, dcenv.as_policy(agents, shared)) == pytest.approx(-together[:, 0].sum())

    seen = shared.reset(seed=0)[0]["germany"]
    own, whole = dict(zip(shared.observation_names, seen, strict=True)), shared.env.observation_names
    assert own["cost:here"] == shared.state()[whole.index("cost:germany")]
    assert [name for name in own if "california" in name] == ["site:california"]
    with pytest.raises(dcenv.InputError, match="for each of"):
        shared.step({"germany": np.zeros(len(shared.action_names))})


@pytest.mark.slow
@pytest.mark.parametrize("team", [False, True])
def test_a_model_from_the_fast_adapter_enters_compare_even_after_loading(team, joined, tmp_path):
    baselines = pytest.importorskip("stable_baselines3")
    pytest.importorskip("pettingzoo")
    env = dcenv.sb3_env(
        num_envs=2, scenario=joined, test_days=2, days=slice(-3, None), savings=True, team=team
    )
    env.reset()
    for _ in range(75):
        _, savings, over, infos = env.step(np.zeros((env.num_envs, *env.action_space.shape)))
        assert not savings.any()
    assert over.all() and infos[-1]["TimeLimit.truncated"]
    assert env.observation_space.contains(infos[-1]["terminal_observation"])

    model = baselines.PPO(
        "MlpPolicy", env, n_steps=8, batch_size=16, n_epochs=2, learning_rate=0.003, seed=0
    ).learn(16)
    model.save(tmp_path / "model")

    def act(seen):
        return model.predict(seen, deterministic=True)[0]

    if team:
        truth = -team_rewards(dcenv.parallel_env(joined, **LAST), dict.fromkeys(joined.fleet.sites, act))[
            :, 0
        ].sum()
    else:
        truth = cost_in(gymnasium.make(INTRADAY, scenario=joined, **LAST), act)
    for one in (model, baselines.PPO.load(tmp_path / "model")):
        assert cost_in_compare(joined, one) == pytest.approx(truth)
        with pytest.raises(dcenv.InputError, match="trained on"):
            dcenv.compare(joined, one, test_days=4, engine="analytic")


def test_a_wrapper_is_applied(joined):
    bare = gymnasium.make(INTRADAY, scenario=joined, **LAST)
    wrapped = gymnasium.wrappers.RescaleAction(bare, np.float32(0), np.float32(1))

    def agent(seen):
        return 0.5 + 0.1 * np.tanh(seen[: wrapped.action_space.shape[0]])

    assert cost_in_compare(joined, dcenv.as_policy(agent, wrapped)) == pytest.approx(cost_in(wrapped, agent))


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["mpc", "oracle"])
def test_a_demonstration_has_the_costs_of_compare(policy, joined):
    settings = {"mpc": {"calibration_share": 0.5}} if policy == "mpc" else None
    [run] = dcenv.demonstrate(
        policy, gymnasium.make(INTRADAY, scenario=joined, **LAST), settings=settings
    ).episodes
    days = dcenv.compare(joined, policy, test_days=2, engine="analytic", settings=settings).days
    assert -run["rewards"].sum() == pytest.approx(days["total_cost"].sum())
    assert run["infos"]["terms"]["imbalance_cost"].sum() == pytest.approx(
        days["imbalance_cost"].sum(), abs=1e-6
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*is set to None")
def test_a_minari_dataset_replays(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = gymnasium.make(INTRADAY, scenario="tiny", days=slice(30, 32))
    dcenv.demonstrate("oracle", env, exact=False).to_minari("tiny/oracle-v0")
    dataset = minari.load_dataset("tiny/oracle-v0")
    assert (dataset.total_episodes, dataset.total_steps) == (2, 50)
    run, again, day = dataset[1], dataset.recover_environment(), env.unwrapped.days[1]
    assert (again.reset(options={"day": day})[0] == run.observations[0]).all()
    assert all(again.action_space.contains(action) for action in run.actions)
    assert [again.step(action)[1] for action in run.actions] == run.rewards.tolist()
    again.reset(options={"day": day})
    plain = [again.step(0 * action)[-1]["terms"] for action in run.actions]
    for term in ("energy_cost", "carbon_cost"):  # the actions shift load as the oracle does
        assert run.infos["terms"][term].sum() < sum(terms[term] for terms in plain)
