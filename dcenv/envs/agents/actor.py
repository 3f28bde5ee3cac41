"""A model as a function from an observation to an action."""

import inspect
from typing import Any

import numpy as np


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
