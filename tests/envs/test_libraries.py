"""The environments as other libraries use them: Stable-Baselines3, TorchRL and SuperSuit."""

import subprocess
import sys
from importlib.util import find_spec

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

import dcenv

INTRADAY = "dcenv/Intraday-v1"
every_id = pytest.mark.parametrize(
    "name", [INTRADAY, "dcenv/DayAhead-v1", "dcenv/Intraday-v0", "dcenv/DayAhead-v0"]
)


def beside_dummy(name, **arguments):
    utilities = pytest.importorskip("stable_baselines3.common.env_util")
    dummy = utilities.make_vec_env(lambda: gymnasium.make(name, **arguments), 3)
    pair = dcenv.sb3_env(name, 3, **arguments), dummy
    for env in pair:
        env.seed(5)
    return pair


def assert_alike(pair, work):
    ours, theirs = map(work, pair)
    np.testing.assert_equal(ours, theirs)


def stepped(env, actions):
    seen, rewards, over, infos = env.step(actions)
    for info in infos:
        assert info.get("episode", {"t": 0}).pop("t") >= 0
    return seen, rewards.astype(np.float32), over, infos, env.reset_infos


@pytest.mark.slow
@every_id
def test_sb3_env_steps_as_a_dummy_vec_env_of_monitors(name, short):
    pair = beside_dummy(name, scenario=short, shocks=["none", "surge=2"])
    for env in pair:
        env.set_options([{"day": "2020-01-15"}, {}, {"day": "2020-01-04", "shock": "surge=2"}])
    assert_alike(pair, lambda env: (env.reset(), env.reset_infos))
    assert [info["day"] for info in pair[0].reset_infos[::2]] == ["2020-01-15", "2020-01-04"]
    count = 55 if "Intraday" in name else 3
    for step, actions in enumerate(
        np.random.default_rng(0).uniform(-1, 1, (count, 3, *env.action_space.shape))
    ):
        if step == 1:  # from here on, their episodes end at different steps
            assert_alike(pair, lambda env: env.env_method("reset", seed=9, indices=1))
            pair[1].reset_infos[1] = pair[0].reset_infos[1]
        assert_alike(pair, lambda env, actions=actions: stepped(env, actions))
    assert_alike(pair, lambda env: (env.reset(), env.reset_infos))  # seeds and options are used once


def test_sb3_env_truncates_joined_days_as_a_dummy_vec_env_does(joined):
    pair = beside_dummy(INTRADAY, scenario=joined, episode_days=2)
    assert_alike(pair, lambda env: env.reset())
    for _ in range(50):
        assert_alike(pair, lambda env: stepped(env, np.zeros((3, *env.action_space.shape))))


@every_id
def test_sb3_env_has_attributes_and_methods_by_environment(name, short):
    pair = beside_dummy(name, scenario=short)
    for env in pair:
        env.set_attr("level", 1)
        env.set_attr("level", 2, [2])
        env.env_method("set_wrapper_attr", "level", 3, indices=0)
        assert env.get_attr("level") == [3, 1, 2]
        assert env.get_attr("observation_space", 1) == [env.observation_space]
        assert env.has_attr("days") and not env.has_attr("nothing")
        with pytest.warns(UserWarning):
            assert env.render() is None
    assert_alike(pair, lambda env: env.env_method("get_wrapper_attr", "action_names", indices=[0, 2]))
    assert_alike(pair, lambda env: env.env_is_wrapped(type(pair[1].envs[0])))


@pytest.mark.slow
@pytest.mark.parametrize("name", [INTRADAY, "dcenv/Intraday-v0"])
def test_sb3_env_renders_as_a_dummy_vec_env(name, short):
    pair = beside_dummy(name, scenario=short, render_mode="rgb_array")
    assert_alike(pair, lambda env: env.reset())
    assert_alike(pair, lambda env: env.render())


def test_a_team_in_sb3_env_gets_the_infos_of_parallel_env(joined):
    pytest.importorskip("stable_baselines3"), pytest.importorskip("pettingzoo")
    given = {"scenario": joined, "episode_days": 1, "credit": "local"}
    env, sites = dcenv.sb3_env(num_envs=2, team=True, **given), dcenv.parallel_env(**given)
    env.set_options([{"day": "2022-01-05"}] * 2 + [{"day": "2022-01-06"}] * 4)
    with pytest.raises(dcenv.InputError, match="team 0 share an episode"):
        env.reset()
    env.set_options([{}] * 3 + [{"day": "2022-01-06"}] * 3)
    env.reset(), sites.reset(options={"day": "2022-01-06"})
    zero, total = np.zeros(env.action_space.shape), np.zeros(3)
    while sites.agents:
        infos = env.step(np.tile(zero, (6, 1)))[3][3:]
        seen, rewards, *_, truth = sites.step(dict.fromkeys(sites.agents, zero))
        total += list(rewards.values())
        for ours, theirs in zip(infos, truth.values(), strict=True):
            assert {name: ours[name] for name in theirs} == theirs
    assert [info["episode"]["r"] for info in infos] == pytest.approx(total)
    np.testing.assert_equal([info["terminal_observation"] for info in infos], list(seen.values()))


@every_id
@pytest.mark.parametrize("make", [gymnasium.make, gymnasium.make_vec])
def test_an_unknown_argument_is_pythons_type_error_and_an_input_error(name, make):
    with pytest.raises(TypeError, match="got an unexpected keyword argument 'frameskip'") as caught:
        make(name, scenario="tiny", frameskip=1)
    assert isinstance(caught.value, dcenv.InputError)


@every_id
def test_where_torchrl_is_loaded_an_info_is_a_tree_of_numbers(name, short, monkeypatch):
    from torch.utils._pytree import tree_leaves

    def infos():
        env = gymnasium.make_vec(name, 2, scenario=short, autoreset_mode="SameStep")
        found = [env.reset(seed=0)[1]]
        while "final_obs" not in found[-1]:
            found.append(env.step(np.zeros(env.action_space.shape))[-1])
        return found

    plain = infos()
    monkeypatch.setitem(sys.modules, "torchrl", sys.modules.get("torchrl"))
    for info, before in zip(infos(), plain, strict=True):
        assert data_equivalence(dict(info), dict(before), exact=True)
        assert all(leaf.dtype == float or leaf is info["final_obs"] for leaf in tree_leaves(info))


TORCHRL = """
import gymnasium, numpy as np, dcenv
from tensordict.nn import TensorDictModule
from torchrl.envs import GymEnv, GymWrapper

for name in ("Intraday-v1", "DayAhead-v1", "Intraday-v0", "DayAhead-v0"):
    name, given = f"dcenv/{name}", {"scenario": "tiny", "test_days": 1, "split": "test"}
    plain, truth = gymnasium.make(name, **given), []
    for _ in range(2):
        plain.reset()
        while not (result := plain.step(np.zeros(plain.action_space.shape)))[2]:
            truth.append(result[1])
        truth.append(result[1])
    modes = ("Disabled", "SameStep")
    vectors = [GymWrapper(gymnasium.make_vec(name, 2, autoreset_mode=mode, **given)) for mode in modes]
    for env in (GymEnv(name, **given), *vectors):
        idle = TensorDictModule(lambda _: env.action_spec.zero(), ["observation"], ["action"])
        run = env.rollout(len(truth), idle, break_when_any_done=False)
        assert np.allclose(run["next", "reward"][..., 0], truth, rtol=1e-5), name
"""


@pytest.mark.skipif(not find_spec("torchrl"), reason="needs torchrl")
def test_torchrl_rolls_out_the_environments_rewards():
    subprocess.run([sys.executable, "-c", TORCHRL], check=True)  # loading it changes the type of infos


@pytest.mark.parametrize("cpus", [0, 2])
def test_a_model_trained_through_supersuit_is_a_team(cpus, joined, tmp_path):
    suit, baselines = pytest.importorskip("supersuit"), pytest.importorskip("stable_baselines3")
    vec, sites = baselines.common.vec_env, dcenv.parallel_env(joined, test_days=2, episode_days=1)
    env = suit.concat_vec_envs_v1(suit.pettingzoo_env_to_vec_env_v1(sites), 2, cpus, "stable_baselines3")
    env = vec.VecNormalize(vec.VecMonitor(env))
    model = baselines.PPO("MlpPolicy", env, n_steps=8, batch_size=16, n_epochs=1).learn(16)
    model.policy.action_net.weight.data *= 30
    test = dcenv.parallel_env(joined, split="test", test_days=2)
    seen, truth = test.reset()[0], 0
    while test.agents:
        actions = {
            site: model.predict(env.normalize_obs(one), deterministic=True)[0] for site, one in seen.items()
        }
        seen, rewards, *_ = test.step(actions)
        truth -= rewards["germany"]
    model.save(tmp_path / "model")
    for policy in (model, dcenv.as_policy(baselines.PPO.load(tmp_path / "model"), env)):
        days = dcenv.compare(joined, policy, test_days=2, engine="analytic").days
        assert days["total_cost"].sum() == pytest.approx(truth)
    with pytest.raises(dcenv.InputError, match="trained on"):
        dcenv.compare(joined, model, test_days=5, engine="analytic")
    env.close()
    with pytest.raises(dcenv.InputError, match="Wrap its VecEnv"):
        dcenv.as_policy(np.zeros_like, suit.pettingzoo_env_to_vec_env_v1(suit.frame_stack_v1(sites, 2)))
