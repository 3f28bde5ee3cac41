"""Compiling with Numba, into a cache that follows what the compiled code is made of.

Numba's own cache watches the date of a function's file. So any edit there compiles it again, and an edit to
a function or a constant that it takes from another file does not.
"""

import hashlib
import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from numba import njit
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher

from dcenv.model.linking import LinkingDispatcher

_INSTALLED = ("builtins", "math", "numba", "numpy")
_PATIENCE_S = 20.0
"""How long to wait for another process that is compiling the same kernel. It may have been suspended."""


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, cached on disk until the function, or anything that it calls or reads, changes.

    Where no folder can be written, as in a read-only container, each process compiles it.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = njit(**options)(function)
        if isinstance(dispatcher, Dispatcher):  # with NUMBA_DISABLE_JIT it is the function itself
            dispatcher.__class__ = _Kernel
            with suppress(RuntimeError):
                vars(dispatcher)["_cache"] = _CacheByContent(dispatcher)
        return dispatcher

    return decorate


def awaits_compiling(function: Any) -> bool:
    """True if it has a cache, and has never been compiled into it."""
    cache = vars(function).get("_cache")
    if not isinstance(cache, _CacheByContent) or function.signatures:
        return False
    return not any(Path(cache.cache_path).glob(f"{function.__name__}-*.nbi"))


class _Kernel(LinkingDispatcher):
    def compile(self, sig: Any) -> Any:
        with global_compiler_lock, getattr(vars(self)["_cache"], "claim", ExitStack()):
            return super().compile(sig)


class _CacheByContent(FunctionCache):
    """Of several processes that need a kernel at once, one compiles it, and the others wait to load it."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        super().__init__(dispatcher.py_func)
        self._dispatcher = dispatcher
        self.claim = ExitStack()
        """Holds the lock on a kernel that was not found, until its compilation ends."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        name = self._turn_to(sig)
        if (found := super().load_overload(sig, target_context)) is not None:
            return found
        from filelock import FileLock  # slow to import, and seldom needed

        # The system frees the lock of a process that dies. A wait that runs out is an `OSError` too.
        with suppress(OSError, NotImplementedError):
            self.claim.enter_context(FileLock(Path(self.cache_path, f"{name}.lock"), _PATIENCE_S))
        return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        self._turn_to(sig)
        with suppress(OSError):  # a full disk is no reason to lose the run
            super().save_overload(sig, data)

    def _turn_to(self, sig: Any) -> str:
        parts = [*_ingredients(self._dispatcher, set()), *_layouts(getattr(sig, "args", sig))]
        digest = hashlib.sha256("\n".join(parts).encode()).hexdigest()[:20]
        name = f"{self._py_func.__name__}-{digest}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, digest)
        return name


def _layouts(arguments: Any) -> Iterator[str]:
    """A signature names a tuple's class, and would stay the same if two of its fields changed places."""
    for kind in arguments:
        yield str(kind)
        yield from _ingredients(getattr(kind, "instance_class", None), set())
        yield from _layouts(getattr(kind, "types", ()))


def _ingredients(value: Any, seen: set[int]) -> Iterator[str]:
    """All that decides what a value compiles to, as text. Docstrings, comments and line numbers do not."""
    if isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {value.tobytes().hex()}"
    elif isinstance(value, tuple):
        yield f"{type(value).__name__} {getattr(value, '_fields', len(value))}"
        for one in value:
            yield from _ingredients(one, seen)
    elif isinstance(value, type):
        yield f"{value.__module__}.{value.__qualname__} {getattr(value, '_fields', '')}"
    elif not callable(value):
        yield re.sub(r" at 0x\w+", "", repr(value))
    elif id(value) not in seen:
        seen.add(id(value))
        yield from _function(value, seen)


def _function(value: Any, seen: set[int]) -> Iterator[str]:
    function = inspect.unwrap(getattr(value, "py_func", value))
    module = getattr(function, "__module__", None) or "numpy"
    yield f"{module}.{getattr(function, '__qualname__', function)}"
    if module.partition(".")[0] in _INSTALLED or not inspect.isfunction(function):
        return
    names: set[str] = set()
    yield from _code(function.__code__, function.__doc__, names)
    yield from _ingredients(
        (function.__defaults__, *inspect.getclosurevars(function).nonlocals.values()), seen
    )
    if isinstance(value, Dispatcher):
        yield repr(sorted(value.targetoptions.items()))
    else:  # Numba may compile it to anything else in its file
        yield hashlib.sha256(Path(inspect.getfile(function)).read_bytes()).hexdigest()
        names |= set(filter(str.isupper, function.__globals__))
    for name in sorted(names & set(function.__globals__)):
        found = function.__globals__[name]
        used = sorted(names & set(vars(found))) if isinstance(found, ModuleType) else None
        yield from _ingredients(found if used is None else tuple(vars(found)[one] for one in used), seen)


def _code(code: CodeType, docstring: str | None, names: set[str]) -> Iterator[str]:
    names.update(code.co_names)
    yield f"{code.co_code.hex()} {code.co_names} {code.co_varnames}"
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code(constant, None, names)
        elif docstring is None or constant != docstring:
            yield repr(constant)
