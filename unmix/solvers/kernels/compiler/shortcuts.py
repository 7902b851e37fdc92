"""Halves the compile time with numba's private parts. If any of them fails, kernels are left to `plain`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numba
from numba.core import codegen, compiler
from numba.core.compiler_lock import global_compiler_lock


class _UnoptimisedLibrary(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _IrCompiler(compiler.Compiler):
    """Compiles a function only to LLVM IR. numba would make its machine code again at each level of callers."""

    def compile_extra(self, function: Any) -> Any:
        context = self.state.targetctx
        self.state.flags.no_compile = True
        self.state.library = _UnoptimisedLibrary(context.codegen(), function.__qualname__)
        result = super().compile_extra(function)
        result.library.finalize()
        key = object().__sizeof__  # numba indexes code by its entry point, so any distinct built-in method serves
        context.insert_user_function(key, result.fndesc, [result.library])
        return result._replace(entry_point=key)


# Kernels allocate nothing, so they need no reference counts.
KERNEL_OPTIONS = {"pipeline_class": _IrCompiler, "_nrt": False, "no_cfunc_wrapper": True, "no_cpython_wrapper": True}
ROUTINE_OPTIONS = KERNEL_OPTIONS | {"forceinline": True}


@contextmanager
def light_optimisation() -> Iterator[None]:
    """Lower the level at which numba optimises each function as it is made. More would only lengthen the compile."""
    settings = {"LOOP_VECTORIZE": False, "OPT": type(numba.config.OPT)(1)}
    with global_compiler_lock:  # so that other users of numba keep their own settings
        usual = {name: getattr(numba.config, name) for name in settings}
        vars(numba.config).update(settings)
        try:
            yield
        finally:
            vars(numba.config).update(usual)
