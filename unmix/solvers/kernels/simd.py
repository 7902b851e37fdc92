"""Gives the kernels explicit SIMD vectors and raw pointers.

A pixel's support has 5 to 20 members. LLVM leaves loops that short scalar, so the kernels use explicit
vectors. The order of every sum is then fixed too, which makes a pixel's result independent of its block.
Arrays that are read by vector are padded with zeros to a whole number of vectors.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir

from unmix.solvers.kernels import processor
from unmix.solvers.kernels.declarations import intrinsic

Pointer = Any  # to the first element of an array; indexed like a flat array, without bounds or negative indices
Vector = Any


# These count the float64 values in a vector. Wide vectors are faster over the library, but slower on a support.
LANES = 4
WIDE_LANES = 8 if "+avx512f" in processor.FEATURES else 4
WIDE_LANES32 = 2 * WIDE_LANES
PIXEL_LANES = WIDE_LANES  # of a vector with a pixel in each lane


def padded(count: int, multiple: int = LANES) -> int:
    return -(-count // multiple) * multiple


def aligned_zeros(*shape: int, dtype: type = np.float64) -> np.ndarray:
    """Return zeros that start on a cache line. Pages that are never written take no memory."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, dtype=np.uint8)
    return np.ndarray(shape, dtype, raw, offset=-raw.__array_interface__["data"][0] % 64)


@intrinsic
def address(lowering: Any, array: Any) -> Any:
    """Return a pointer to a C-contiguous array, which the caller must keep alive."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return lowering.types.CPointer(array.dtype)(array), generate


@intrinsic
def ahead(lowering: Any, pointer: Any, count: Any) -> Any:
    """Return the pointer advanced by `count` elements."""
    return lowering.lowered(
        pointer, (pointer, lowering.intp), lambda builder, start, steps: builder.gep(start, [steps])
    )


def _makers(float64_lanes: int) -> tuple[Any, Any]:
    @intrinsic
    def load(lowering: Any, pointer: Any, index: Any) -> Any:
        vector = lowering.VectorType(pointer.dtype, float64_lanes)

        def emit(builder: Any, start: Any, offset: Any) -> Any:
            return builder.load(builder.bitcast(builder.gep(start, [offset]), vector.llvm.as_pointer()), align=4)

        return lowering.lowered(vector, (pointer, lowering.intp), emit)

    @intrinsic
    def splat(lowering: Any, scalar: Any) -> Any:
        """Return a vector with the same float in every lane."""
        vector = lowering.VectorType(scalar, float64_lanes)

        def emit(builder: Any, value: Any) -> Any:
            first = builder.insert_element(ir.Constant(vector.llvm, ir.Undefined), value, lowering.cgutils.int32_t(0))
            return lowering.shuffle(builder, first, [0] * vector.lanes)

        return lowering.lowered(vector, (scalar,), emit)

    return load, splat


load, splat = _makers(LANES)
load_wide, splat_wide = _makers(WIDE_LANES)
load_pixels, splat_pixels = _makers(PIXEL_LANES)


@intrinsic
def lane_rows(lowering: Any, matrix: Any, stride: Any, rows: Any) -> Any:
    """Return a pointer to matrix[rows[lane]] for each of the PIXEL_LANES lanes."""

    def emit(builder: Any, start: Any, step: Any, indices: Any) -> Any:
        lanes = map(lowering.cgutils.int32_t, range(PIXEL_LANES))
        offsets = [builder.mul(builder.load(builder.gep(indices, [lane])), step) for lane in lanes]
        return lowering.cgutils.pack_array(builder, [builder.gep(start, [offset]) for offset in offsets])

    return lowering.lowered(lowering.types.UniTuple(matrix, PIXEL_LANES), (matrix, lowering.intp, rows), emit)


@intrinsic
def gather(lowering: Any, rows: Any, columns: Any) -> Any:
    """Return rows[lane][columns[lane]] for each lane, where `rows` comes from `lane_rows`."""
    vector = lowering.VectorType(rows.dtype.dtype, PIXEL_LANES)

    def emit(builder: Any, starts: Any, indices: Any) -> Any:
        result = ir.Constant(vector.llvm, ir.Undefined)
        for lane in range(PIXEL_LANES):
            position = lowering.cgutils.int32_t(lane)
            column = builder.load(builder.gep(indices, [position]))
            value = builder.load(builder.gep(builder.extract_value(starts, lane), [column]))
            result = builder.insert_element(result, value, position)
        return result

    return lowering.lowered(vector, (rows, columns), emit)


@intrinsic
def store(lowering: Any, pointer: Any, index: Any, vector: Any) -> Any:
    """Write a vector at an element's index. Float64 lanes are rounded if the pointer is to float32."""

    def emit(builder: Any, start: Any, offset: Any, value: Any) -> None:
        if pointer.dtype != vector.element:
            value = builder.fptrunc(value, ir.VectorType(ir.FloatType(), vector.lanes))
        builder.store(value, builder.bitcast(builder.gep(start, [offset]), value.type.as_pointer()), align=4)

    return lowering.lowered(lowering.types.void, (pointer, lowering.intp, vector), emit)


@intrinsic
def fma(lowering: Any, factor: Any, other_factor: Any, term: Any) -> Any:
    def emit(builder: Any, *values: Any) -> Any:
        return lowering.llvm_function(builder, "fmuladd", term, *values)

    return lowering.lowered(term, (term,) * 3, emit)


@intrinsic
def sqrt(lowering: Any, vector: Any) -> Any:
    return lowering.lowered(
        vector, (vector,), lambda builder, value: lowering.llvm_function(builder, "sqrt", vector, value)
    )


@intrinsic
def inverse_root(lowering: Any, vector: Any) -> Any:
    """Return 1 / √x to within a few roundings, for positive float64 values."""

    def emit(builder: Any, value: Any) -> Any:
        if vector.lanes != 8:
            root = lowering.llvm_function(builder, "sqrt", vector, value)
            return builder.fmul(builder.fdiv(ir.Constant(vector.llvm, [1.0] * vector.lanes), value), root)
        # AVX-512 gives 14 bits at once, and each of Newton's steps doubles them.
        mask, half = ir.Constant(ir.IntType(8), -1), ir.Constant(vector.llvm, [0.5] * 8)
        kind = ir.FunctionType(vector.llvm, [vector.llvm, vector.llvm, mask.type])
        rough = lowering.cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx512.rsqrt14.pd.512")
        result, less_half = builder.call(rough, [value, value, mask]), builder.fneg(builder.fmul(half, value))
        for _ in range(2):
            error = lowering.llvm_function(builder, "fmuladd", vector, builder.fmul(less_half, result), result, half)
            result = lowering.llvm_function(builder, "fmuladd", vector, result, error, result)
        return result

    return lowering.lowered(vector, (vector,), emit)


@intrinsic
def minimum(lowering: Any, first: Any, second: Any) -> Any:
    return lowering.lowered(first, (first, first), lowering.lesser)


@intrinsic
def maximum(lowering: Any, first: Any, second: Any) -> Any:
    """Return the greater value in each lane, or the second's if either is NaN."""
    return lowering.lowered(
        first, (first, first), lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)
    )


@intrinsic
def total(lowering: Any, vector: Any) -> Any:
    return lowering.lowered(
        vector.element, (vector,), lambda builder, value: lowering.fold(builder, value, ir.IRBuilder.fadd)
    )


@intrinsic
def smallest(lowering: Any, vector: Any) -> Any:
    return lowering.lowered(
        vector.element, (vector,), lambda builder, value: lowering.fold(builder, value, lowering.lesser)
    )


@intrinsic
def lanes_at_most(lowering: Any, vector: Any, limit: Any) -> Any:
    """Return an integer with one bit set for each lane that is not above the limit's."""
    return lowering.compared(vector, ir.IRBuilder.fcmp_unordered, "<=")


@intrinsic
def lanes_below(lowering: Any, vector: Any, limit: Any) -> Any:
    """Return an integer with one bit set for each lane that is below the limit's. NaN is below nothing."""
    return lowering.compared(vector, ir.IRBuilder.fcmp_ordered, "<")


@intrinsic
def where(lowering: Any, bits: Any, chosen: Any, other: Any) -> Any:
    """Return `chosen` in the lanes whose bit is set, and `other` in the rest."""

    def emit(builder: Any, lanes: Any, *values: Any) -> Any:
        mask = builder.trunc(lanes, ir.IntType(chosen.lanes))
        return builder.select(builder.bitcast(mask, ir.VectorType(ir.IntType(1), chosen.lanes)), *values)

    return lowering.lowered(chosen, (lowering.intp, chosen, chosen), emit)


@intrinsic
def first_lane(lowering: Any, bits: Any) -> Any:
    return lowering.lowered(
        lowering.intp, (lowering.intp,), lambda builder, value: builder.cttz(value, lowering.cgutils.false_bit)
    )


@intrinsic
def lane_count(lowering: Any, bits: Any) -> Any:
    return lowering.lowered(lowering.intp, (lowering.intp,), lambda builder, value: builder.ctpop(value))


@intrinsic
def prefetch(lowering: Any, pointer: Any) -> Any:
    """Prefetch a cache line that will be read soon. Any address is safe."""

    def emit(builder: Any, start: Any) -> None:
        arguments = [builder.bitcast(start, lowering.cgutils.voidptr_t), *map(lowering.cgutils.int32_t, (0, 2, 1))]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(lowering.cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), arguments)

    return lowering.lowered(lowering.types.void, (pointer,), emit)
