"""Ranks float32 values with a few integer operations, using that a float's bits are nearly its logarithm.

A rank keeps its position in its last bits, so finding the greatest needs no second search.
"""

from typing import Any

import numpy as np
from llvmlite import ir

from unmix.solvers.kernels.declarations import intrinsic

RANK_SCALE = 2.0**64.5  # it keeps the bits of a small value from wrapping round
_TAG_BITS = 1023
_ROOT_BITS = ~(1 << 30)  # those left by halving an exponent, and the sign
_INT32 = ir.IntType(32)


def position_tags(count: int) -> np.ndarray:
    """Return the tags of up to 1,024 positions. Of equal ranks, they make the first the greatest."""
    return (_TAG_BITS - np.arange(count, dtype=np.int32)).view(np.float32)


def _bits(builder: Any, vector: Any) -> Any:
    return builder.bitcast(vector, ir.VectorType(_INT32, vector.type.count))


def _greater(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.icmp_signed(">", first, second), first, second)


@intrinsic
def rank_of(lowering: Any, slopes: Any, curvatures: Any, tags: Any, barred_tag: Any) -> Any:
    """Return RANK_SCALE |slope| / √|curvature|, to within a tenth and tagged. The position that is barred gets zero.

    The rank is negative where the two have the same sign. Slopes must be below 1e15.
    """

    def emit(builder: Any, *values: Any) -> Any:
        slope, curvature, tag, barred = (_bits(builder, value) for value in values)
        zero, one, root, kept = (
            ir.Constant(tag.type, [bits] * slopes.lanes) for bits in (0, 1, _ROOT_BITS, ~_TAG_BITS)
        )
        rank = builder.add(slope, builder.and_(builder.not_(builder.ashr(curvature, one)), root))
        rank = builder.select(builder.icmp_signed("!=", tag, barred), rank, zero)
        return builder.bitcast(builder.or_(builder.and_(rank, kept), tag), slopes.llvm)

    return lowering.lowered(slopes, (slopes,) * 4, emit)


@intrinsic
def greater_rank(lowering: Any, first: Any, second: Any) -> Any:
    """Return the greater rank in each lane, or a negative one if both are."""

    def emit(builder: Any, *values: Any) -> Any:
        return builder.bitcast(_greater(builder, *(_bits(builder, value) for value in values)), first.llvm)

    return lowering.lowered(first, (first, first), emit)


@intrinsic
def greatest_rank(lowering: Any, ranks: Any) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        return builder.bitcast(lowering.fold(builder, _bits(builder, value), _greater), ir.FloatType())

    return lowering.lowered(ranks.element, (ranks,), emit)


@intrinsic
def position_of(lowering: Any, rank: Any) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        position = builder.and_(builder.not_(builder.bitcast(value, _INT32)), _INT32(_TAG_BITS))
        return builder.zext(position, lowering.cgutils.intp_t)

    return lowering.lowered(lowering.intp, (lowering.types.float32,), emit)
