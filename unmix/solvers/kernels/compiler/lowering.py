"""Gives numba a vector type with arithmetic, and gives intrinsics the means to emit LLVM instructions."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

intp = types.intp


class VectorType(types.Type):
    def __init__(self, element: types.Float, float64_lanes: int) -> None:
        self.element, self.lanes = element, float64_lanes * 64 // element.bitwidth
        self.llvm = ir.VectorType(ir.DoubleType() if element.bitwidth == 64 else ir.FloatType(), self.lanes)
        super().__init__(f"Vector({element}, {self.lanes})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        super().__init__(manager, vector, vector.llvm)


def lowered(result: Any, operands: tuple[Any, ...], emit: Callable[..., Any]) -> tuple[Any, Any]:
    """Return an intrinsic's signature, with `emit(builder, *values)` as its code generator."""
    return result(*operands), lambda context, builder, signature, values: emit(builder, *values)


def llvm_function(builder: Any, name: str, vector: VectorType, *values: Any) -> Any:
    kind = ir.FunctionType(vector.llvm, [value.type for value in values])
    full_name = f"llvm.{name}.v{vector.lanes}f{vector.element.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), values)


def shuffle(builder: Any, value: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))


def fold(builder: Any, value: Any, combine: Callable[..., Any]) -> Any:
    lanes = value.type.count
    for half in (lanes >> level for level in range(1, lanes.bit_length())):
        value = combine(builder, value, shuffle(builder, value, [lane ^ half for lane in range(lanes)]))
    return builder.extract_element(value, cgutils.int32_t(0))


def lesser(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", first, second), first, second)


def compared(vector: VectorType, compare: Callable[..., Any], relation: str) -> tuple[Any, Any]:
    def emit(builder: Any, values: Any, limits: Any) -> Any:
        bits = builder.bitcast(compare(builder, relation, values, limits), ir.IntType(vector.lanes))
        return builder.zext(bits, cgutils.intp_t)

    return lowered(types.intp, (vector, vector), emit)


def _define(operation: Any, instruction: Callable[..., Any]) -> None:
    @intrinsic
    def apply(typing: Any, first: Any, second: Any) -> Any:
        return lowered(first, (first, first), instruction)

    @overload(operation)
    def on_vectors(first: Any, second: Any) -> Any:
        def implementation(first: Any, second: Any) -> Any:
            return apply(first, second)

        return implementation if isinstance(first, VectorType) and first == second else None


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)
