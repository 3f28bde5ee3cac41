"""The entries of an action, flat or in named groups."""

from collections.abc import Mapping
from itertools import compress, product
from math import prod
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict

from dcenv.envs.common.spaces import Actions, checked_action, for_each_slot
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError, suggest
from dcenv.model.fleet import Fleet

_BY_SITE = ("headroom_power", "peak", "battery", "route_inference", "route_training", "commit")
_FORMS = ("flat", "dict")


def classes_where(fleet: Fleet, chosen: Array) -> tuple[str, ...]:
    return tuple(compress(fleet.classes, chosen.tolist()))


def _groups(fleet: Fleet) -> dict[str, tuple[tuple[str, ...], ...]]:
    """In the order of a flat action, each group that has entries, with the names along its axes."""
    groups = {
        **dict.fromkeys(("headroom_inference", "compact"), (fleet.services,)),
        **dict.fromkeys(("headroom_training", "release"), (classes_where(fleet, ~fleet.whole),)),
        "thrift": (fleet.classes,),
        **dict.fromkeys(_BY_SITE, (fleet.sites,)),
        "quota": (classes_where(fleet, fleet.whole), fleet.sites),
        "power_cap": (classes_where(fleet, fleet.least_power_cap < 1), fleet.sites),
    }
    return {group: axes for group, axes in groups.items() if all(axes)}


def entry_keys(fleet: Fleet) -> list[tuple[str, ...]]:
    """For each entry of a slot's action, its group and whose it is."""
    return [(group, *members) for group, axes in _groups(fleet).items() for members in product(*axes)]


def site_kinds(fleet: Fleet) -> list[str]:
    """The entries that each site has one of, without its name. They end an action."""
    by_class = [(group, axes[0]) for group, axes in _groups(fleet).items() if len(axes) > 1]
    return [*_BY_SITE, *(f"{group}:{work}" for group, classes in by_class for work in classes)]


class ActionLayout:
    """A slot's action, or with `whole_day` one for each slot in turn."""

    def __init__(self, fleet: Fleet, whole_day: bool = False) -> None:
        names = [":".join(key) for key in entry_keys(fleet)]
        self._slots = (fleet.slots,) if whole_day else ()
        self._shapes = {group: (*self._slots, *map(len, axes)) for group, axes in _groups(fleet).items()}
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
            rows = [part.reshape(*leading, *self._slots, -1) for part in parts]
            action = np.concatenate(rows, axis=-1).reshape(*leading, -1)
        return checked_action(action, self.names, count)

    @staticmethod
    def _group(action: Mapping[str, Any], group: str, shape: tuple[int, ...]) -> Array:
        try:
            return np.broadcast_to(np.asarray(action.get(group, 0.0), float), shape)
        except (TypeError, ValueError):
            raise InputError(f"The action's {group} must be a number, or numbers of shape {shape}.") from None

    def grouped(self, actions: Array) -> dict[str, Array]:
        """Flat actions, by step, in the other form."""
        sizes = [prod(shape[len(self._slots) :]) for shape in self._shapes.values()]
        parts = np.split(actions.reshape(len(actions), *self._slots, -1), np.cumsum(sizes)[:-1], axis=-1)
        shaped = zip(self._shapes.items(), parts, strict=True)
        return {group: part.reshape(len(actions), *shape) for (group, shape), part in shaped}
