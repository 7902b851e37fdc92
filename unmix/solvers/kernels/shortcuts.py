"""Halves the compile time with numba's private parts. `compilation` does without this module if any of it fails."""

from typing import Any

import numba
from llvmlite import binding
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


class _KernelLibrary(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Optimise once. The kernels use explicit vectors, and most of their loops are too short to unroll."""
        tuning = binding.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
        passes = binding.create_pass_builder(self._codegen._tm, tuning)
        passes.getModulePassManager().run(self._final_module, passes)


class _KernelCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


# Kernels allocate nothing, so they need no reference counts.
_SHARED_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True}
KERNEL_OPTIONS = {"pipeline_class": _KernelCompiler} | _SHARED_OPTIONS
ROUTINE_OPTIONS = {
    "no_cpython_wrapper": True,
    "forceinline": True,
    "pipeline_class": _RoutineCompiler,
} | _SHARED_OPTIONS
# numba also optimises each function as it is made. Its higher levels would only lengthen the compile.
LLVM_SETTINGS = {"LOOP_VECTORIZE": False, "OPT": type(numba.config.OPT)(1)}
