"""Compiles a kernel to an object file that needs only CPython and the C library."""

from collections.abc import Callable
from typing import Any

from llvmlite import binding

from unmix.solvers.kernels import processor
from unmix.solvers.kernels.arguments import Kind
from unmix.solvers.kernels.compiler import shortcuts
from unmix.solvers.kernels.compiler.entry_point import WORDS, EntryPoint
from unmix.solvers.kernels.compiler.translation import Translator
from unmix.solvers.kernels.compiler.unpacking import unpacking_ir
from unmix.solvers.kernels.machine_code import ObjectCode

_translator = Translator(**shortcuts.ROUTINE_OPTIONS)
# numba wraps these functions of the C library, for the sake of old platforms.
_C_NAMES = {f"numba_{name}": name for name in ("frexp", "frexpf", "ldexp", "ldexpf")}


def compile_object(function: Callable[..., Any], kind: Kind) -> ObjectCode:
    entry = EntryPoint(_translator.dispatcher(function, **shortcuts.KERNEL_OPTIONS), kind)
    run = _translator.dispatcher(entry.run, **shortcuts.KERNEL_OPTIONS)
    with shortcuts.light_optimisation():
        run.compile((WORDS,))
    module = binding.parse_assembly(run.inspect_llvm((WORDS,)))
    module.get_function(entry.symbol).name = "run"
    for each in module.functions:
        if each.name in _C_NAMES:
            each.name = _C_NAMES[each.name]
    unpacking = binding.parse_assembly(unpacking_ir(kind))
    unpacking.triple, unpacking.data_layout = module.triple, module.data_layout
    module.link_in(unpacking)
    module.verify()
    machine = binding.Target.from_triple(module.triple).create_target_machine(
        cpu=processor.NAME, features=processor.FEATURES, opt=3, jit=True
    )
    _optimise(module, machine)
    return ObjectCode(entry.result_format, machine.emit_object(module))


def _optimise(module: Any, machine: Any) -> None:
    """Optimise once. The kernels use explicit vectors, and most of their loops are too short to unroll."""
    tuning = binding.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
    passes = binding.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
