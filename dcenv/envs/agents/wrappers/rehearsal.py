"""Refuses wrappers that would not do in `compare` what they do in their environment.

What a wrapper does cannot be read from its class. So copies of the wrappers play a few days of random actions
on a real environment, and other copies must give the same observations and actions on a stand-in.
"""

import copy
from typing import Any

import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.wrappers import StickyAction

from dcenv.envs.agents.wrappers.copying import StackBlueprint, is_a
from dcenv.envs.agents.wrappers.reading import WrapperStack
from dcenv.envs.agents.wrappers.replay import WrappedEpisode, WrapperError, reset, spaces_of, step
from dcenv.envs.agents.wrappers.stand_ins import Repeater, StandInEnv
from dcenv.envs.day_ahead import DayAheadEnv
from dcenv.envs.intraday import IntradayEnv
from dcenv.envs.v1.day_ahead import DayAheadEnvV1
from dcenv.envs.v1.intraday import IntradayEnvV1
from dcenv.envs.v1.observing import ObservationsV1

_DAYS = 3  # more than one, to show what a wrapper carries over
_FOR_TEAMS = ("VecNormalize", "VecFrameStack")
_CAUSES = "depend on chance, on rewards or info, on earlier episodes, or on the environment's inner state"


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
