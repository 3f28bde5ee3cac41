"""The compiled vector environments behind Stable-Baselines3's interface."""

import time
import warnings
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import SyncVectorEnv
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv

from dcenv.envs.common.spaces import checked_action
from dcenv.envs.common.vector import for_each
from dcenv.envs.v1.rewards import entries
from dcenv.envs.v1.team import Team
from dcenv.envs.v1.vector import IntradayVectorEnvV1
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError


def _by_episode(info: dict[str, Any]) -> list[dict[str, Any]]:
    """A vector's `info` as single environments give theirs."""
    columns = {
        name: _by_episode(values) if isinstance(values, dict) else values.tolist()
        for name, values in info.items()
        if not name.startswith(("_", "final_"))
    }
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    for name in columns:
        for index in np.flatnonzero(~info[f"_{name}"]).tolist():
            del rows[index][name]
    return rows


class _Member:
    """One of a `FastVecEnv`'s environments, for `get_attr`, `set_attr` and `env_method`."""

    def __init__(self, vector: "FastVecEnv", place: int) -> None:
        self._vector, self._place, self._index = vector, place, place // vector._width
        self.observation_space, self.action_space = vector.observation_space, vector.action_space
        if team := vector._team:
            self.observation_names, self.action_names = team.observation_names, team.action_names

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        env = self._vector.env
        if isinstance(env, SyncVectorEnv):
            return getattr(env.envs[self._index], name)
        return env._rngs[self._index] if name == "np_random" else getattr(env, name)

    def get_wrapper_attr(self, name: str) -> Any:
        return getattr(self, name)

    def has_wrapper_attr(self, name: str) -> bool:
        return hasattr(self, name)

    def set_wrapper_attr(self, name: str, value: Any) -> bool:
        self._vector.set_attr(name, value, self._place)
        return True

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, Any]:
        vector = self._vector
        mask = np.arange(vector.env.num_envs) == self._index
        observations = vector._reset([seed] * len(mask), {**(options or {}), "reset_mask": mask})
        return observations[self._place], vector.reset_infos[self._place]

    def step(self, action: Any) -> None:
        raise InputError("The environments of sb3_env step together. Call its own step(actions).")

    def restore(self, snapshot: dict[str, Array], index: int | None = None) -> None:
        if len(self._vector._envs) > 1:
            raise InputError("A snapshot lacks the twin that measures savings. Leave savings out.")
        env = self._vector.env
        merged = env.snapshot()
        for name in merged.keys() & snapshot.keys():
            merged[name][self._index] = snapshot[name][self._index if index is None else index]
        env.restore(merged)

    def render(self) -> Any:
        env = self._vector.env
        if env.render_mode is None:
            return None
        return env.envs[self._index].render() if isinstance(env, SyncVectorEnv) else env._image(self._index)


class FastVecEnv(VecEnv):
    """`dcenv.sb3_env` describes it. `info` is the last step's, as Gymnasium's vector environments give it."""

    def __init__(self, name: str, count: int, savings: Any, team: bool, arguments: dict[str, Any]) -> None:
        credit = arguments.pop("credit", "shared") if team else "shared"
        if arguments.get("action_form", "flat") != "flat":
            raise InputError("Stable-Baselines3 takes only flat actions. Leave action_form out.")
        self._envs: list[Any] = [
            gymnasium.make_vec(name, count, autoreset_mode="SameStep", **arguments)
            for _ in range(1 if savings is False else 2)
        ]
        self.env, self._team = self._envs[0], None
        size = self.env.single_action_space.shape
        twins = (
            np.zeros(size)
            if isinstance(savings, bool)
            else checked_action(savings, tuple(f"entry {at} of savings" for at in range(*size)))
        )
        self._twins_actions = np.tile(twins, (count, 1))
        self.info: dict[str, Any] = {}
        spaces = self.env.single_observation_space, self.env.single_action_space
        if team:
            if not isinstance(self.env, IntradayVectorEnvV1):
                raise InputError(
                    "A team needs dcenv/Intraday-v1, with the analytic engine and no render_mode."
                )
            self._team = Team(self.env.scenario.fleet, self.env._source.calls, credit)
            spaces = self._team.spaces(self.env._source)
            for env in self._envs:
                env._batch.by_site = self._team.local
        self._width = len(self._team.sites) if self._team else 1
        self._members: list[_Member] = []
        super().__init__(count * self._width, *spaces)
        self._returns, self._lengths = np.zeros(self.num_envs), np.zeros(self.num_envs, int)
        self._made = time.time()

    def _seen(self, observations: Array) -> Array:
        return (
            self._team.observations(observations).reshape(len(observations) * self._width, -1)
            if self._team
            else observations
        )

    def _spread(self, infos: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """From one for each episode to one for each environment, of which a team has several."""
        return [dict(info) for info in infos for _ in range(self._width)] if self._team else infos

    def _named_options(self) -> dict[str, Any]:
        """`set_options`' dicts as the vector takes them: by name, with None for an episode that has none."""
        named: dict[str, Any] = {}
        for place, options in enumerate(self._options):
            index = place // self._width
            for name, value in options.items():
                values = named.setdefault(name, [None] * self.env.num_envs)
                value = for_each(name, value, len(values))[index]
                if values[index] not in (None, value):
                    raise InputError(f"The sites of team {index} share an episode. Give them one {name}.")
                values[index] = value
        return named

    def _reset(self, seed: Any, options: dict[str, Any]) -> Array:
        (observations, info), *_ = (env.reset(seed=seed, options=dict(options)) for env in self._envs)
        begun = np.repeat(info["_day"], self._width)
        self._note_resets(begun, self._spread(_by_episode(info)))
        return self._seen(observations)

    def _note_resets(self, begun: Array, infos: list[dict[str, Any]]) -> None:
        self._returns[begun], self._lengths[begun] = 0.0, 0
        for place in np.flatnonzero(begun).tolist():
            self.reset_infos[place] = infos[place]

    def reset(self) -> Array:
        seed = self._seeds[0]
        if seed is None and len(self._envs) > 1 and not self.reset_infos[0]:
            seed = int(self.env.np_random.integers(2**31))  # the twin must meet the same days
        observations = self._reset(seed, self._named_options())
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def _rewards(self, env: Any, shared: Array) -> Array:
        return self._team.rewards(env.last_step, shared, env._source.reward).ravel() if self._team else shared

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        actions, team, width, count = self._actions, self._team, self._width, self.env.num_envs
        if team:
            local = checked_action(actions, team.action_names, self.num_envs)
            actions = team.action(local.reshape(count, width, -1))
        observations, rewards, terminated, truncated, self.info = self.env.step(actions)
        rewards = self._rewards(self.env, rewards)
        for twin in self._envs[1:]:
            rewards = rewards - self._rewards(twin, twin.step(self._twins_actions)[1])
        self._returns += rewards
        self._lengths += 1
        over, infos = np.repeat(terminated | truncated, width), self._spread(_by_episode(self.info))
        if over.any():
            begun, ended = list(infos), self._spread(_by_episode(self.info["final_info"]))
            seconds = round(time.time() - self._made, 6)
            for place in np.flatnonzero(over).tolist():
                last = self._seen(self.info["final_obs"][place // width][None])[place % width]
                total, length = round(self._returns[place].item(), 6), self._lengths[place].item()
                infos[place] = ended[place] | {"episode": {"r": total, "l": length, "t": seconds}}
                infos[place]["terminal_observation"] = last
            self._note_resets(over, begun)
        if team and team.local:  # as in `parallel_env`
            amounts = np.concatenate(team.amounts(self.env.last_step)).tolist()
            for info, own in zip(infos, amounts, strict=True):
                info |= entries(own, self.env._source.calls)
        for info, cut in zip(infos, np.repeat(truncated & ~terminated, width).tolist(), strict=True):
            info["TimeLimit.truncated"] = cut
        return self._seen(observations), rewards, over, infos

    def _chosen(self, indices: Any) -> list[_Member]:
        self._members = self._members or [_Member(self, place) for place in range(self.num_envs)]
        return [self._members[place] for place in self._get_indices(indices)]

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(member, attr_name) for member in self._chosen(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        for member in self._chosen(indices):
            setattr(member, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        return [getattr(member, method_name)(*args, **kwargs) for member in self._chosen(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        """It logs episodes as `Monitor` does, which is what Stable-Baselines3 asks this to learn."""
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

    def get_images(self) -> list[Array | None]:
        if self.render_mode is None:
            warnings.warn("There are no images without render_mode='rgb_array'.", stacklevel=2)
        return self.env_method("render")

    def close(self) -> None:
        for env in self._envs:
            env.close()
