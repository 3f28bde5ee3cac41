"""Has Numba make machine code only for the functions that Python calls.

Left alone, it gives every function a wrapper for Python, optimizes both, and makes machine code of them.
It then does all that again for the copy in each caller, and in each caller's caller.
"""

import gc
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary, RuntimeLinker
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher


class LinkingDispatcher(CPUDispatcher):
    """A compiled function. Compiled callers get a copy without the wrapper."""

    @cached_property
    def _for_callers(self) -> Any:
        return CPUDispatcher(self.py_func, self.locals, self.targetoptions, _CompilerForCallers)

    @property
    def _numba_type_(self) -> Any:
        # Numba knows a recursive call by its being to the function that it is compiling.
        return super()._numba_type_ if self.is_compiling else self._for_callers._numba_type_

    def compile(self, sig: Any) -> Any:
        with global_compiler_lock, _deferring(self.targetctx):
            return super().compile(sig)


class _CompilerForCallers(Compiler):
    """The option `no_cpython_wrapper` would change the name by which a recursive call finds a function."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.targetctx.create_cpython_wrapper = lambda *_, **__: None  # on this function's own copy


@contextmanager
def _deferring(context: Any) -> Iterator[None]:
    """Numba's lock is held meanwhile, so no other thread's functions are touched."""
    with ExitStack() as afterwards:
        if gc.isenabled():  # it would search every loaded module, again and again, among the compiler's nodes
            gc.disable()
            afterwards.callback(gc.enable)
        context.refresh()  # this builds Numba's runtime, which other code finds by name
        codegen = context.codegen()
        afterwards.callback(setattr, codegen, "create_library", codegen.create_library)
        codegen.create_library = lambda name: _DeferredLibrary(codegen, name)
        yield


class _DeferredLibrary(JITCodeLibrary):
    """A function's code, which can be linked into callers. It is optimized once its address is asked for."""

    _deferred = True

    def _optimize_functions(self, ll_module: Any) -> None:
        """Only tidy up. Most of what Numba writes is dead, and each caller would have to copy that."""
        ll_module.data_layout = self._codegen._data_layout
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_aggressive_dce_pass()
        passes.run(ll_module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        if self._disable_inspection:  # it is from the cache, with its machine code
            self._deferred = False
            super()._finalize_final_module()
        # Functions that call each other in a ring find each other by address.
        elif any(one.name.startswith(RuntimeLinker.PREFIX) for one in self._final_module.global_variables):
            self._emit()

    def _emit(self) -> None:
        self._ensure_finalized()
        if self._deferred:
            self._deferred = False
            super()._optimize_final_module()
            super()._finalize_final_module()

    def get_pointer_to_function(self, name: str) -> int:
        if any(one.name == name for one in self.get_defined_functions()) or not self._deferred:
            self._emit()
            return super().get_pointer_to_function(name)
        self._emit_environments()
        return 0

    def get_defined_functions(self) -> Any:
        self._ensure_finalized()
        return super().get_defined_functions()

    def _emit_environments(self) -> None:
        """Numba goes on to store the function's environment in a variable, which callers then share."""
        engine, module = self._codegen._engine, self._codegen._create_empty_module(self.name)
        variables = [
            str(one)
            for one in self._final_module.global_variables
            if one.name.startswith("_ZN08NumbaEnv") and not engine.is_symbol_defined(one.name)
        ]
        engine.add_module(binding.parse_assembly("\n".join([str(module), *variables])))
        engine.finalize_object()

    def serialize_using_object_code(self) -> Any:
        self._emit()
        return super().serialize_using_object_code()
