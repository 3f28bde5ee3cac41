"""An agent costs in `compare` what it loses in its own wrapped environment, or the wrapper is refused."""

import csv
import pickle
import runpy
from functools import partial, reduce

import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers as w
from gymnasium.spaces import Box, MultiDiscrete
from gymnasium.wrappers import vector as v

import dcenv

INTRADAY, DAY_AHEAD = "dcenv/Intraday-v0", "dcenv/DayAhead-v0"
DAYS = ("2020-01-19", "2020-01-20")
RUN = {"test_days": 2, "engine": "analytic"}


class Smoothed(gymnasium.ActionWrapper):
    def reset(self, **arguments):
        self.last = 0
        return super().reset(**arguments)

    def action(self, action):
        self.last = (self.last + action) / 2
        return self.last


class CostsOnly(gymnasium.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = Box(-10, 10, self.observation(np.zeros(env.observation_space.shape)).shape)

    def observation(self, observation):
        return observation[[name.startswith("cost") for name in self.unwrapped.observation_names]]


class LastAction(gymnasium.Wrapper):
    """Shows the agent the mean of its last action, in place of the first entry."""

    def step(self, action):
        observation, *rest = self.env.step(action)
        return np.append(np.mean(action), observation[1:]).astype(np.float32), *rest


class Penalized(gymnasium.Wrapper):
    def step(self, action):
        observation, reward, *ends, info = self.env.step(action)
        return observation, reward - 5 * info["cost"], *ends, info


class Twice(gymnasium.Wrapper):
    def step(self, action):
        result = self.env.step(action)
        return result if result[2] else self.env.step(action)


class Noisy(gymnasium.ActionWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.rng = np.random.default_rng(0)

    def action(self, action):
        return action + self.rng.normal(0, 0.1, action.shape)


class Fuzzy(gymnasium.ObservationWrapper):
    def observation(self, observation):
        return observation + self.np_random.normal(0, 0.1, observation.shape)


class SeesReward(gymnasium.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation + reward / 100, reward, *rest


class SeesEpisodes(gymnasium.ObservationWrapper):
    episodes = 0

    def reset(self, **arguments):
        self.episodes += 1
        return super().reset(**arguments)

    def observation(self, observation):
        return observation + self.episodes


class SeesInside(gymnasium.ObservationWrapper):
    def observation(self, observation):
        return observation + self.unwrapped._batch.slots


rescale = partial(w.RescaleAction, min_action=np.float32(0), max_action=np.float32(1))
stack = partial(w.FrameStackObservation, stack_size=3)
delay = partial(w.DelayObservation, delay=2)
cube = partial(w.TransformAction, func=lambda action: action**3, action_space=None)
squash = partial(w.TransformObservation, func=np.tanh, observation_space=None)
limit = partial(w.TimeLimit, max_episode_steps=25)
PAIRS = {
    "rescale, cube": (rescale, cube),
    "clip, own action": (w.ClipAction, Smoothed),
    "normalize, stack": (w.NormalizeObservation, stack),
    "delay, zero padding": (delay, partial(stack, padding_type="zero")),
    "own observation, squash": (CostsOnly, squash),
    "rescale, last action": (rescale, LastAction),
}
STACKS = {
    **PAIRS,
    **{f"{name}, reversed": pair[::-1] for name, pair in PAIRS.items()},
    "padding": (lambda env: stack(env, padding_type=np.ones(env.observation_space.shape, np.float32)),),
    "time": (limit, w.TimeAwareObservation, stack, w.FlattenObservation),
    "time in a dict": (limit, partial(w.TimeAwareObservation, flatten=False, normalize_time=True)),
    "dtype": (
        partial(w.RescaleObservation, min_obs=np.float32(0), max_obs=np.float32(5)),
        partial(w.DtypeObservation, dtype=np.float64),
    ),
    "rewards": (w.NormalizeReward, Penalized, w.RecordEpisodeStatistics, rescale, w.Autoreset),
}
if hasattr(w, "DiscretizeAction"):  # from Gymnasium 1.2
    STACKS["discretize"] = (partial(w.DiscretizeAction, bins=5, multidiscrete=True),)


def wrap(env, layers):
    return reduce(lambda inner, layer: layer(inner), layers, env)


def reactive(observations, actions):
    """An agent whose every entry depends on every observation."""
    size = gymnasium.spaces.flatdim(observations)
    weights = np.random.default_rng(0).normal(size=(*actions.shape, size)) / np.sqrt(size)

    def agent(observation):
        action = np.tanh(weights @ gymnasium.spaces.flatten(observations, observation)).astype(np.float32)
        return (2.5 * action + 2.5).astype(int) if isinstance(actions, MultiDiscrete) else action

    return agent


def costs(scenario, agent, env):
    return dcenv.compare(scenario, [dcenv.as_policy(agent, env)], **RUN).days["total_cost"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "name"),
    [*((INTRADAY, name) for name in STACKS), (DAY_AHEAD, "rescale, cube"), (DAY_AHEAD, "normalize, stack")],
)
def test_wrappers_are_applied(env_id, name, short, play):
    env = wrap(gymnasium.make(env_id, scenario=short), STACKS[name])
    agent = reactive(env.observation_space, env.action_space)
    play(env, agent), play(env, agent, 1)
    found = costs(short, agent, env)
    env.set_wrapper_attr("update_running_mean", False)
    assert found == [play(env, agent, day=day)[2][-1]["total_cost"] for day in DAYS]


def test_a_half_behind_rescale_action_is_the_zero_action(short):
    env = rescale(gymnasium.make(INTRADAY, scenario=short, split="test", test_days=2))
    assert costs(short, lambda _: np.full(11, 0.5), env) == costs(short, lambda _: np.zeros(11), None)


def test_the_users_environment_is_left_as_it_was(short, tmp_path):
    class Logged(gymnasium.Wrapper):
        def step(self, action):
            self.rows.append(action), self.writer.writerow(action)
            return self.env.step(action)

    logged = Logged(gymnasium.make(INTRADAY, scenario=short))
    normalized = w.NormalizeObservation(w.ClipAction(logged))
    with (tmp_path / "log.csv").open("w") as file:
        logged.rows, logged.writer = [0] * 100_000, csv.writer(file)
        normalized.reset(seed=0), normalized.step(np.zeros(11))
        before = pickle.dumps((normalized.obs_rms, normalized.unwrapped, logged.rows))
        costs(short, lambda _: np.ones(11), normalized)
    assert pickle.dumps((normalized.obs_rms, normalized.unwrapped, logged.rows)) == before
    assert normalized.update_running_mean and len((tmp_path / "log.csv").read_text().split()) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "mode"), [(INTRADAY, None), (INTRADAY, "sync"), (INTRADAY, "async"), (DAY_AHEAD, None)]
)
def test_vector_wrappers_are_applied(env_id, mode, short):
    inner = {"wrappers": [cube, delay]} if mode else {}
    env = v.RescaleAction(gymnasium.make_vec(env_id, 2, mode, scenario=short, **inner), *np.float32([-2, 1]))
    normalized = v.NormalizeObservation(v.RecordEpisodeStatistics(v.ClipAction(env)))
    env = v.NormalizeReward(v.TransformObservation(v.FlattenObservation(normalized), np.tanh))
    agent = reactive(env.single_observation_space, env.single_action_space)
    env.reset(seed=0), env.step(np.zeros(env.action_space.shape))
    found = costs(short, agent, env)
    normalized.update_running_mean = False
    for day, cost in zip(DAYS, found, strict=True):
        observations, info = env.reset(options={"day": day})
        while "total_cost" not in info:
            observations, *_, info = env.step(np.array([agent(one) for one in observations]))
        assert cost == pytest.approx(info["total_cost"][0])
    env.close()


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (Twice, "Twice .* repeats"),
        (Noisy, "Noisy .* chance"),
        (Fuzzy, "Fuzzy .* chance"),
        (SeesReward, "SeesReward .* rewards"),
        (SeesEpisodes, "SeesEpisodes .* earlier episodes"),
        (SeesInside, "SeesInside .*_batch"),
        (partial(w.StickyAction, repeat_action_probability=1e-3), "StickyAction .* at random"),
        (w.MaxAndSkipObservation, "MaxAndSkipObservation .* repeats"),
        (partial(w.TimeLimit, max_episode_steps=12), "TimeLimit .* end the episode"),
    ],
)
def test_a_wrapper_that_cannot_be_applied_is_named(layer, message, short):
    env = wrap(gymnasium.make(INTRADAY, scenario=short), (w.ClipAction, layer, stack))
    with pytest.raises(dcenv.InputError, match=f"The wrapper {message}"):
        dcenv.as_policy(lambda _: np.zeros(11), env)


@pytest.mark.slow
def test_an_agent_from_a_file_meets_each_shock_with_fresh_wrappers_in_other_processes(play, tmp_path):
    shocks, path = ["surge=1.5", "outage@sites=west@hours=10-14"], tmp_path / "mine.py"
    path.write_text(
        "import dcenv, gymnasium, gymnasium.wrappers as w\n"
        "class Halved(gymnasium.ActionWrapper):\n"
        "    def action(self, action): return action / 2\n"
        f"env = gymnasium.make({INTRADAY!r}, scenario='tiny', shocks={shocks})\n"
        "env = w.FrameStackObservation(w.DelayObservation(w.ClipAction(Halved(env)), 2), 3)\n"
        "agent = lambda observation: observation.sum(axis=0)[:11]\n"
        "policy = dcenv.as_policy(agent, env)\n"
    )
    days = dcenv.stress("tiny", f"{path}:policy", shocks, breaking_points=False, jobs=2, **RUN).days
    names, days = runpy.run_path(str(path)), days[days["shock"].isin(shocks)]
    assert len(days) == 4
    for row in days.itertuples():
        rewards = play(names["env"], names["agent"], day=row.day, shock=row.shock)[1]
        assert row.total_cost == pytest.approx(-sum(rewards))
