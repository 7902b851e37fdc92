"""Solves groups of pixels against a library so small that every spectrum is priced in float64, in all lanes at once."""

import math

import numpy as np

from unmix.solvers.gpg.active_set import JOINING_SLOPE
from unmix.solvers.gpg.gram import Gram, GramArrays, open_gram, product, project
from unmix.solvers.gpg.lanes.active_set import anchor_supports, take_step
from unmix.solvers.gpg.lanes.groups import begin_group, end_group
from unmix.solvers.gpg.lanes.matrices import clear, get, multiply, pick, put, row_start
from unmix.solvers.gpg.lanes.supports import (
    AMPLE_CLEARANCE,
    Supports,
    SupportsArrays,
    allocate_supports,
    lanes_using,
    largest_size,
    members_in,
    open_supports,
)
from unmix.solvers.gpg.lanes.updates import drop_negative
from unmix.solvers.gpg.parameters import Parameters
from unmix.solvers.gpg.pixel_batches import Pixels, batches, centre_tile
from unmix.solvers.kernels.compilation import kernel, routine
from unmix.solvers.kernels.simd import (
    PIXEL_LANES,
    Pointer,
    Vector,
    address,
    ahead,
    aligned_zeros,
    fma,
    gather,
    lane_rows,
    lanes_below,
    maximum,
    minimum,
    splat_pixels,
    where,
)
from unmix.solvers.solution import Solution


class SmallLibrary:
    def __init__(self, gram: GramArrays, inverse: np.ndarray) -> None:
        self._gram, self._inverse = gram, inverse

    def solve(self, spectra: np.ndarray, parameters: Parameters) -> Solution:
        gram = self._gram
        solution, supports = Solution.zeros(len(spectra), gram.spectrum_count), allocate_supports(gram)
        tile = aligned_zeros(PIXEL_LANES, gram.spectra.shape[1]), aligned_zeros(PIXEL_LANES, gram.coarse.shape[1])
        per_spectrum = aligned_zeros(3, gram.spectrum_count + 1, PIXEL_LANES)
        for part, pixels in batches(spectra):
            _solve_small(gram, self._inverse, supports, tile, per_spectrum, parameters, pixels, solution.rows(part))
        return solution


@kernel
def _solve_small(
    library: GramArrays,
    inverse: np.ndarray,
    workspace: SupportsArrays,
    tile: tuple[np.ndarray, np.ndarray],
    per_spectrum: np.ndarray,
    parameters: Parameters,
    pixels: Pixels,
    solution: Solution,
) -> None:
    gram, centred, products = open_gram(library), address(tile[0]), address(tile[1])
    count, cross, length = len(solution.converged), address(per_spectrum), per_spectrum.shape[1] * PIXEL_LANES
    for first in range(0, count, PIXEL_LANES):
        rows = min(PIXEL_LANES, count - first)
        centre_tile(library, pixels, first, rows, centred, solution)
        project(gram, centred, rows, products)
        supports = open_supports(workspace, products, pixels, first + 2 * PIXEL_LANES, gram.bands)
        lanes, pixel_square = begin_group(supports, solution, first)
        _start_from_nearest(gram, supports, cross)
        if len(inverse):
            _start_from_all(gram, supports, lanes, inverse, cross)
        optimal = continuing = 0
        while lanes | continuing:
            starting = _price(
                gram, supports, lanes, pixel_square, cross, ahead(cross, length), ahead(cross, 2 * length)
            )
            optimal |= lanes & ~starting
            if not starting | continuing:
                break
            anchor_supports(gram, supports, starting)
            lanes, continuing = take_step(gram, supports, starting, continuing)
        end_group(gram, supports, optimal, pixel_square, parameters, library.scale, solution, first)


@routine
def _start_from_nearest(gram: Gram, supports: Supports, cross: Pointer) -> None:
    """Make each support its pixel's nearest spectrum, and copy the inner products to `cross`, a slot for each."""
    nearest, least, lanes = splat_pixels(0.0), splat_pixels(math.inf), supports.lane_numbers
    for spectrum in range(gram.spectrum_count):
        products = gather(lane_rows(ahead(supports.cross, spectrum), gram.stride - 1, lanes), lanes)
        put(cross, spectrum, products)
        distance = splat_pixels(gram.diagonal[spectrum]) - products - products
        nearest = where(lanes_below(distance, least), splat_pixels(float(spectrum)), nearest)
        least = minimum(distance, least)
    put(supports.scratch, 0, nearest)
    for lane in range(PIXEL_LANES):
        supports.members[lane] = int(supports.scratch[lane])
    put(supports.sizes, 0, splat_pixels(1.0))
    put(supports.abundances, 0, splat_pixels(1.0))


@routine
def _start_from_all(gram: Gram, supports: Supports, lanes: int, inverse: np.ndarray, cross: Pointer) -> None:
    """Go on from the nearest spectrum to all spectra, less those that come out negative."""
    count, x, zero = gram.spectrum_count, supports.abundances, splat_pixels(0.0)
    for row in range(count):
        for column in range(row + 1):
            put(supports.inverse, row_start(row) + column, splat_pixels(inverse[row, column]))
        # Stepping from the nearest spectrum leaves exact zeros when the pixel is that spectrum.
        nearest_products = pick(ahead(gram.exact, row * gram.stride), supports.members)
        put(supports.work, row, get(cross, row) - nearest_products)
    supports.rows_used[0] = count + 1
    put(supports.work, count, zero)
    multiply(supports.inverse, count, supports.work, x)
    for lane in range(PIXEL_LANES):
        x[supports.members[lane] * PIXEL_LANES + lane] += 1.0
    for slot in range(count):
        for lane in range(PIXEL_LANES):
            members_in(supports, slot)[lane] = slot
    put(supports.sizes, 0, splat_pixels(float(count)))
    drop_negative(supports, lanes)


@routine
def _price(
    gram: Gram, supports: Supports, lanes: int, pixel_square: Vector, cross: Pointer, x: Pointer, gradient: Pointer
) -> int:
    """Set `entering` to the spectrum of steepest descent, and return those of the lanes that have one."""
    count, zero = gram.spectrum_count, splat_pixels(0.0)
    lanes &= ~lanes_using(supports, count - 1)
    if not lanes:
        return lanes
    clear(x, count)
    # An empty slot may still name a member, so the true abundance is written after it.
    for at in range(largest_size(supports, lanes) * PIXEL_LANES - 1, -1, -1):
        x[supports.members[at] * PIXEL_LANES + (at & PIXEL_LANES - 1)] = supports.abundances[at]
    level, scale = zero, pixel_square
    for spectrum in range(count):
        value = zero - get(cross, spectrum)
        for other in range(count):
            value = fma(splat_pixels(product(gram, spectrum, other)), get(x, other), value)
        put(gradient, spectrum, value)
        level = fma(get(x, spectrum), value, level)
        scale = fma(get(x, spectrum), splat_pixels(gram.diagonal[spectrum]), scale)
    best = steepest = zero
    clearance = ample = splat_pixels(AMPLE_CLEARANCE)
    for spectrum in range(count):
        slope = where(lanes_below(zero, get(x, spectrum)), ample, get(gradient, spectrum) - level)
        needed = splat_pixels(-JOINING_SLOPE) * (scale + splat_pixels(gram.diagonal[spectrum]))
        steeper = lanes_below(slope, minimum(needed, steepest))
        best, steepest = where(steeper, splat_pixels(float(spectrum)), best), where(steeper, slope, steepest)
        clearance = minimum(slope, clearance)
    optimal = lanes & ~lanes_below(steepest, zero)
    put(supports.clearance, 0, where(optimal, maximum(clearance, zero), get(supports.clearance, 0)))
    lanes &= ~optimal
    put(supports.scratch, 0, best)
    for lane in range(PIXEL_LANES if lanes else 0):
        if lanes >> lane & 1:
            supports.entering[lane] = int(supports.scratch[lane])
    return lanes
