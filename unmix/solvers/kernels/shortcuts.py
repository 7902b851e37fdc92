"""Halves the compile time with numba's private parts. `compilation` does without this module if any of it fails."""

from typing import Any

import numba
from numba.core import codegen, compiler


class _UnoptimisedLibrary(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _RoutineCompiler(compiler.Compiler):
    """Compiles a routine only to LLVM IR. numba would make its machine code again at each level of callers."""

    def compile_extra(self, function: Any) -> Any:
        context = self.state.targetctx
        self.state.flags.no_compile = True
        self.state.library = _UnoptimisedLibrary(context.codegen(), function.__qualname__)
        result = super().compile_extra(function)
        key = object().__sizeof__  # numba indexes code by its entry point, so any distinct built-in method serves
        context.insert_user_function(key, result.fndesc, [result.library])
        return result._replace(entry_point=key)


# Kernels allocate nothing, so they need no reference counts.
KERNEL_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True}
ROUTINE_OPTIONS = {"no_cpython_wrapper": True, "forceinline": True, "pipeline_class": _RoutineCompiler} | KERNEL_OPTIONS
# The kernels use explicit vectors. LLVM's unrolling and vectorising would only lengthen the compile by a third.
LLVM_SETTINGS = {"LOOP_VECTORIZE": False, "OPT": type(numba.config.OPT)(1)}
