"""Copied wrappers through an episode, for a caller that has each observation only after the action."""

import copy
import sys
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import VectorEnv

from dcenv.envs.agents.wrappers.copying import StackBlueprint, copy_onto
from dcenv.envs.agents.wrappers.stand_ins import ActionArrived, Repeater, first, repeated
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError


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
    """For each step in turn, call `observe` and then `act`. `layers` begins with a `StandInEnv`."""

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
