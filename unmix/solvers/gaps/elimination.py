"""Forms and factorises the symmetric matrix that has a row for each missing band. There may be hundreds."""

from typing import NamedTuple

import numpy as np

from unmix.solvers.gpg.gram import TILE, Gram, project
from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.simd import (
    WIDE_LANES,
    Pointer,
    address,
    ahead,
    aligned_zeros,
    fma,
    load_wide,
    padded,
    splat_wide,
    store,
    total,
)
from unmix.solvers.kernels.vectors import clear

SPAN = 4 * WIDE_LANES  # rows are padded with zeros to a multiple of this
_SPARE = 3  # `project` works on whole groups, so it goes this many rows and columns too far


class Factors(NamedTuple):
    """Holds L and D of LDLᵀ. The rows of both matrices are `stride_for(count)` apart, to keep small ones in cache."""

    upper: np.ndarray  # the upper triangle of the matrix, and then D Lᵀ
    lower: np.ndarray  # L, without its diagonal of ones
    pivots: np.ndarray  # D

    @classmethod
    def of(cls, most: int) -> "Factors":
        return cls(allocate_rows(most, most + _SPARE), allocate_rows(most, most + _SPARE), np.zeros(most))


def allocate_rows(count: int, width: int) -> np.ndarray:
    return aligned_zeros(count + _SPARE, padded(width, SPAN))


@routine
def stride_for(count: int) -> int:
    return (count + _SPARE + SPAN - 1) // SPAN * SPAN


@routine
def gather_rows(source: np.ndarray, bands: Pointer, count: int, weights: Pointer, rows: Pointer) -> None:
    """Write the rows of `source` for these bands, each multiplied by the weights."""
    width = source.shape[1]
    for row in range(count):
        for at in range(0, width, WIDE_LANES):
            store(rows, row * width + at, load_wide(address(source), bands[row] * width + at) * load_wide(weights, at))


@routine
def set_products(factors: Factors, first: Pointer, second: Pointer, count: int, width: int) -> None:
    """Set the matrix to the products of two sets of rows. They must be symmetric."""
    matrix, stride = address(factors.upper), stride_for(count)
    tile = TILE if count > 4 * TILE else 4
    clear(matrix, count * stride)
    for row in range(0, count, tile):
        later = Gram(ahead(second, row * width), matrix, matrix, matrix, count - row, width, width, stride)
        project(later, ahead(first, row * width), min(tile, count - row), ahead(matrix, row * (stride + 1)))


@routine
def set_entries(factors: Factors, whole: np.ndarray, bands: Pointer, count: int) -> None:
    """Set the matrix to the rows and columns of `whole` for these bands."""
    matrix, stride = address(factors.upper), stride_for(count)
    clear(matrix, count * stride)
    for row in range(count):
        entries = ahead(address(whole), bands[row] * whole.shape[1])
        for column in range(row, count):
            matrix[row * stride + column] = entries[bands[column]]


@routine
def factorise(factors: Factors, count: int) -> None:
    upper, stride = address(factors.upper), stride_for(count)
    for row in range(count):
        multipliers = ahead(address(factors.lower), row * stride)
        clear(multipliers, row + 1)
        for earlier in range(row):
            multipliers[earlier] = upper[earlier * stride + row] / factors.pivots[earlier]
        subtract_earlier_rows(upper, stride, row, multipliers, row - row % SPAN, count)
        factors.pivots[row] = upper[row * stride + row]


@routine
def subtract_earlier_rows(rows: Pointer, stride: int, row: int, multipliers: Pointer, first: int, stop: int) -> None:
    """Subtract from `row` its multiple of each row before it, in the columns from `first` to `stop`."""
    for at in range(first, stop, SPAN):
        target = ahead(rows, row * stride + at)
        s0, s1 = load_wide(target, 0), load_wide(target, WIDE_LANES)
        s2, s3 = load_wide(target, 2 * WIDE_LANES), load_wide(target, 3 * WIDE_LANES)
        for earlier in range(row):
            source, factor = ahead(rows, earlier * stride + at), splat_wide(-multipliers[earlier])
            s0, s1 = fma(factor, load_wide(source, 0), s0), fma(factor, load_wide(source, WIDE_LANES), s1)
            s2 = fma(factor, load_wide(source, 2 * WIDE_LANES), s2)
            s3 = fma(factor, load_wide(source, 3 * WIDE_LANES), s3)
        for part, sums in enumerate((s0, s1, s2, s3)):
            store(target, part * WIDE_LANES, sums)


@routine
def long_dot(first: Pointer, second: Pointer, width: int) -> float:
    """Do what `dot` does, several times as fast, for rows that are padded to a multiple of SPAN."""
    even = odd = splat_wide(0.0)
    for at in range(0, width, 2 * WIDE_LANES):
        even = fma(load_wide(first, at), load_wide(second, at), even)
        odd = fma(load_wide(first, at + WIDE_LANES), load_wide(second, at + WIDE_LANES), odd)
    return total(even + odd)
