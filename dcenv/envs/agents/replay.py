"""Takes copies of an agent's wrappers through an episode that `compare` runs.

The copies wrap stand-ins for the environment, and for the vector environment around it, so that nothing
done to them reaches the user's.
"""

import copy
import inspect
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from types import CellType, FunctionType, ModuleType
from typing import Any

import gymnasium
import numpy as np
from gymnasium import Space, wrappers
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array

from dcenv.envs.common.spaces import Actions, Observations
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.model.scenario import Scenario

_NORMALIZERS = (wrappers.NormalizeObservation, wrappers.vector.NormalizeObservation)
_LONG_LIST = 1000


@dataclass(frozen=True, eq=False)
class EnvDescription:
    """What wrappers may read from a dcenv environment, as no step changes it."""

    scenario: Scenario | None
    days: tuple[str, ...]
    observation_names: tuple[str, ...]
    action_names: tuple[str, ...]
    observation_space: Observations
    action_space: Actions

    def __deepcopy__(self, memo: dict[int, Any]) -> "EnvDescription":
        return self


class ActionArrived(BaseException):
    """Ends a step whose result is not known yet. Not an `Exception`, so that no wrapper catches it."""


class StandInEnv(gymnasium.Env[Array, Any]):
    """Gives `upcoming` once, at a reset or a step, and keeps the action that it was given."""

    def __init__(self, description: EnvDescription, day: str = "") -> None:
        vars(self).update(vars(description))
        self._info = {"day": day, "split": "test", "shock": "unknown"}
        self.upcoming: Array | None = None
        self.action: Any = None

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        observation, self.upcoming = self.upcoming, None
        return observation, dict(self._info)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        self.action, observation, self.upcoming = action, self.upcoming, None
        if observation is None:
            raise ActionArrived
        return observation, 0.0, False, False, self._info | {"cost": 0.0}


class IdleEnv(gymnasium.Env[Array, Any]):
    """For a second environment that an adapter holds. It gives NaN, so an observation that uses it shows."""

    def __init__(self, description: EnvDescription) -> None:
        self.observation_space, self.action_space = description.observation_space, description.action_space

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, dict[str, Any]]:
        return np.full(self.observation_space.shape or (), np.nan), {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        return self.reset()[0], np.nan, False, False, {"cost": np.nan}


def repeated(value: Any, count: int) -> Any:
    """A batch of `count` equal values."""
    if isinstance(value, dict):
        return {name: repeated(part, count) for name, part in value.items()}
    if isinstance(value, tuple):
        return tuple(repeated(part, count) for part in value)
    return np.repeat(np.asarray(value)[None], count, axis=0)


def first(batch: Any) -> Any:
    if isinstance(batch, dict):
        return {name: first(part) for name, part in batch.items()}
    return tuple(map(first, batch)) if isinstance(batch, tuple) else batch[0]


class Repeater:
    """Shows one environment as `num_envs` equal ones, so that vector wrappers' buffers keep their size."""

    render_mode: str | None = None

    def __init__(self, env: Any, num_envs: int) -> None:
        self.env, self.num_envs = env, num_envs

    def get_attr(self, name: str, indices: Any = None) -> list[Any]:
        return [self.env.get_wrapper_attr(name)] * self.num_envs

    def __getattr__(self, name: str) -> Any:
        if name not in EnvDescription.__annotations__:
            raise AttributeError(f"the vector environment has no {name!r} in compare")
        return getattr(self.env.unwrapped, name)

    def _batch(self, observation: Any) -> Any:
        space, count = self.env.observation_space, self.num_envs
        batch: Any = create_empty_array(space, count)  # of the space's type, as a real vector has it
        return concatenate(space, [observation] * count, batch)


class GymnasiumRepeater(Repeater, VectorEnv):
    def __init__(self, env: Any, like: VectorEnv) -> None:
        super().__init__(env, like.num_envs)
        self.metadata = dict(like.metadata)
        self.single_observation_space, self.single_action_space = env.observation_space, env.action_space
        self.observation_space = batch_space(env.observation_space, self.num_envs)
        self.action_space = batch_space(env.action_space, self.num_envs)

    def _infos(self, info: dict[str, Any]) -> dict[str, Any]:
        entries = {name: value for name, value in info.items() if np.isscalar(value)}
        return repeated(entries | {f"_{name}": True for name in entries}, self.num_envs)

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset()
        return self._batch(observation), self._infos(info)

    def step(self, actions: Any) -> Any:
        observation, *results, info = self.env.step(first(actions))
        infos = self._infos(info)
        if any(results[1:]):
            infos |= {"final_obs": [observation] * self.num_envs, "final_info": dict(infos)}
            infos |= repeated({"_final_obs": True, "_final_info": True}, self.num_envs)
        return self._batch(observation), *repeated(tuple(results), self.num_envs), infos


class BaselinesRepeater(Repeater):
    """Stable-Baselines3's `VecEnv` interface, without importing it and torch."""

    def __init__(self, env: Any, like: Any) -> None:
        super().__init__(env, like.num_envs)
        self.observation_space, self.action_space = env.observation_space, env.action_space

    @property
    def unwrapped(self) -> "BaselinesRepeater":
        return self

    def getattr_depth_check(self, name: str, already_found: bool) -> None:
        return None

    def reset(self) -> Any:
        return self._batch(self.env.reset()[0])

    def step_async(self, actions: Any) -> None:
        self._action = first(actions)

    def step_wait(self) -> tuple[Any, Array, Array, list[dict[str, Any]]]:
        observation, reward, terminated, truncated, info = self.env.step(self._action)
        rewards, over = repeated((reward, terminated or truncated), self.num_envs)
        last = {"terminal_observation": observation} if over[0] else {}
        return self._batch(observation), rewards, over, [info | last for _ in range(self.num_envs)]

    def step(self, actions: Any) -> Any:
        self.step_async(actions)
        return self.step_wait()


class _Inert:
    """For what cannot be copied, such as an open log. It swallows calls, and fails if used as a number."""

    def __getattr__(self, name: str) -> "_Inert":
        if name.startswith("__"):
            raise AttributeError(name)
        return self

    def __call__(self, *arguments: Any, **keywords: Any) -> "_Inert":
        return self

    def __enter__(self) -> None: ...

    def __exit__(self, *error: Any) -> None: ...


class _CopiedState:
    """A wrapper's attributes without its class. Stable-Baselines3's wrappers do not survive pickling."""


def _copy_function(function: FunctionType, memo: dict[int, Any]) -> FunctionType:
    """`deepcopy` shares functions, and a wrapper's lambda often holds the environment that it wraps."""
    names = function.__globals__
    held = [name for name in function.__code__.co_names if id(names.get(name)) in memo]
    if not held and not function.__closure__:
        return function
    cells = tuple(CellType() for _ in function.__closure__ or ())
    names = names | {name: memo[id(names[name])] for name in held}
    twin = memo[id(function)] = FunctionType(function.__code__, names, function.__name__, None, cells)
    twin.__defaults__, twin.__kwdefaults__ = _copy((function.__defaults__, function.__kwdefaults__), memo)
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        cell.cell_contents = _copy(original.cell_contents, memo)
    return twin


def _copy(value: Any, memo: dict[int, Any]) -> Any:
    if id(value) in memo:
        return memo[id(value)]
    if isinstance(value, Space | ModuleType):
        return value
    if isinstance(value, FunctionType):
        return _copy_function(value, memo)
    if type(value) is list and len(value) > _LONG_LIST:
        # A record of a million steps would take seconds at every slot, and only its end is written to.
        return [*value[:-1], _copy(value[-1], memo)]
    try:
        return copy.deepcopy(value, memo)
    except (TypeError, RuntimeError):
        return _Inert()


def _copy_states(sources: Sequence[Any], targets: Sequence[Any], aliases: Mapping[int, Any]) -> None:
    """Give each target but the first, which is the environment, its source's attributes."""
    memo = {id(source): target for source, target in zip(sources, targets, strict=True)}
    for key, value in aliases.items():
        memo[key] = _copy(value, memo)
    for source, target in zip(sources[1:], targets[1:], strict=True):
        for name, value in vars(source).items():
            unneeded = name in ("_cached_spec", "_saved_kwargs", "class_attributes")
            vars(target)[name] = None if unneeded else _copy(value, memo)


@cache
def _members(kind: type) -> dict[str, Any]:
    return dict(inspect.getmembers(kind))


def _build(kinds: Sequence[type], sources: Sequence[Any], env: Any) -> list[Any]:
    layers = [env, *(object.__new__(kind) for kind in kinds)]
    _copy_states(sources, layers, {})
    for kind, layer in zip(kinds, layers[1:], strict=True):
        if "class_attributes" in vars(layer):  # a VecEnvWrapper looks its attributes up there
            layer.class_attributes = _members(kind)
        if isinstance(layer, _NORMALIZERS):
            layer.update_running_mean = False
        elif is_a(layer, "VecNormalize"):
            layer.training = False
    return layers


def copy_onto(layers: Sequence[Any], env: Any) -> list[Any]:
    """`layers` is an environment and its wrappers, innermost first. So is the copy, which wraps `env`."""
    return _build([type(layer) for layer in layers[1:]], layers, env)


def is_a(value: Any, name: str) -> bool:
    """`isinstance` for a class of Stable-Baselines3, which dcenv does not import."""
    return any(
        kind.__name__ == name and kind.__module__.startswith("stable_baselines3.")
        for kind in type(value).__mro__
    )


class StackBlueprint:
    """Wrappers as they stood at one moment. It pickles, and builds them anew with their statistics frozen."""

    def __init__(self, layers: Sequence[Any], aliases: Mapping[int, Any]) -> None:
        """`aliases` says, by `id`, what takes the place of objects that are left out of `layers`."""
        self._kinds = [type(layer) for layer in layers[1:]]
        self._states = [_CopiedState() for _ in layers]
        _copy_states(layers, self._states, aliases)

    def __deepcopy__(self, memo: dict[int, Any]) -> "StackBlueprint":
        return self

    def build(self, env: Any) -> list[Any]:
        return _build(self._kinds, self._states, env)


class WrapperError(InputError):
    """Wrappers do something that no policy can do in `compare`."""

    def __init__(self, layers: list[Any], reason: str) -> None:
        names = [type(layer).__name__ for layer in layers if not isinstance(layer, Repeater)]
        super().__init__(
            f"The wrapper {' or '.join(names)} cannot be applied in compare: it {reason}. "
            "To score the agent without it, give as_policy(agent, env) an environment that lacks it."
        )
        self.reason = reason


def spaces_of(env: Any) -> tuple[Any, Any]:
    """The observation and action spaces of one environment, where `env` may be a vector of them."""
    if isinstance(env, VectorEnv) and hasattr(env, "single_action_space"):  # SuperSuit's lack it
        return env.single_observation_space, env.single_action_space
    return env.observation_space, env.action_space


def reset(env: Any) -> Any:
    """One environment's first observation, under any of the three interfaces."""
    if isinstance(env, gymnasium.Env):
        return env.reset()[0]
    return first(env.reset()[0] if isinstance(env, VectorEnv) else env.reset())


def step(env: Any, action: Any) -> tuple[Any, bool]:
    """One environment's next observation, and whether its episode is over."""
    if isinstance(env, gymnasium.Env):
        observation, _, *ends, _ = env.step(copy.deepcopy(action))
        return observation, any(ends)
    observations, _, *ends, _ = env.step(repeated(action, env.num_envs))
    return first(observations), any(end[0] for end in ends)


class WrappedEpisode:
    """Copied wrappers, for a caller that has each observation only after the action before it.

    For each step in turn, call `observe` and then `act`. `layers` begins with a `StandInEnv`.
    """

    def __init__(self, layers: list[Any], endless: bool = False) -> None:
        """An `endless` episode is a whole run, which may outlast the time limit of those in training."""
        self._layers = layers
        self._pending: tuple[Any, Any] | None = None  # the agent's action, and what came of it
        for layer in layers:
            if endless and isinstance(layer, gymnasium.wrappers.TimeLimit):
                layer._max_episode_steps = sys.maxsize

    def __getstate__(self) -> tuple[Any, ...]:
        return StackBlueprint(self._layers, {}), self._layers[0], self._pending

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._layers, self._pending = state[0].build(state[1]), state[2]

    def __deepcopy__(self, memo: dict[int, Any]) -> "WrappedEpisode":
        twin = WrappedEpisode(copy_onto(self._layers, copy.copy(self._layers[0])))
        twin._pending = copy.deepcopy(self._pending)
        return twin

    def observe(self, observation: Array) -> Any:
        """What the agent sees of the bare environment's observation."""
        env, outermost = self._layers[0], self._layers[-1]
        env.upcoming = observation
        try:
            if self._pending is None:
                return reset(outermost)
            seen, over = step(outermost, self._pending[0])
        except ActionArrived:
            raise WrapperError(self._layers[1:], "takes steps of its own, or repeats an action") from None
        if over:
            raise WrapperError(self._layers[1:], "ends the episode before the environment does")
        if not data_equivalence(np.asarray(env.action), np.asarray(self._pending[1]), exact=True):
            raise WrapperError(self._layers[1:], "changes actions at random")
        return seen

    def act(self, action: Any) -> Any:
        """What the bare environment gets of the agent's action.

        A wrapper's `step` cannot stop halfway to wait for the slot's result. So a copy takes the action down
        and is thrown away, and `observe` takes the whole step once the result is known.
        """
        layers = copy_onto(self._layers, copy.copy(self._layers[0]))
        try:
            step(layers[-1], action)
        except ActionArrived:
            self._pending = copy.deepcopy(action), layers[0].action
            return layers[0].action
        raise WrapperError(layers[1:], "does not pass every action on")
