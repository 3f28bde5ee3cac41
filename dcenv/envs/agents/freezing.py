"""Copies an agent with all that it may remember, within a process and into another.

`deepcopy` shares a function, and so the closure and the globals in which it keeps its memory. A pickle
names an importable function, and parts two closures that share a variable. Here they are copied whole.
"""

import builtins
import copyreg
import io
import pickle
import random
import sys
from collections.abc import Iterator
from contextlib import suppress
from types import CellType, CodeType, FunctionType, GeneratorType, ModuleType
from typing import Any

import numpy as np

from dcenv.envs.agents.replay import is_a
from dcenv.envs.common.single import EnvAttributes
from dcenv.model.fleet import Fleet
from dcenv.model.scenario import Scenario

_PLAIN = (int, float, bool, str, bytes, bytearray, tuple, list, dict, set, frozenset, type(None))
_COPIED = (CellType, np.ndarray, pickle.PickleBuffer, EnvAttributes)
_SHARED = (type, ModuleType, CodeType, Scenario, Fleet)
_MODULE_NAMES = ("__name__", "__package__", "__file__")


def _is_users(names: dict[str, Any]) -> bool:
    """Whether a module with these globals is the user's own, and not installed."""
    package, file = str(names.get("__name__")).partition(".")[0], str(names.get("__file__"))
    installed = package in sys.stdlib_module_names or "site-packages" in file or "dist-packages" in file
    return not installed and package not in ("dcenv", "policies")


def _is_shared(value: Any) -> bool:
    """Whether it holds no memory, or cannot be copied."""
    if type(value) in _PLAIN or isinstance(value, _COPIED):
        return False
    if isinstance(value, FunctionType):
        return not value.__closure__ and not _is_users(value.__globals__)
    seeded = np.random.mtrand._rand, getattr(random, "_inst", None)  # by the evaluator, for each day
    if isinstance(value, _SHARED) or any(value is one for one in seeded):
        return True
    # A copy's `__del__` would close what the original holds open.
    if hasattr(type(value), "__del__") or type(value) in copyreg.dispatch_table:
        return True
    if any(is_a(value, name) for name in ("BaseAlgorithm", "BasePolicy", "VecEnv")):
        return True
    try:
        return isinstance(value.__reduce_ex__(pickle.HIGHEST_PROTOCOL), str)
    except Exception:
        return True


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)


def _new_cell() -> CellType:
    return CellType()


def _new_function(code: CodeType, home: Any, cells: tuple[CellType, ...]) -> FunctionType:
    names = vars(home) if isinstance(home, ModuleType) else home
    names.setdefault("__builtins__", vars(builtins))
    return FunctionType(code, names, None, None, cells)


def _fill_function(function: FunctionType, state: tuple[Any, ...]) -> None:
    names, contents, function.__defaults__, function.__kwdefaults__, function.__dict__, _ = state
    function.__globals__.update(names)
    for place, cell in enumerate(function.__closure__ or ()):
        if place in contents:
            cell.cell_contents = contents[place]


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.shared: list[Any] = []
        self._homes: dict[int, dict[str, Any]] = {}

    def persistent_id(self, value: Any) -> int | None:
        if not _is_shared(value):
            return None
        self.shared.append(value)
        return len(self.shared) - 1

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CellType):
            return _new_cell, ()  # its function fills it, as it may hold that function
        if not isinstance(value, FunctionType):
            return NotImplemented
        names, used = value.__globals__, dict.fromkeys(_names_in(value.__code__))
        home: Any = sys.modules.get(names.get("__name__", ""))
        if home is None or _is_users(names):
            home = self._homes.setdefault(
                id(names), {key: names[key] for key in _MODULE_NAMES if key in names}
            )
        own = {name: names[name] for name in used if name in names and isinstance(home, dict)}
        contents = {}
        for place, cell in enumerate(value.__closure__ or ()):
            with suppress(ValueError):  # it is empty
                contents[place] = cell.cell_contents
        parts = _submodules([*own.values(), *contents.values()], used)
        state = own, contents, value.__defaults__, value.__kwdefaults__, vars(value), parts
        return _new_function, (value.__code__, home, value.__closure__), state, None, None, _fill_function


def _submodules(values: list[Any], used: dict[str, None]) -> list[ModuleType]:
    """Those that code reaches as `package.part`, which another process must import too."""
    found = [one for one in values if isinstance(one, ModuleType)]
    for module in found:
        found += filter(None, (sys.modules.get(f"{module.__name__}.{name}") for name in used))
    return list(dict.fromkeys(found))


class _Unpickler(pickle.Unpickler):
    shared: list[Any]

    def persistent_load(self, place: Any) -> Any:
        return self.shared[place]


class Frozen:
    """A value as it stood at one moment. `content` has what was copied, and `shared` the rest."""

    def __init__(self, value: Any) -> None:
        pickler = _Pickler(file := io.BytesIO())
        pickler.dump(value)
        self.content, self.shared = file.getvalue(), pickler.shared

    def thaw(self) -> Any:
        unpickler = _Unpickler(io.BytesIO(self.content))
        unpickler.shared = self.shared
        return unpickler.load()

    def beyond(self) -> dict[str, bytes | None]:
        """By name, the state of the shared things that could be memory. None if it cannot be read."""
        states: dict[str, bytes | None] = {}
        for one in {id(one): one for one in self.shared}.values():
            if isinstance(one, GeneratorType):
                states[f"the generator {one.__name__}"] = None
            for kind in getattr(one, "__mro__", ()) if isinstance(one, type) else type(one).__mro__:
                if _is_users(getattr(sys.modules.get(kind.__module__), "__dict__", {})):
                    held = [kind] if isinstance(one, type) else [kind, one]
                    name = f"the class {kind.__name__} or its methods' globals"
                    states[name] = (states.get(name) or b"") + _attributes(*held)
            if isinstance(one, ModuleType) and _is_users(vars(one)):
                states[f"the module {one.__name__}"] = _attributes(one)
        return states


def _attributes(*owners: Any) -> bytes:
    entries = [entry for one in owners for entry in getattr(one, "__dict__", {}).items()]
    return Frozen([value for name, value in entries if not name.endswith("__") or name == "__call__"]).content
