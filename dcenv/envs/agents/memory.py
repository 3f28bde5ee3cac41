"""What an agent and its wrappers hold during an episode."""

import copy
import inspect
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import numpy as np

from dcenv.envs.agents.freezing import Frozen
from dcenv.envs.agents.replay import WrappedEpisode
from dcenv.model.arrays import Array

log = logging.getLogger("dcenv")

_UNSURE = "Its score may then differ from the one in its environment."


class ModelActor:
    """A model with `predict`, as Stable-Baselines3 has it, as a function that gives its likeliest action."""

    def __init__(self, model: Any) -> None:
        # The algorithm also holds its environments and buffers, which are large and may not pickle.
        self._network = model.policy if hasattr(getattr(model, "policy", None), "predict") else model
        parameters = inspect.signature(self._network.predict).parameters
        takes_any = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
        self._keywords: dict[str, Any] = {}
        if takes_any or "deterministic" in parameters:
            self._keywords["deterministic"] = True
        if "state" in parameters:
            self._keywords["state"] = None
        if "episode_start" in parameters:
            self._keywords["episode_start"] = np.ones(1, bool)

    def __call__(self, observation: Any) -> Any:
        answer = self._network.predict(observation, **self._keywords)
        action, state = answer if isinstance(answer, tuple) else (answer, None)
        if state is not None:
            self._keywords["state"] = state
        if "episode_start" in self._keywords:
            self._keywords["episode_start"] = np.zeros(1, bool)
        return action

    def __copy__(self) -> "ModelActor":
        """The same network with a state of its own."""
        twin = object.__new__(ModelActor)
        twin._network, twin._keywords = self._network, dict(self._keywords)
        return twin


@dataclass(eq=False)
class Memory:
    """An episode so far. Each dict is by site for a team, and has the one key `""` otherwise."""

    actors: dict[str, Any]
    wrapped: dict[str, WrappedEpisode] = field(default_factory=dict)
    days: list[date] = field(default_factory=list)
    """Those that have been planned."""
    commitments: dict[date, Array] = field(default_factory=dict)
    """The actions that committed to later days."""
    said: set[str] = field(default_factory=set)
    """The warnings so far. Copies share them, so that a process gives each once."""
    shared: dict[str, bytes | None] = field(default_factory=dict)
    """For `watched`."""

    def act(self, observation: Array, who: str = "") -> Any:
        actor, wrapped = self.actors[who], self.wrapped.get(who)
        return actor(observation) if wrapped is None else wrapped.act(actor(wrapped.observe(observation)))

    def warn(self, text: str) -> None:
        if text not in self.said:
            self.said.add(text)
            log.warning("%s %s", text, _UNSURE)

    def _copied_actors(self) -> tuple[Frozen | None, dict[str, Any]]:
        try:
            return (frozen := Frozen(self.actors)), frozen.thaw()
        except Exception as error:
            self.warn(f"The agent cannot be copied ({error}), so all episodes share any memory that it has.")
            return None, dict(self.actors)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Memory":
        days, commitments, wrapped = copy.deepcopy((self.days, self.commitments, self.wrapped))
        actors = self._copied_actors()[1]
        return replace(self, actors=actors, wrapped=wrapped, days=days, commitments=commitments)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"actors": self._copied_actors()[0] or self.actors}

    def __setstate__(self, state: dict[str, Any]) -> None:
        actors = state["actors"]
        vars(self).update(state, actors=actors.thaw() if isinstance(actors, Frozen) else actors)

    def _beyond(self) -> dict[str, bytes | None]:
        try:
            return Frozen(self.actors).beyond()
        except Exception:
            return {}

    @contextmanager
    def watched(self, first: bool = True, last: bool = True) -> Iterator[None]:
        """Warn if, from the `first` of some steps to the `last`, the agent changes what its copies share."""
        if first:
            self.shared = self._beyond()
        yield
        for name, state in self._beyond().items() if last else ():
            if state is None or state != self.shared.get(name, state):
                self.warn(
                    f"The agent keeps state in {name}, which all episodes in a process share. "
                    "Keep memory in a closure or in an object's own attributes."
                )

    def remembers(self, observation: Array) -> bool:
        """Whether a step leaves a trace in a copy of the agent, or in what its wrappers show it."""
        try:
            trial = copy.deepcopy(self)
            before, shown = Frozen(trial.actors).content, []
            for seen in (observation, 0 * observation, observation):
                for who, actor in trial.actors.items():
                    wrapped = trial.wrapped.get(who)
                    shown.append(seen.copy() if wrapped is None else wrapped.observe(seen.copy()))
                    action = actor(copy.deepcopy(shown[-1]))
                    shown[-1] = shown[-1], None if wrapped is None else wrapped.act(action)
            np.testing.assert_equal(shown[0], shown[-len(trial.actors)])
            return Frozen(trial.actors).content != before
        except Exception:
            return True
