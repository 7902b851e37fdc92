"""Provides arrays and symmetric matrices whose every element is a vector, with a lane for each pixel.

A matrix is stored as its lower triangle, row after row. `top` is the number of rows in use by any lane. A lane
with fewer has zeros in the rest, which leave its sums exactly as they would be alone.
"""

from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.simd import (
    PIXEL_LANES,
    Pointer,
    Vector,
    ahead,
    fma,
    gather,
    lane_rows,
    load_pixels,
    splat_pixels,
    store,
)

Pair = tuple[Vector, Vector]


@routine
def get(array: Pointer, slot: int) -> Vector:
    return load_pixels(array, slot * PIXEL_LANES)


@routine
def put(array: Pointer, slot: int, values: Vector) -> None:
    store(array, slot * PIXEL_LANES, values)


@routine
def pick(values: Pointer, indices: Pointer) -> Vector:
    """Return values[indices[lane]] for each lane."""
    return gather(lane_rows(values, 0, indices), indices)


@routine
def clear(array: Pointer, count: int) -> None:
    for slot in range(count):
        put(array, slot, splat_pixels(0.0))


@routine
def row_start(row: int) -> int:
    return row * (row + 1) >> 1


@routine
def multiply(matrix: Pointer, top: int, vector: Pointer, result: Pointer) -> None:
    """Set `result` to matrix · vector. Rows are taken in pairs, so `vector` must be zero in slot `top`."""
    # The first rows are spelt out, since their loops and addresses would cost more than their arithmetic.
    _multiply_rows(matrix, 0, vector, result)
    if top > 2:
        _multiply_rows(matrix, 2, vector, result)
    if top > 4:
        _multiply_rows(matrix, 4, vector, result)
    for row in range(6, top, 2):
        _multiply_rows(matrix, row, vector, result)


@routine
def _multiply_rows(matrix: Pointer, row: int, vector: Pointer, result: Pointer) -> None:
    upper = ahead(matrix, row_start(row) * PIXEL_LANES)
    lower = ahead(upper, (row + 1) * PIXEL_LANES)
    first, second = get(vector, row), get(vector, row + 1)
    # Even and odd columns have sums of their own, so that neither waits for the other.
    even = get(upper, row) * first, get(lower, row) * first
    odd = get(lower, row) * second, get(lower, row + 1) * second
    if row > 0:
        even = _multiply_column(upper, lower, 0, vector, first, second, even, result)
        odd = _multiply_column(upper, lower, 1, vector, first, second, odd, result)
    for pair in range(1, row >> 1):
        even = _multiply_column(upper, lower, 2 * pair, vector, first, second, even, result)
        odd = _multiply_column(upper, lower, 2 * pair + 1, vector, first, second, odd, result)
    put(result, row, even[0] + odd[0])
    put(result, row + 1, even[1] + odd[1])


@routine
def _multiply_column(
    upper: Pointer,
    lower: Pointer,
    column: int,
    vector: Pointer,
    first: Vector,
    second: Vector,
    sums: Pair,
    result: Pointer,
) -> Pair:
    """Add two rows' entries in this column to the rows' `sums`, and their mirror images to the column's result."""
    above, below, value = get(upper, column), get(lower, column), get(vector, column)
    put(result, column, fma(below, second, fma(above, first, get(result, column))))
    return fma(above, value, sums[0]), fma(below, value, sums[1])


@routine
def add_outer(matrix: Pointer, top: int, factor: Vector, vector: Pointer) -> None:
    """Add factor · vector · vectorᵀ to the matrix. Rows are taken in pairs, as in `multiply`."""
    for row in range(0, top, 2):
        upper = ahead(matrix, row_start(row) * PIXEL_LANES)
        lower = ahead(upper, (row + 1) * PIXEL_LANES)
        first, second = factor * get(vector, row), factor * get(vector, row + 1)
        for column in range(row + 1):
            value = get(vector, column)
            put(upper, column, fma(first, value, get(upper, column)))
            put(lower, column, fma(second, value, get(lower, column)))
        put(lower, row + 1, fma(second, get(vector, row + 1), get(lower, row + 1)))
