"""Gives the kernels explicit SIMD vectors and raw pointers.

A pixel's support has 5 to 20 members. LLVM leaves loops that short scalar, so the kernels use explicit
vectors. The order of every sum is then fixed too, which makes a pixel's result independent of its block.
Arrays that are read by vector are padded with zeros to a whole number of vectors.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

Pointer = Any  # to the first element of an array; indexed like a flat array, without bounds or negative indices
Vector = Any


def _processor_features() -> str:
    try:
        return str(binding.get_host_cpu_features().flatten() if config.CPU_FEATURES is None else config.CPU_FEATURES)
    except RuntimeError:  # LLVM cannot list the features of every processor
        return ""


# These count the float64 values in a vector. Wide vectors are faster over the library, but slower on a support.
LANES = 4
WIDE_LANES = 8 if "+avx512f" in _processor_features() else 4
WIDE_LANES32 = 2 * WIDE_LANES
PIXEL_LANES = WIDE_LANES  # of a vector with a pixel in each lane


def padded(count: int, multiple: int = LANES) -> int:
    return -(-count // multiple) * multiple


def aligned_zeros(*shape: int, dtype: type = np.float64) -> np.ndarray:
    """Return zeros that start on a cache line. Pages that are never written take no memory."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, dtype=np.uint8)
    return np.ndarray(shape, dtype, raw, offset=-raw.__array_interface__["data"][0] % 64)


class _VectorType(types.Type):
    def __init__(self, element: types.Float, float64_lanes: int) -> None:
        self.element, self.lanes = element, float64_lanes * 64 // element.bitwidth
        self.llvm = ir.VectorType(ir.DoubleType() if element.bitwidth == 64 else ir.FloatType(), self.lanes)
        super().__init__(f"Vector({element}, {self.lanes})")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        super().__init__(manager, vector, vector.llvm)


def _lowered(result: Any, operands: tuple[Any, ...], emit: Callable[..., Any]) -> tuple[Any, Any]:
    """Return an intrinsic's signature, with `emit(builder, *values)` as its code generator."""
    return result(*operands), lambda context, builder, signature, values: emit(builder, *values)


def _llvm_function(builder: Any, name: str, vector: _VectorType, *values: Any) -> Any:
    kind = ir.FunctionType(vector.llvm, [value.type for value in values])
    full_name = f"llvm.{name}.v{vector.lanes}f{vector.element.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), values)


def _shuffle(builder: Any, value: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))


def _fold(builder: Any, value: Any, combine: Callable[..., Any]) -> Any:
    lanes = value.type.count
    for half in (lanes >> level for level in range(1, lanes.bit_length())):
        value = combine(builder, value, _shuffle(builder, value, [lane ^ half for lane in range(lanes)]))
    return builder.extract_element(value, cgutils.int32_t(0))


def _lesser(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", first, second), first, second)


@intrinsic
def address(typing: Any, array: Any) -> Any:
    """Return a pointer to a C-contiguous array, which the caller must keep alive."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def ahead(typing: Any, pointer: Any, count: Any) -> Any:
    """Return the pointer advanced by `count` elements."""
    return _lowered(pointer, (pointer, types.intp), lambda builder, start, steps: builder.gep(start, [steps]))


def _makers(float64_lanes: int) -> tuple[Any, Any]:
    @intrinsic
    def load(typing: Any, pointer: Any, index: Any) -> Any:
        vector = _VectorType(pointer.dtype, float64_lanes)

        def emit(builder: Any, start: Any, offset: Any) -> Any:
            return builder.load(builder.bitcast(builder.gep(start, [offset]), vector.llvm.as_pointer()), align=4)

        return _lowered(vector, (pointer, types.intp), emit)

    @intrinsic
    def splat(typing: Any, scalar: Any) -> Any:
        """Return a vector with the same float in every lane."""
        vector = _VectorType(scalar, float64_lanes)

        def emit(builder: Any, value: Any) -> Any:
            first = builder.insert_element(ir.Constant(vector.llvm, ir.Undefined), value, cgutils.int32_t(0))
            return _shuffle(builder, first, [0] * vector.lanes)

        return _lowered(vector, (scalar,), emit)

    return load, splat


load, splat = _makers(LANES)
load_wide, splat_wide = _makers(WIDE_LANES)
load_pixels, splat_pixels = _makers(PIXEL_LANES)


@intrinsic
def gather(typing: Any, matrix: Any, stride: Any, rows: Any, columns: Any) -> Any:
    """Return matrix[rows[lane], columns[lane]] for each of the PIXEL_LANES lanes."""
    vector = _VectorType(matrix.dtype, PIXEL_LANES)

    def emit(builder: Any, start: Any, step: Any, *indices: Any) -> Any:
        result = ir.Constant(vector.llvm, ir.Undefined)
        for lane in map(cgutils.int32_t, range(PIXEL_LANES)):
            row, column = (builder.load(builder.gep(pointer, [lane])) for pointer in indices)
            value = builder.load(builder.gep(start, [builder.add(builder.mul(row, step), column)]))
            result = builder.insert_element(result, value, lane)
        return result

    return _lowered(vector, (matrix, types.intp, rows, columns), emit)


@intrinsic
def store(typing: Any, pointer: Any, index: Any, vector: Any) -> Any:
    """Write a vector at an element's index. Float64 lanes are rounded if the pointer is to float32."""

    def emit(builder: Any, start: Any, offset: Any, value: Any) -> None:
        if pointer.dtype != vector.element:
            value = builder.fptrunc(value, ir.VectorType(ir.FloatType(), vector.lanes))
        builder.store(value, builder.bitcast(builder.gep(start, [offset]), value.type.as_pointer()), align=4)

    return _lowered(types.void, (pointer, types.intp, vector), emit)


@intrinsic
def fma(typing: Any, factor: Any, other_factor: Any, term: Any) -> Any:
    return _lowered(term, (term,) * 3, lambda builder, *values: _llvm_function(builder, "fmuladd", term, *values))


@intrinsic
def sqrt(typing: Any, vector: Any) -> Any:
    return _lowered(vector, (vector,), lambda builder, value: _llvm_function(builder, "sqrt", vector, value))


@intrinsic
def minimum(typing: Any, first: Any, second: Any) -> Any:
    return _lowered(first, (first, first), _lesser)


@intrinsic
def maximum(typing: Any, first: Any, second: Any) -> Any:
    """Return the greater value in each lane, or the second's if either is NaN."""
    return _lowered(first, (first, first), lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    return _lowered(vector.element, (vector,), lambda builder, value: _fold(builder, value, ir.IRBuilder.fadd))


@intrinsic
def smallest(typing: Any, vector: Any) -> Any:
    return _lowered(vector.element, (vector,), lambda builder, value: _fold(builder, value, _lesser))


def _compared(vector: _VectorType, compare: Callable[..., Any], relation: str) -> tuple[Any, Any]:
    def emit(builder: Any, values: Any, limits: Any) -> Any:
        bits = builder.bitcast(compare(builder, relation, values, limits), ir.IntType(vector.lanes))
        return builder.zext(bits, cgutils.intp_t)

    return _lowered(types.intp, (vector, vector), emit)


@intrinsic
def lanes_at_most(typing: Any, vector: Any, limit: Any) -> Any:
    """Return an integer with one bit set for each lane that is not above the limit's."""
    return _compared(vector, ir.IRBuilder.fcmp_unordered, "<=")


@intrinsic
def lanes_below(typing: Any, vector: Any, limit: Any) -> Any:
    """Return an integer with one bit set for each lane that is below the limit's. NaN is below nothing."""
    return _compared(vector, ir.IRBuilder.fcmp_ordered, "<")


@intrinsic
def where(typing: Any, bits: Any, chosen: Any, other: Any) -> Any:
    """Return `chosen` in the lanes whose bit is set, and `other` in the rest."""

    def emit(builder: Any, lanes: Any, *values: Any) -> Any:
        mask = builder.trunc(lanes, ir.IntType(chosen.lanes))
        return builder.select(builder.bitcast(mask, ir.VectorType(ir.IntType(1), chosen.lanes)), *values)

    return _lowered(chosen, (types.intp, chosen, chosen), emit)


@intrinsic
def first_lane(typing: Any, bits: Any) -> Any:
    return _lowered(types.intp, (types.intp,), lambda builder, value: builder.cttz(value, cgutils.false_bit))


@intrinsic
def lane_count(typing: Any, bits: Any) -> Any:
    return _lowered(types.intp, (types.intp,), lambda builder, value: builder.ctpop(value))


@intrinsic
def prefetch(typing: Any, pointer: Any) -> Any:
    """Prefetch a cache line that will be read soon. Any address is safe."""

    def emit(builder: Any, start: Any) -> None:
        arguments = [builder.bitcast(start, cgutils.voidptr_t), *map(cgutils.int32_t, (0, 2, 1))]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), arguments)

    return _lowered(types.void, (pointer,), emit)


def _define(operation: Any, instruction: Callable[..., Any]) -> None:
    @intrinsic
    def apply(typing: Any, first: Any, second: Any) -> Any:
        return _lowered(first, (first, first), instruction)

    @overload(operation)
    def on_vectors(first: Any, second: Any) -> Any:
        def implementation(first: Any, second: Any) -> Any:
            return apply(first, second)

        return implementation if isinstance(first, _VectorType) and first == second else None


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)
