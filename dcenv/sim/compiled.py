"""How the simulator's kernels are compiled, and two things that they can do beyond plain Numba."""

import operator
from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import lower_builtin, type_callable

from dcenv.model.compiling import compiled

# Without reference counting a kernel cannot allocate, and a view of an array costs nothing.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "nogil": True, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing, to be inlined into compiled callers."""
    return compiled(forceinline=True, **_OPTIONS)(function)


def outlined_kernel(function: Callable[..., Any]) -> Any:
    """As `kernel`, but called and not inlined, where it would only crowd the usual path."""
    return compiled(**_OPTIONS)(function)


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


def row_of(arrays: Any, index: int) -> Any:
    """A named tuple of arrays, with each at one index of its first axis. It need not name the fields."""
    return type(arrays)(*(array[index] for array in arrays))


@type_callable(row_of)
def _type_row_of(context: Any) -> Any:
    return lambda arrays, index: types.BaseTuple.from_types(
        [array.copy(ndim=array.ndim - 1) for array in arrays], arrays.instance_class
    )


@lower_builtin(row_of, types.BaseNamedTuple, types.Integer)
def _compile_row_of(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (arrays, index), rows = signature.args, []
    for position, (array, row) in enumerate(zip(arrays, signature.return_type, strict=True)):
        take = context.get_function(operator.getitem, row(array, index))
        rows.append(take(builder, [builder.extract_value(arguments[0], position), arguments[1]]))
    return context.make_tuple(builder, signature.return_type, rows)
