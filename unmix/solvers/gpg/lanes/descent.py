"""Takes the steps of `gpg.descent` in lanes. That module explains them."""

import math

from unmix.solvers.gpg.descent import GRAM_ROUNDING, MOST_CORRECTED, SLOWEST_RATIO, TINY
from unmix.solvers.gpg.gram import Gram
from unmix.solvers.gpg.lanes.matrices import get, multiply, put
from unmix.solvers.gpg.lanes.supports import (
    PREFETCHED_LINES,
    Supports,
    count_step,
    lanes_using,
    largest_size,
    pivots,
    prefetch_next_group,
)
from unmix.solvers.gpg.lanes.updates import advance, remove
from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.simd import (
    Vector,
    fma,
    inverse_root,
    lanes_below,
    maximum,
    minimum,
    splat_pixels,
    sqrt,
    where,
)

_MOST_STEPS = 5 * MOST_CORRECTED


@routine
def automatic_weight(gram: Gram, supports: Supports, top: int, residual_square: Vector, mean_square: Vector) -> Vector:
    """Return σ^1.5 d^0.5 for each lane."""
    sizes, zero, one = get(supports.sizes, 0), splat_pixels(0.0), splat_pixels(1.0)
    freedom = maximum(splat_pixels(gram.bands + 1.0) - sizes, one)
    noise = sqrt(maximum(residual_square, splat_pixels(GRAM_ROUNDING) * mean_square) / freedom)
    for slot in range(top):
        put(supports.work, slot, where(lanes_using(supports, slot), pivots(supports, slot), splat_pixels(math.inf)))
    lower = upper = zero
    for slot in range(top):
        value, twice_rank = get(supports.work, slot), zero
        for other in range(top):
            twice_rank = twice_rank + where(lanes_below(get(supports.work, other), value), splat_pixels(2.0), zero)
        lower = maximum(where(lanes_below(twice_rank, sizes), value, zero), lower)
        upper = maximum(where(lanes_below(twice_rank, sizes + one), value, zero), upper)
    distance = splat_pixels(0.5) * (one / sqrt(lower) + one / sqrt(upper))
    return where(lanes_using(supports, 1), noise * sqrt(noise * distance), zero)


@routine
def descend(supports: Supports, lanes: int, weight: Vector, tol: float) -> int:
    """Descend on each support with second-order steps, and return the lanes that did not come to rest."""
    x = supports.abundances
    for slot in range(largest_size(supports, lanes)):
        put(supports.target, slot, get(x, slot))
    for step in range(1, _MOST_STEPS):
        lanes &= lanes_using(supports, 1)
        if not lanes:
            break
        top = largest_size(supports, lanes)
        count_step(supports, lanes)
        prefetch_next_group(supports, PREFETCHED_LINES)
        inside, square = _tangent_step(supports, top, weight)
        if lanes & inside and step < MOST_CORRECTED:
            inside, square = _add_series(supports, top, lanes & inside, square)
        prefetch_next_group(supports, PREFETCHED_LINES)
        blocked = 0
        if lanes & ~inside:
            _, blocked, slots = advance(supports, top, lanes, splat_pixels(1.0))
            remove(supports, top, blocked, slots, supports.target)
        else:
            # This is the same step, without the divisions that find how far it may go.
            for slot in range(top):
                put(x, slot, get(x, slot) + where(lanes, get(supports.direction, slot), splat_pixels(0.0)))
        lanes &= blocked | lanes_below(splat_pixels(tol * tol), square * get(supports.sizes, 0))
    return lanes


@routine
def _tangent_step(supports: Supports, top: int, weight: Vector) -> tuple[int, Vector]:
    """Set `direction` to the step that minimises the misfit with √x replaced by its tangent.

    Return the lanes where it stays on the simplex, and its squared length. `gradient` gets the penalty's curvatures,
    and `work` their products with the step.
    """
    x, change, curvatures = supports.abundances, supports.direction, supports.gradient
    half, lowest, square = splat_pixels(0.5), splat_pixels(0.0), splat_pixels(0.0)
    put(supports.work, top, splat_pixels(0.0))
    for slot in range(top):
        factor = inverse_root(get(x, slot) + splat_pixels(TINY))
        slope = half * weight * factor
        put(supports.work, slot, slope)
        put(curvatures, slot, slope * (half * factor * factor))
    multiply(supports.inverse, top, supports.work, change)
    for slot in range(top):
        aim = get(supports.target, slot) - get(change, slot)
        step = aim - get(x, slot)
        lowest, square = minimum(lowest, aim), fma(step, step, square)
        put(change, slot, step)
        put(supports.work, slot, get(curvatures, slot) * step)
    return ~lanes_below(lowest, splat_pixels(0.0)), square


@routine
def _add_series(supports: Supports, top: int, lanes: int, square: Vector) -> tuple[int, Vector]:
    """Correct `direction` towards Newton's step with two terms, as far as they shrink.

    Return those of the lanes where it still stays on the simplex, and the square that says whether to stop.
    """
    change, first, second, zero = supports.direction, supports.term, supports.column, splat_pixels(0.0)
    first_square = second_square = lowest = zero
    multiply(supports.inverse, top, supports.work, first)
    for slot in range(top):
        first_square = fma(get(first, slot), get(first, slot), first_square)
        put(supports.work, slot, get(supports.gradient, slot) * get(first, slot))
    multiply(supports.inverse, top, supports.work, second)
    for slot in range(top):
        second_square = fma(get(second, slot), get(second, slot), second_square)
    ratio = splat_pixels(SLOWEST_RATIO * SLOWEST_RATIO)
    with_first = lanes & lanes_below(first_square, ratio * square)
    with_second = with_first & lanes_below(second_square, ratio * first_square)
    for slot in range(top):
        terms = where(with_first, get(first, slot), zero) + where(with_second, get(second, slot), zero)
        put(change, slot, get(change, slot) + terms)
        lowest = minimum(get(supports.abundances, slot) + get(change, slot), lowest)
    return lanes & ~lanes_below(lowest, zero), where(with_first, first_square, square)


@routine
def lanes_at_rest(supports: Supports, top: int, weight: Vector, mean_square: Vector, tol: float) -> int:
    """Return the lanes where the paper's proximal step meets its stopping rule. `gradient` must be up to date."""
    x, y, zero, two = supports.abundances, supports.work, splat_pixels(0.0), splat_pixels(2.0)
    length = whole = moved = square = zero
    for slot in range(top):
        put(y, slot, sqrt(get(x, slot)))
        length = length + get(y, slot)
    step = splat_pixels(0.5) / fma(two, mean_square, weight * length)
    for slot in range(top):
        z = get(y, slot) - step * two * get(supports.gradient, slot) * get(y, slot)
        magnitude = maximum(maximum(z, zero - z) - step * weight, zero)
        put(y, slot, magnitude * magnitude)
        whole = whole + get(y, slot)
    factor = splat_pixels(1.0) / whole
    for slot in range(top):
        change = get(y, slot) * factor - get(x, slot)
        moved, square = fma(change, change, moved), fma(get(x, slot), get(x, slot), square)
    return lanes_below(moved, splat_pixels(tol * tol) * square) | ~lanes_using(supports, 1)
