"""A vector's `info` in a form that TorchRL can read.

Under same-step autoreset, TorchRL maps over each `info` as a PyTorch tree and makes a tensor of every
entry, which fails on text and on nested dicts. So where it is loaded, an `info` is a dict whose tree has
only its numbers, under flat names such as `terms_energy_cost`.
"""

import sys
from functools import cache
from typing import Any

from gymnasium.vector import AutoresetMode


class _Info(dict[str, Any]):
    pass


def _numbers(info: dict[str, Any]) -> dict[str, Any]:
    found = {}
    for name, value in info.items():
        if name == "final_info":
            found[name] = _numbers(value)
        elif isinstance(value, dict):
            found |= {f"{name}_{key}": one for key, one in _numbers(value).items()}
        elif name == "final_obs" or (value.dtype != object and not name.startswith("_")):
            found[name] = value
    return found


@cache
def _register() -> None:
    trees = sys.modules["torch.utils._pytree"]  # TorchRL has loaded it
    trees.register_pytree_node(
        _Info, lambda info: ([_numbers(info)], None), lambda parts, _: next(iter(parts))
    )


def readable(info: dict[str, Any], mode: AutoresetMode) -> dict[str, Any]:
    if mode is not AutoresetMode.SAME_STEP or "torchrl" not in sys.modules:
        return info
    _register()
    return _Info(info)
