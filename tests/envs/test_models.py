"""Stable-Baselines3 models: their vector wrappers, their statistics and their training days."""

import functools

import cloudpickle
import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers as w

import dcenv

pytestmark = pytest.mark.slow

sb3 = pytest.importorskip("stable_baselines3")
vec, Monitor = sb3.common.vec_env, sb3.common.monitor.Monitor

DAYS = ("2020-01-19", "2020-01-20")
RUN = {"test_days": 2, "engine": "analytic"}


def rescale(env):
    return w.RescaleAction(env, np.float32(0), np.float32(1))


@pytest.fixture
def make(short):
    return lambda **arguments: gymnasium.make("dcenv/Intraday-v0", scenario=short, **arguments)


def trained(env):
    model = sb3.PPO("MlpPolicy", env, n_steps=8, batch_size=8, n_epochs=1, seed=0).learn(8)
    model.policy.action_net.weight.data *= 50  # so that its actions depend on what it sees
    return model


def reloaded(model, folder, **arguments):
    model.save(folder / "model.zip")
    return type(model).load(folder / "model.zip", **arguments)


def own_costs(model, env):
    if normalizer := vec.unwrap_vec_normalize(env):
        normalizer.training = False
    found = []
    for day in DAYS:
        env.set_options({"day": day})
        observations, over = env.reset(), [False]
        while not over[0]:
            observations, _, over, infos = env.step(model.predict(observations, deterministic=True)[0])
        found.append(infos[0]["total_cost"])
    return pytest.approx(found, rel=1e-5)  # a batch's sums round otherwise


def costs(scenario, policy):
    return dcenv.compare(scenario, [policy], **RUN).days["total_cost"].tolist()


@pytest.mark.parametrize("stack_first", [True, False])
def test_vector_wrappers_are_applied(short, make, tmp_path, stack_first):
    env = vec.DummyVecEnv([lambda: w.FlattenObservation(rescale(Monitor(make(), str(tmp_path))))] * 2)
    if stack_first:
        env = vec.VecNormalize(vec.VecCheckNan(vec.VecFrameStack(env, 3)))
    else:
        env = vec.VecFrameStack(vec.VecNormalize(env), 3)
    model = trained(env)
    count = model.get_vec_normalize_env().obs_rms.count
    found = costs(short, cloudpickle.loads(cloudpickle.dumps(dcenv.as_policy(model))))
    assert model.get_vec_normalize_env().training and model.get_vec_normalize_env().obs_rms.count == count
    assert found == own_costs(model, env)


def test_wrappers_are_read_from_other_processes(short, make):
    env = vec.VecMonitor(vec.SubprocVecEnv([lambda: rescale(w.NormalizeObservation(make()))], "fork"))
    model = trained(env)
    found = costs(short, model)
    env.env_method("set_wrapper_attr", "update_running_mean", False)
    assert found == own_costs(model, env)
    env.close()
    with pytest.raises(dcenv.InputError, match="is closed"):
        dcenv.as_policy(model)


def test_closed_processes_with_bare_spaces_are_taken_as_bare(short, make, caplog):
    model = trained(vec.VecNormalize(vec.SubprocVecEnv([make], "fork")))
    truth = own_costs(model, model.env)
    model.env.close()
    assert costs(short, model) == truth
    assert "is closed, so any wrapper inside it is not applied" in caplog.text


def test_a_users_vector_wrapper_is_applied(short, make):
    class Negated(vec.VecEnvWrapper):
        def reset(self):
            return -self.venv.reset()

        def step_async(self, actions):
            self.venv.step_async(actions / 2)

        def step_wait(self):
            observations, *rest = self.venv.step_wait()
            return -observations, *rest

    model = trained(Negated(vec.DummyVecEnv([make])))
    assert costs(short, model) == own_costs(model, model.env)


def own_adapter(count, **arguments):
    """As people write them, with a twin that meets the same days with the zero action."""

    class Savings(vec.VecEnv):
        def reset(self):
            self.twin.reset(seed=0)
            return self.env.reset(seed=0)[0]

        def step_async(self, actions):
            self.actions = actions

        def step_wait(self):
            seen, rewards, over, _, _ = self.env.step(self.actions)
            return seen, rewards - self.twin.step(0 * self.actions)[1], over, [{} for _ in over]

        def get_attr(self, attr_name, indices=None):
            return [None] * count

        close = set_attr = env_method = env_is_wrapped = None

    env, twin = (
        gymnasium.make_vec("dcenv/Intraday-v0", count, autoreset_mode="SameStep", **arguments) for _ in "ab"
    )
    adapter = Savings(count, env.single_observation_space, env.single_action_space)
    adapter.env, adapter.twin = env, twin
    return adapter


@pytest.mark.parametrize(
    "adapter", [functools.partial(dcenv.sb3_env, "dcenv/Intraday-v0", savings=True), own_adapter]
)
def test_an_adapter_is_seen_through(adapter, short, make):
    model = trained(vec.VecNormalize(adapter(4, scenario=short), norm_obs=False))
    assert costs(short, model) == own_costs(model, vec.DummyVecEnv([make]))
    with pytest.raises(dcenv.InputError, match="trained on"):
        costs(short, trained(adapter(4, scenario=short, split="test")))


def test_statistics_are_needed_and_used_after_loading(env_id, short, tmp_path, caplog):
    def bare():
        return vec.DummyVecEnv([lambda: gymnasium.make(env_id, scenario=short)])

    model = trained(vec.VecNormalize(bare()))
    model.env.save(tmp_path / "statistics.pkl")
    loaded, env = reloaded(model, tmp_path), vec.VecNormalize.load(tmp_path / "statistics.pkl", bare())
    truth = own_costs(model, model.env)
    assert costs(short, dcenv.as_policy(loaded, env)) == truth
    assert costs(short, reloaded(model, tmp_path, env=env)) == truth
    assert costs(short, dcenv.as_policy(model, bare())) == truth
    assert not caplog.text
    for without in (None, bare()):
        with pytest.raises(dcenv.InputError, match=r"VecNormalize\.load"):
            dcenv.as_policy(loaded, without)
    dcenv.as_policy(reloaded(model, tmp_path, env=bare()))
    assert "trained under VecNormalize" in caplog.text
    dcenv.as_policy(loaded, vec.VecNormalize(bare()))
    assert "has seen no observation" in caplog.text


def test_a_model_that_needs_no_statistics_loads_in_silence(short, make, tmp_path, caplog):
    rewards_only = trained(vec.VecNormalize(vec.DummyVecEnv([make]), norm_obs=False))
    off_policy = sb3.SAC("MlpPolicy", make(), buffer_size=10, policy_kwargs={"net_arch": [8]}, seed=0).learn(
        4
    )
    for model in (rewards_only, off_policy):
        assert costs(short, reloaded(model, tmp_path)) == own_costs(model, model.env)
    assert not caplog.text


@pytest.mark.parametrize("wrapper", [rescale, w.NormalizeObservation])
def test_a_loaded_model_asks_for_its_wrappers(short, make, tmp_path, wrapper):
    env = wrapper(make())
    model = trained(env)
    loaded = reloaded(model, tmp_path)
    for without in (None, make()):
        with pytest.raises(dcenv.InputError, match="wrapped as in training"):
            dcenv.as_policy(loaded, without)
    assert costs(short, dcenv.as_policy(loaded, env)) == costs(short, model)


@pytest.mark.parametrize("wrapper", [lambda env: env, rescale, w.NormalizeObservation])
@pytest.mark.parametrize("days", [{"split": "test"}, {"test_days": 1}, {"shuffle_seed": 1, "test_days": 1}])
def test_training_days_are_refused_before_and_after_saving(short, make, tmp_path, wrapper, days):
    model = trained(wrapper(make(**days)))
    innocent = wrapper(make())
    for policy in (model, dcenv.as_policy(reloaded(model, tmp_path), innocent)):
        with pytest.raises(dcenv.InputError, match="is among the days that the agent trained on"):
            costs(short, policy)


def test_any_environment_that_a_model_learned_in_counts(short, make, tmp_path, caplog):
    def wrapped(**days):
        return rescale(w.FlattenObservation(make(**days)))

    mixed, later = trained(vec.DummyVecEnv([wrapped, lambda: wrapped(split="test")])), trained(make())
    later.set_env(make(split="test"))
    assert len(costs(short, later)) == 2  # it is there to be tested, so far
    for model in (mixed, later.learn(8)):
        with pytest.raises(dcenv.InputError, match="trained on"):
            costs(short, model)
    assert len(costs(short, dcenv.as_policy(mixed, allow_training_days=True))) == 2
    dcenv.as_policy(reloaded(mixed, tmp_path), wrapped())
    assert "does not record which days" in caplog.text
