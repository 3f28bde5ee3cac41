"""How an agent was trained, as far as the agent and the environment given with it can tell."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from dcenv.envs.agents.replay import WrapperError, is_a, spaces_of
from dcenv.envs.agents.wrappers import WrapperStack, read, rehearse
from dcenv.envs.common.spaces import LIMIT, Actions, Observations
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError

log = logging.getLogger("dcenv")

_GIVE_ENV = "Give as_policy(model, env) an environment that is wrapped as in training."
_GIVE_STATISTICS = "To give it a VecNormalize, write as_policy(model, VecNormalize.load(path, venv))."


@dataclass(frozen=True, eq=False)
class TrainingSetup:
    space: Observations | None
    """The bare environment's, which has the scaling."""
    stack: WrapperStack | None
    """What stands between that environment and the agent."""
    days: dict[str, set[str]]
    """By scenario, the days that the agent or its scaling learned from."""


def training_setup(agent: Any, env: Any) -> TrainingSetup:
    given = None if env is None else read(env)
    own, kept = _own_stack(agent, replaced=given is not None), _kept_space(agent)
    stack = own if given is None or (own is not None and _lacks_wrappers(given, own)) else given
    # `load` and `set_env` forget the last observation, so a model that has one learned where it now is.
    learned_in = own if getattr(agent, "_last_obs", None) is not None else None
    learned = getattr(agent, "num_timesteps", 1) > 0
    spaces = [_space(given), _space(learned_in), kept, _space(own)]
    space = next((one for one in spaces if one is not None), None)

    days: dict[str, set[str]] = {}
    for one, drew in zip(spaces, (False, True, learned, False), strict=True):
        for scaling, pool in one.origins() if one is not None else ():
            if one is space or (drew and pool):
                days.setdefault(scaling.scenario, set()).update(scaling.dates.astype(str), pool * drew)
    if learned_in is not None:
        days.setdefault(learned_in.description.observation_space.scaling.scenario, set()).update(
            learned_in.days
        )

    if hasattr(agent, "observation_space") and hasattr(agent, "action_space"):
        _check_spaces(agent, stack, kept)
    if is_a(agent, "BaseAlgorithm") and learned:
        _check_statistics(agent, stack, learned_in is not None)
        if learned_in is None and kept is None and space is not None:
            log.warning(
                "The model does not record which days it trained on, as wrappers replaced both its spaces. "
                "It is taken to have trained on its environment's training days, which end on %s.",
                max(space.scaling.dates, default="no day"),
            )
    return TrainingSetup(space, stack, days)


def _space(stack: WrapperStack | None) -> Observations | None:
    return None if stack is None else stack.description.observation_space


def _own_stack(agent: Any, replaced: bool) -> WrapperStack | None:
    """The environment that a model holds. If another was given, this one need not be readable."""
    env = agent.get_env() if hasattr(agent, "get_env") else None
    try:
        return None if env is None else read(env)
    except InputError:
        if replaced:
            return None
        raise


def _kept_space(agent: Any) -> Observations | None:
    """A model saves its spaces, and either remembers its environment unless a wrapper replaced it."""
    observations, actions = (getattr(agent, name, None) for name in ("observation_space", "action_space"))
    spaces = observations, getattr(actions, "observations", None)
    return next((space for space in spaces if isinstance(space, Observations)), None)


def _lacks_wrappers(given: WrapperStack, own: WrapperStack) -> bool:
    """Whether `given` is the model's own environment without its outer wrappers, which can be applied."""
    kinds, all_kinds = ([type(layer) for layer in stack.wrappers] for stack in (given, own))
    if len(kinds) >= len(all_kinds) or kinds != all_kinds[: len(kinds)]:
        return False
    try:
        rehearse(own, own.blueprint())
    except WrapperError as error:
        log.warning(
            "The model is scored with env's wrappers, and not its own: one of those %s.", error.reason
        )
        return False
    return True


def _check_spaces(model: Any, stack: WrapperStack | None, kept: Observations | None) -> None:
    """Notice a wrapper that is missing. Only Stable-Baselines3 is known to copy its spaces as they are."""
    saved = model.observation_space, model.action_space
    if stack is not None:
        expected = spaces_of(stack.layers[-1])
    else:
        sizes = [(one.shape or (1,))[-1:] for one in saved]
        sizes[0] = sizes[0] if kept is None else kept.shape
        expected = Box(-LIMIT, LIMIT, sizes[0], np.float32), Box(-1.0, 1.0, sizes[1], np.float32)
    for what, mine, other in zip(("observation", "action"), saved, expected, strict=True):
        if mine != other:
            whose = "a bare environment's" if stack is None else f"its environment's, {other}"
            problem = f"The model's {what} space {mine} is not {whose}. {_GIVE_ENV}"
            if is_a(model, "BaseAlgorithm") or is_a(model, "BasePolicy"):
                raise InputError(problem)
            log.warning("%s", problem)
            return
    replaced = not isinstance(saved[0], Observations) or not isinstance(saved[1], Actions)
    if stack is None and replaced and (kept is None or kept.days):
        log.warning("The model's spaces are not dcenv's own, so it may lack a wrapper. %s", _GIVE_ENV)


def _could_be_bare(observations: Array, space: Observations) -> bool:
    """Whether observations obey what holds of every one that the bare environment gives."""

    def entries(prefix: str) -> Array:
        return observations[:, [name.startswith(prefix) for name in space.names]]

    on_clock = np.allclose(entries("time_sin") ** 2 + entries("time_cos") ** 2, 1, atol=1e-4)
    return bool(on_clock and np.isin(entries("weekend"), (0, 1)).all() and (entries("share:") > -1e-4).all())


def _check_statistics(model: Any, stack: WrapperStack | None, live: bool) -> None:
    """Notice a model that was trained on normalized observations, and would get others."""
    wrappers = [] if stack is None else stack.wrappers
    for layer in wrappers:
        if getattr(vars(layer).get("obs_rms"), "count", 1) < 1:
            name = type(layer).__name__
            log.warning(
                "The model is trained, but its %s has seen no observation. Load its statistics.", name
            )
    if any(is_a(layer, "VecNormalize") for layer in wrappers):
        return
    if getattr(model.get_vec_normalize_env(), "norm_obs", False):
        raise InputError(f"The model holds a VecNormalize, and env has none. {_GIVE_ENV}")
    if live:
        return
    last, space = model._last_obs, model.observation_space
    if last is not None and isinstance(space, Observations):
        if _could_be_bare(last, space):
            return
        if not wrappers:
            raise InputError(
                "The model was trained on observations that a wrapper changed, and has no wrapper now. "
                f"{_GIVE_ENV} {_GIVE_STATISTICS}"
            )
    # An on-policy model keeps this only under VecNormalize, and an off-policy one always.
    if model._last_original_obs is not None:
        log.warning(
            "The model may have been trained under VecNormalize with norm_obs, and has none now. %s",
            _GIVE_STATISTICS,
        )
