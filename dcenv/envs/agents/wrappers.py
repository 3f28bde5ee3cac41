"""Finds the wrappers around a dcenv environment, and refuses those that would do otherwise in `compare`.

What a wrapper does cannot be read from its class. So in a rehearsal, copies of the wrappers play a few days
of random actions on a real environment, and other copies must give the same observations and actions on a
stand-in.
"""

import copy
import gc
import logging
from dataclasses import dataclass, field, replace
from typing import Any

import cloudpickle
import gymnasium
import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.wrappers import StickyAction

from dcenv.envs.agents.replay import (
    BaselinesRepeater,
    EnvDescription,
    GymnasiumRepeater,
    IdleEnv,
    Repeater,
    StackBlueprint,
    StandInEnv,
    WrappedEpisode,
    WrapperError,
    is_a,
    reset,
    spaces_of,
    step,
)
from dcenv.envs.common.single import EnvAttributes
from dcenv.envs.common.spaces import Actions, Observations
from dcenv.envs.v0.day_ahead import DayAheadEnv
from dcenv.envs.v0.intraday import IntradayEnv
from dcenv.envs.v1.day_ahead import DayAheadEnvV1
from dcenv.envs.v1.intraday import IntradayEnvV1
from dcenv.envs.v1.observing import ObservationsV1
from dcenv.model.errors import InputError

log = logging.getLogger("dcenv")

# The libraries' classes whose steps change no observation and no action.
_HARMLESS = {
    *("Wrapper", "RewardWrapper", "VectorWrapper", "VectorRewardWrapper", "VecEnv", "VecEnvWrapper"),
    *("PassiveEnvChecker", "OrderEnforcing", "Autoreset", "NormalizeReward", "VecCheckNan"),
    *("RecordEpisodeStatistics", "Monitor", "VecMonitor"),
    *("RenderCollection", "HumanRendering", "RecordVideo", "VecVideoRecorder"),
}
_LIBRARIES = ("gymnasium.", "stable_baselines3.")
_OWN_SPACES = ("_observation_space", "_action_space", "_single_observation_space", "_single_action_space")
_DAYS = 3  # more than one, to show what a wrapper carries over
_FOR_TEAMS = ("VecNormalize", "VecFrameStack")
_CAUSES = "depend on chance, on rewards or info, on earlier episodes, or on the environment's inner state"


@dataclass(eq=False)
class WrapperStack:
    """A user's environment, taken apart. The wrappers in it are still the user's own objects."""

    description: EnvDescription
    arguments: dict[str, Any]
    """They make the bare environment again. Empty if it could not be reached."""
    layers: list[Any]
    """A stand-in for the environment, then what wraps it, innermost first."""
    aliases: dict[int, Any]
    """By `id`, what takes the place of each object that is left out of `layers`."""
    days: set[str] = field(default_factory=set)
    """The days that any of a vector's environments draws."""

    @property
    def wrappers(self) -> list[Any]:
        return [layer for layer in self.layers[1:] if not isinstance(layer, Repeater)]

    def blueprint(self) -> StackBlueprint:
        return StackBlueprint(self.layers, self.aliases)


def _steppers(env: Any) -> set[type]:
    """The classes that define how it steps and resets."""
    methods = [name for name in ("step", "reset", "step_async", "step_wait") if hasattr(type(env), name)]
    return {next(kind for kind in type(env).__mro__ if name in vars(kind)) for name in methods}


def _is_harmless(wrapper: Any) -> bool:
    known = all(
        one.__name__ in _HARMLESS and one.__module__.startswith(_LIBRARIES) for one in _steppers(wrapper)
    )
    return known and all(vars(wrapper).get(name) is None for name in _OWN_SPACES)


def _is_env(value: Any) -> bool:
    return isinstance(value, gymnasium.Env | VectorEnv) or is_a(value, "VecEnv")


def _repeater(env: Any, like: Any) -> Repeater:
    return (GymnasiumRepeater if isinstance(like, VectorEnv) else BaselinesRepeater)(env, like)


def read(env: Any) -> WrapperStack:
    if isinstance(env, EnvAttributes):
        return _read_bare(env)
    if type(env).__module__ in ("dcenv.envs.sb3", "dcenv.envs.parallel"):  # each needs an extra to import
        return _read_own_adapter(env)
    if type(env).__module__.startswith("supersuit.vector."):
        return _read_supersuit(env)
    if hasattr(type(env), "observation_space") and hasattr(env, "possible_agents"):  # PettingZoo's
        return _read_team_wrapper(env)
    if isinstance(env, gymnasium.Wrapper | VectorWrapper) or is_a(env, "VecEnvWrapper"):
        stack = read(env.venv if is_a(env, "VecEnvWrapper") else env.env)
        if _is_harmless(env):
            stack.aliases[id(env)] = stack.layers[-1]
        else:
            stack.layers.append(env)
        return stack
    if isinstance(env, SyncVectorEnv) or is_a(env, "DummyVecEnv"):
        return _read_vector(env, [read(one) for one in env.envs])
    if isinstance(env, AsyncVectorEnv) or is_a(env, "SubprocVecEnv"):
        return _read_spaces(env, "is closed") if env.closed else _read_vector(env, _read_processes(env))
    return _read_adapter(env)


def _read_bare(env: Any) -> WrapperStack:
    if changed := [one.__name__ for one in _steppers(env) if not one.__module__.startswith("dcenv.")]:
        log.warning(
            "%s has its own step or reset, which compare does not run. If they change observations or "
            "actions, move that into a wrapper.",
            changed[0],
        )
    space, actions = spaces_of(env)
    description = EnvDescription(
        env.scenario, env.days, env.observation_names, env.action_names, space, actions
    )
    return _unwrapped(env, description, env._arguments)


def _unwrapped(env: Any, description: EnvDescription, arguments: dict[str, Any]) -> WrapperStack:
    layers: list[Any] = [StandInEnv(description)]
    if not isinstance(env, gymnasium.Env):
        layers.append(_repeater(layers[0], env))
    return WrapperStack(description, arguments, layers, {id(env): layers[-1]}, set(description.days))


def _read_vector(env: Any, members: list[WrapperStack]) -> WrapperStack:
    """The first of its environments stands for all."""
    if not all(kind.__module__.startswith((*_LIBRARIES, "dcenv.")) for kind in _steppers(env)):
        raise InputError(
            f"The vector environment {type(env).__name__} has its own step or reset, which cannot be applied "
            "in compare. Move what they change into a wrapper."
        )
    stack = members[0]
    stack.layers.append(_repeater(stack.layers[-1], env))
    stack.aliases[id(env)] = stack.layers[-1]
    return replace(stack, days=set().union(*(member.days for member in members)))


def _read_own_adapter(env: Any) -> WrapperStack:
    """These change no observation and no action, except to share them out among a team."""
    inner, team = read(env.env), env._team
    if team is None:
        return _unwrapped(env, inner.description, inner.arguments)
    space, actions = team.spaces(env.env._source)
    description = EnvDescription(env.env.scenario, space.days, space.names, team.action_names, space, actions)
    return _unwrapped(env if is_a(env, "VecEnv") else env.env, description, inner.arguments)


def _read_supersuit(env: Any) -> WrapperStack:
    """SuperSuit's vectors only line environments, or a team's agents, up side by side."""
    held = vars(env)
    inner = held.get("vec_envs") or [held[name] for name in ("venv", "par_env", "gym_env") if name in held]
    if not inner:
        stack = _read_spaces(env, "keeps its environments in other processes")
    else:
        members = [read(one) for one in inner]
        stack = replace(members[0], days=set().union(*(member.days for member in members)))
    if isinstance(stack.layers[-1], Repeater):
        stack.layers.pop()
    stack.layers.append(BaselinesRepeater(stack.layers[-1], env))
    stack.aliases[id(env)] = stack.layers[-1]
    return stack


def _read_team_wrapper(env: Any) -> WrapperStack:
    if not type(env.unwrapped).__module__.startswith("dcenv."):
        raise InputError(f"The {type(env).__name__} holds no dcenv environment. Give dcenv.parallel_env.")
    raise WrapperError([env], "is around a team's PettingZoo environment. Wrap its VecEnv instead")


def _read_adapter(adapter: Any) -> WrapperStack:
    """A user's own class that holds an environment."""
    if not _is_env(adapter):
        raise InputError(f"env is a {type(adapter).__name__}. Give a dcenv environment, or its name.")
    held = {name: value for name, value in vars(adapter).items() if _is_env(value)}
    if not held:
        return _read_spaces(adapter, "holds no dcenv environment that can be found")
    inner = held.get("env", next(iter(held.values())))
    stack = read(inner)
    for other in held.values():
        if id(other) not in stack.aliases and not any(other is layer for layer in stack.layers):
            idle = IdleEnv(stack.description)
            stack.aliases[id(other)] = idle if isinstance(other, gymnasium.Env) else _repeater(idle, other)
    stack.layers.append(adapter)
    return stack


def _read_spaces(env: Any, problem: str) -> WrapperStack:
    """An environment that cannot be looked into is taken as bare, if its spaces are a bare one's."""
    space, actions = spaces_of(env)
    name = type(env).__name__
    if not isinstance(space, Observations) or not isinstance(actions, Actions):
        raise InputError(f"The {name} {problem}. Give as_policy a dcenv environment, wrapped as in training.")
    log.warning("The %s %s, so any wrapper inside it is not applied.", name, problem)
    return _unwrapped(env, EnvDescription(None, space.days, space.names, (), space, actions), {})


def _read_processes(env: Any) -> list[WrapperStack]:
    call = env.call if isinstance(env, AsyncVectorEnv) else env.env_method
    # An error in these processes would end them, so ask before calling.
    if not all(call("has_wrapper_attr", "_pass_to")):
        raise InputError(f"The {type(env).__name__} holds other environments. Give a dcenv environment.")
    stacks = []
    for packed in call("_pass_to", _pack, call("__str__")):
        if isinstance(packed, str):
            raise InputError(
                f"The wrappers in the {type(env).__name__} cannot be read: {packed}. "
                "Give as_policy one environment that is wrapped in the same way."
            )
        description, arguments, blueprint = cloudpickle.loads(packed)
        layers = blueprint.build(StandInEnv(description))
        stacks.append(WrapperStack(description, arguments, layers, {}, set(description.days)))
    return stacks


def _pack(env: Any, names: tuple[str, ...]) -> bytes | str:
    """In a vector environment's process: `env` with its wrappers, or why they cannot be sent.

    Neither library can send a wrapper that holds a lambda, or hand one to a function. So the outermost is
    looked up among the process's objects, where it is the one around `env` whose `str` is among `names`.
    """
    try:
        wrappers = [one for one in gc.get_objects() if issubclass(type(one), gymnasium.Wrapper)]
        around = [one for one in wrappers if getattr(one, "unwrapped", None) is env and str(one) in names]
        stack = read(max(around, key=lambda one: len(str(one)), default=env))
        return cloudpickle.dumps((stack.description, stack.arguments, stack.blueprint()))
    except Exception as error:
        return str(error)


class _Tap:
    """A real environment that plays `day`, whatever its wrappers ask for, and notes what passes."""

    def __init__(self, stack: WrapperStack) -> None:
        space = stack.description.observation_space
        quick: dict[str, Any] = {"engine": "analytic", "every_request": False}
        self.v1 = isinstance(space, ObservationsV1)
        kinds: Any = (IntradayEnvV1, DayAheadEnvV1) if self.v1 else (IntradayEnv, DayAheadEnv)
        if self.v1:
            short = min(stack.arguments["episode_days"], 2)
            quick |= {"episode_days": short, "scenario": stack.arguments["scenario"][0]}
        self.env = kinds[space.day_ahead](**stack.arguments | quick)
        self._reset, self._step = self.env.reset, self.env.step
        self.env.reset, self.env.step = self.reset, self.step
        self.env.np_random = np.random.default_rng(0)
        self.day = ""
        self.actions: list[Any] = []

    def reset(self, **_: Any) -> Any:
        observation, info = self._reset(options={} if self.v1 else {"day": self.day})
        self.observation, self.over = observation.copy(), False
        return observation, info

    def step(self, action: Any) -> Any:
        self.actions.append(copy.deepcopy(action))
        result = self._step(action)
        self.observation, self.over = result[0].copy(), result[2] or result[3]
        return result


def _fault(stack: WrapperStack, blueprint: StackBlueprint, depth: int) -> str | None:
    """What is wrong with the innermost `depth` layers, if anything."""
    tap = _Tap(stack)
    real = blueprint.build(tap.env)[depth]
    actions = copy.deepcopy(spaces_of(real)[1])
    actions.seed(0)
    for day in np.resize(tap.env.days, _DAYS).tolist():
        tap.day, stand_in = day, StandInEnv(stack.description, day)
        stand_in.np_random = np.random.default_rng(1)
        replay = WrappedEpisode(blueprint.build(stand_in)[: depth + 1])
        seen, over = reset(real), False
        while not over:
            if not data_equivalence(seen, replay.observe(tap.observation.copy()), exact=True):
                return f"gives observations that {_CAUSES}"
            tap.actions, action = [], actions.sample()
            seen, over = step(real, action)
            if len(tap.actions) != 1:
                return "repeats or skips actions"
            if over != tap.over:
                return "does not end the episode when the day ends"
            if not data_equivalence(tap.actions[0], replay.act(action), exact=True):
                return f"gives actions that {_CAUSES}"
    return None


def _try(stack: WrapperStack, blueprint: StackBlueprint, depth: int) -> str | None:
    try:
        return _fault(stack, blueprint, depth)
    except WrapperError as error:
        return error.reason
    except Exception as error:
        return f"fails on a copy, where only observations and actions pass ({type(error).__name__}: {error})"


def rehearse(stack: WrapperStack, blueprint: StackBlueprint) -> None:
    """Raise `WrapperError` for the innermost wrapper that is at fault."""
    for layer in stack.layers:
        if isinstance(layer, StickyAction) and layer.repeat_action_probability:  # a few days may not show it
            raise WrapperError([layer], "repeats actions at random")
    if getattr(stack.description.observation_space, "team", False):
        # The rehearsal plays one agent. These wrappers are known to treat each environment alone.
        if others := [one for one in stack.wrappers if not any(is_a(one, name) for name in _FOR_TEAMS)]:
            raise WrapperError(others[:1], f"is around a team, where only {' and '.join(_FOR_TEAMS)} can be")
        return
    depths = [depth for depth, layer in enumerate(stack.layers) if depth and not isinstance(layer, Repeater)]
    if not depths or not stack.arguments or not (reason := _try(stack, blueprint, depths[-1])):
        return
    for depth in depths[:-1]:
        if inner_reason := _try(stack, blueprint, depth):
            raise WrapperError([stack.layers[depth]], inner_reason)
    raise WrapperError([stack.layers[depths[-1]]], reason)
