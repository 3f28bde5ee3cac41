"""The Gymnasium environments. Importing this only registers them; each loads when it is first made."""

import sys
import warnings
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

import gymnasium

# Gymnasium calls any id with a later version out of date, and v0 is kept for good.
warnings.filterwarnings("ignore", r".*environment dcenv/\w+-v0 is out of date", DeprecationWarning)

gymnasium.register(
    "dcenv/DayAhead-v0",
    entry_point="dcenv.envs.v0.day_ahead:DayAheadEnv",
    vector_entry_point="dcenv.envs.v0.day_ahead:make_vector",
)
gymnasium.register(
    "dcenv/Intraday-v0",
    entry_point="dcenv.envs.v0.intraday:IntradayEnv",
    vector_entry_point="dcenv.envs.v0.intraday:IntradayVectorEnv",
)
gymnasium.register(
    "dcenv/DayAhead-v1",
    entry_point="dcenv.envs.v1.day_ahead:DayAheadEnvV1",
    vector_entry_point="dcenv.envs.v1.day_ahead:make_vector",
)
gymnasium.register(
    "dcenv/Intraday-v1",
    entry_point="dcenv.envs.v1.intraday:IntradayEnvV1",
    vector_entry_point="dcenv.envs.v1.vector:make_vector",
)

# Earlier releases' models name the modules of their spaces, and their datasets those of the entry points.
_MOVED = {
    "observations": ("common.spaces", "Observations", "Scaling"),
    "actions": ("common.spaces", "Actions"),
    "day_ahead": ("v0.day_ahead", "DayAheadEnv", "make_vector"),
    "intraday": ("v0.intraday", "IntradayEnv"),
    "vector": ("v0.intraday", "IntradayVectorEnv"),
}


def _moved(module: str, name: str) -> Any:
    home, *names = _MOVED[module]
    if name not in names:
        raise AttributeError(f"module '{__name__}.{module}' has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{home}"), name)


for _old in _MOVED:
    globals()[_old] = sys.modules[f"{__name__}.{_old}"] = _module = ModuleType(f"{__name__}.{_old}")
    vars(_module)["__getattr__"] = partial(_moved, _old)
