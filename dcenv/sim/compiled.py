"""How the simulator's kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

from numba import types
from numba.extending import lower_builtin, type_callable

from dcenv.model.compiling import compiled

# A kernel lives in one of these layers, and can call or read only what they hold.
_LAYERS = ("model", "sim", "envs")


def sources_digest(package: Path) -> str:
    paths = sorted(path for layer in _LAYERS for path in (package / layer).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:8]


_VERSION = sources_digest(Path(__file__).parents[1])


def _compile(source: Any, **options: Any) -> Any:
    assert source.__module__.split(".")[1] in _LAYERS, "the cache would not follow edits to this kernel"
    function = FunctionType(source.__code__, source.__globals__, source.__name__)
    # Numba's cache watches only a kernel's own file, so a caller would keep an old copy of the physics after
    # an edit elsewhere. The cache goes by this name.
    function.__qualname__ += f"_{_VERSION}"
    # Without reference counting a kernel cannot allocate, and a view of an array costs nothing.
    options |= {"error_model": "numpy", "_nrt": False, "nogil": True, "no_cfunc_wrapper": True}
    return compiled(**options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing, to be inlined into compiled callers."""
    return _compile(function, forceinline=True)


def rare_kernel(function: Callable[..., Any]) -> Any:
    """As `kernel`, but kept out of line, where it would only crowd the usual path."""
    return _compile(function)


def each(items: Any) -> range:
    """`range(len(items))`, compiled for loops that take only a few turns, as those over sites do."""
    return range(len(items))


# Unsigned positions spare every index a test for counting from the end.
_POSITIONS = types.RangeType(types.uint64)


@type_callable(each)
def _type_each(context: Any) -> Any:
    return lambda items: _POSITIONS


@lower_builtin(each, types.Array)
def _compile_each(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    # This keeps LLVM from unrolling and vectorizing the kernel, which costs a short loop more than it saves.
    builder.function.attributes.add("optsize")
    count = context.get_function(len, types.intp(*signature.args))(builder, arguments)
    return context.get_function(range, _POSITIONS(types.uint64))(builder, [count])
