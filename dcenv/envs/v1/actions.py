"""The entries of an action, flat or in named groups."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict

from dcenv.envs.common.spaces import Actions, checked_action, for_each_slot
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError, suggest
from dcenv.model.fleet import Fleet

# In the order of a flat action. Each group has an entry for every service, class or site.
BY_SERVICE = ("headroom_inference", "compact")
BY_CLASS = ("headroom_training", "release", "thrift")
BY_SITE = ("headroom_power", "peak", "battery", "route_inference", "route_training", "commit")
_FORMS = ("flat", "dict")


class ActionLayout:
    """A slot's action, or with `whole_day` one for each slot in turn."""

    def __init__(self, fleet: Fleet, whole_day: bool = False) -> None:
        kinds = ((BY_SERVICE, fleet.services), (BY_CLASS, fleet.classes), (BY_SITE, fleet.sites))
        groups = {group: members for groups, members in kinds for group in groups if members}
        names = [f"{group}:{member}" for group, members in groups.items() for member in members]
        leading = (fleet.slots,) if whole_day else ()
        self._shapes = {group: (*leading, len(members)) for group, members in groups.items()}
        self.names = for_each_slot(fleet, names) if whole_day else tuple(names)

    def space(self, form: str, observations: Box) -> Actions | Dict:
        if form not in _FORMS:
            raise InputError(f"action_form is {form!r}; it must be 'flat' or 'dict'.")
        if form == "flat":
            return Actions(self.names, observations)
        return Dict([(group, Box(-1.0, 1.0, shape, np.float32)) for group, shape in self._shapes.items()])

    def flat(self, action: Any, count: int | None = None) -> Array:
        """An action in either form, or `count` of them, checked and clipped. A group left out is zero."""
        if isinstance(action, Mapping):
            leading = () if count is None else (count,)
            for group in action:
                if group not in self._shapes:
                    raise InputError(f"The action has no group {group!r}. {suggest(group, self._shapes)}")
            parts = [self._group(action, group, (*leading, *shape)) for group, shape in self._shapes.items()]
            action = np.concatenate(parts, axis=-1).reshape(*leading, -1)
        return checked_action(action, self.names, count)

    @staticmethod
    def _group(action: Mapping[str, Any], group: str, shape: tuple[int, ...]) -> Array:
        try:
            return np.broadcast_to(np.asarray(action.get(group, 0.0), float), shape)
        except (TypeError, ValueError):
            raise InputError(f"The action's {group} must be a number, or numbers of shape {shape}.") from None

    def grouped(self, actions: Array) -> dict[str, Array]:
        """Flat actions, by step, in the other form."""
        shapes = list(self._shapes.values())
        by_slot = actions.reshape(len(actions), *shapes[0][:-1], -1)
        parts = np.split(by_slot, np.cumsum([shape[-1] for shape in shapes])[:-1], axis=-1)
        return dict(zip(self._shapes, parts, strict=True))
