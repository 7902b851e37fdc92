"""Minimises ½‖Ax - b‖² on the simplex exactly, by an active-set method. Used alone, it is `fcls`.

Candidates are ranked in float32, which halves the memory traffic of the one step that touches the whole
library. Every step, and the final test of optimality, is taken in float64.
"""

import math

import numpy as np

from unmix.solvers.gpg.gram import PRICING_WIDTH, Gram, product
from unmix.solvers.gpg.support import (
    Support,
    advance,
    append,
    apply_inverse,
    mean_square_norm,
    normalise,
    pivot,
    rebuild_inverse,
    refined_entering_direction,
    remove,
    update_gradient,
)
from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.simd import (
    WIDE_LANES,
    WIDE_LANES32,
    ahead,
    first_lane,
    fma,
    lanes_at_most,
    load_wide,
    minimum,
    smallest,
    splat_wide,
    store,
)
from unmix.solvers.kernels.vectors import dot

FLOAT32_ROUNDING = 1.2e-7
# Slopes are relative to the Gram entries. A member leaves at a far smaller one than it joins at, so none can cycle.
JOINING_SLOPE = 1e-11
LEAVING_SLOPE = 1e-13
NEGLIGIBLE_ABUNDANCE = 1e-7
_DRIFT = 1e-9
_STEPS_PER_REFINEMENT = 16
LONGEST_STEP = 1e30


@routine
def minimise(gram: Gram, support: Support, size: int, pixel_square: float, most_steps: int) -> tuple[int, int, float]:
    """Add spectra until none lowers the misfit, starting from abundances that are optimal on their support.

    Return the size, the steps taken (`most_steps` + 1 if they ran out) and the squared residual.
    """
    rounding = FLOAT32_ROUNDING * (1.0 + math.sqrt(pixel_square))
    steps, refined, misfit = 0, False, 0.0
    while True:
        spectrum, is_certain = -1, False
        if size < gram.spectrum_count:
            spectrum, level = _price(gram, support, size)
            rounding_margin = (size + 3) * rounding
            is_certain = support.coarse_gradient[spectrum] <= level - rounding_margin
            if not is_certain:
                spectrum = _exact_candidate(gram, support, size, pixel_square, level, rounding_margin)
        if not is_certain:
            # Slopes this small can be drift, which is undone now and then, and always before the end.
            if not refined and (spectrum < 0 or steps % _STEPS_PER_REFINEMENT == 0):
                size, moved, misfit = _refine(gram, support, size, pixel_square)
                refined = True
                if moved:
                    continue
            if spectrum < 0:
                return size, steps, pixel_square + misfit
        refined = False
        steps += 1
        if steps > most_steps:
            return size, steps, pixel_square + update_gradient(gram, support, size)
        size = add_spectrum(gram, support, size, spectrum)


@routine
def add_spectrum(gram: Gram, support: Support, size: int, spectrum: int) -> int:
    """Raise a spectrum's abundance to its optimum, dropping the members that reach zero on the way.

    Dropping first means that the support never holds dependent spectra, whatever the library holds.
    """
    slope, curvature = refined_entering_direction(gram, support, size, spectrum)
    if not slope < 0.0:
        return size
    curvature = max(curvature, 0.0) if size < support.capacity else 0.0
    abundance = 0.0
    while size:
        length, blocking = advance(support, size, min(-slope / curvature, LONGEST_STEP) if curvature else LONGEST_STEP)
        abundance += length
        if blocking < 0:
            break
        slope = min(slope + length * curvature, 0.0)
        if size > 1:
            curvature += support.direction[blocking] ** 2 / pivot(support, blocking)
        size = remove(support, size, blocking, support.direction)
    support.abundances[size] = abundance if size else 1.0
    return append(gram, support, size, spectrum, curvature)


@routine
def _price(gram: Gram, support: Support, size: int) -> tuple[int, float]:
    """Fill `coarse_gradient`, and return where it is lowest and the exact gradient on the support."""
    zero = splat_wide(np.float32(0.0))
    lowest = splat_wide(np.float32(np.inf))
    anchor = support.members[0]
    level = -support.cross[anchor]
    for member in range(size):
        level += support.abundances[member] * product(gram, anchor, support.members[member])
        support.coarse_abundances[member] = support.abundances[member]
    for at in range(0, gram.stride, PRICING_WIDTH):
        s0 = s1 = s2 = s3 = zero
        for member in range(size):
            row = ahead(gram.coarse, support.members[member] * gram.stride + at)
            weight = splat_wide(support.coarse_abundances[member])
            s0 = fma(weight, load_wide(row, 0), s0)
            s1 = fma(weight, load_wide(row, WIDE_LANES32), s1)
            s2 = fma(weight, load_wide(row, 2 * WIDE_LANES32), s2)
            s3 = fma(weight, load_wide(row, 3 * WIDE_LANES32), s3)
        for part, sums in enumerate((s0, s1, s2, s3)):
            gradient = sums - load_wide(support.coarse_cross, at + part * WIDE_LANES32)
            store(support.coarse_gradient, at + part * WIDE_LANES32, gradient)
            lowest = minimum(lowest, gradient)

    least = splat_wide(smallest(lowest))
    for at in range(0, gram.spectrum_count, WIDE_LANES32):
        lanes = lanes_at_most(load_wide(support.coarse_gradient, at), least)
        if lanes:
            return min(at + first_lane(lanes), gram.spectrum_count - 1), level
    return anchor, level


@routine
def _exact_candidate(
    gram: Gram, support: Support, size: int, pixel_square: float, level: float, rounding_margin: float
) -> int:
    """Return the spectrum of steepest descent among those that float32 could not rule out, or -1."""
    scale = pixel_square + mean_square_norm(gram, support, size)
    best, steepest = -1, 0.0
    for at in range(0, gram.spectrum_count, WIDE_LANES32):
        lanes = lanes_at_most(load_wide(support.coarse_gradient, at), splat_wide(np.float32(level + rounding_margin)))
        if not lanes:
            continue
        low = high = splat_wide(-level)
        for member in range(size):
            row, weight = (
                ahead(gram.exact, support.members[member] * gram.stride + at),
                splat_wide(support.abundances[member]),
            )
            low, high = fma(weight, load_wide(row, 0), low), fma(weight, load_wide(row, WIDE_LANES), high)
        store(support.slopes, 0, low)
        store(support.slopes, WIDE_LANES, high)
        while lanes:
            lane = first_lane(lanes)
            lanes &= lanes - 1
            slope = support.slopes[lane] - support.cross[at + lane]
            if slope < min(steepest, -JOINING_SLOPE * (scale + gram.diagonal[at + lane])):
                best, steepest = at + lane, slope
    return best


@routine
def _refine(gram: Gram, support: Support, size: int, pixel_square: float) -> tuple[int, bool, float]:
    """Undo rounding drift with Newton steps, and drop members that only rounding keeps above zero.

    Return the size, whether the abundances moved noticeably, and ‖Ax - b‖² - ‖b‖².
    """
    leaving_slope = LEAVING_SLOPE * (pixel_square + mean_square_norm(gram, support, size))
    moved, rebuilds = False, 0
    while True:
        normalise(support, size)
        misfit = update_gradient(gram, support, size)
        apply_inverse(support, size, -1.0, support.gradient, support.direction)
        drifted = dot(support.direction, support.direction, size) > _DRIFT**2 and rebuilds < 2
        if drifted:
            rebuild_inverse(gram, support, size)
            apply_inverse(support, size, -1.0, support.gradient, support.direction)
            rebuilds += 1
        leaving = advance(support, size, 1.0)[1]
        for member in range(size):
            if support.abundances[member] <= min(leaving_slope * pivot(support, member), NEGLIGIBLE_ABUNDANCE):
                leaving = member
        if leaving >= 0:
            size = remove(support, size, leaving, support.direction)
        elif not drifted:
            return size, moved, misfit
        moved = True
