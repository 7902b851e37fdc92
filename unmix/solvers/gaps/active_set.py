"""Finds the exact λ = 0 answer for a pixel whose Gram matrix is filled row by row."""

import math

import numpy as np

from unmix.solvers.gaps.transform import LEAST_KEPT
from unmix.solvers.gpg.active_set import add_spectrum, minimise
from unmix.solvers.gpg.gram import Gram, product
from unmix.solvers.gpg.lazy_rows import LazyRows, fill_row
from unmix.solvers.gpg.start import LARGEST_TRACE, MOST_FOR_FULL_START, start
from unmix.solvers.gpg.support import Support, apply_inverse, pivot, rebuild_inverse, wipe
from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.simd import (
    WIDE_LANES,
    Pointer,
    address,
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
from unmix.solvers.kernels.vectors import add_scaled, dot, set_scaled

_CLEAR_SLOPE = 1e-9  # a spectrum with less to offer is left to `minimise`, which tells it from rounding


@routine
def minimise_lazily(
    gram: Gram,
    rows: LazyRows,
    support: Support,
    inverse: np.ndarray,
    is_capped: bool,
    square: float,
    slopes: Pointer,
    most: int,
) -> tuple[int, int, float]:
    """Do what `start` and `minimise` do, but fill each spectrum's row of the Gram matrix before it joins.

    `inverse` is from `full_inverse` over all the bands. It must have no rows if the spectra are rescaled.
    """
    # The search under a cap depends on the order of the members, so it needs the start that a complete pixel has.
    from_all = (is_capped or len(inverse) > 0) and gram.spectrum_count <= min(MOST_FOR_FULL_START, gram.bands)
    size, steps = start(gram, support, support.inverse, from_all and _invert_all(gram, rows, support, inverse)), 0
    fill_row(gram, rows, support.members[0])
    while steps < min(most, 4 * support.capacity):
        spectrum, slope = _steepest(gram, support, size, slopes)
        if not slope < -_CLEAR_SLOPE * (square + gram.diagonal[spectrum]):
            break
        fill_row(gram, rows, spectrum)
        size, steps = add_spectrum(gram, support, size, spectrum), steps + 1
    # At first no steps are allowed, so it only removes drift and says whether any spectrum still wants to join.
    allowed = 0
    while True:
        size, more, residual_square = minimise(gram, support, size, square, allowed)
        if not more or allowed == most - steps:
            return size, steps + more, residual_square
        allowed = most - steps
        for spectrum in range(gram.spectrum_count):
            fill_row(gram, rows, spectrum)


@routine
def _invert_all(gram: Gram, rows: LazyRows, support: Support, inverse: np.ndarray) -> bool:
    """Set P for the whole library. Return False, with the support left empty, if the library is nearly dependent."""
    count, trace, widest = gram.spectrum_count, 0.0, 0.0
    for spectrum in range(count):
        fill_row(gram, rows, spectrum)
        support.members[spectrum] = spectrum
    if len(inverse):
        _downdate_inverse(gram, rows, support, address(inverse))
    else:
        rebuild_inverse(gram, support, count)
    for spectrum in range(count):
        trace += pivot(support, spectrum)
        widest = max(widest, gram.diagonal[spectrum] - 2.0 * product(gram, 0, spectrum) + gram.diagonal[0])
        support.coarse_cross[spectrum] = support.cross[spectrum]
    if 0.0 < trace * widest < LARGEST_TRACE:
        return True
    wipe(support)
    return False


@routine
def _downdate_inverse(gram: Gram, rows: LazyRows, support: Support, whole: Pointer) -> None:
    """Set P from that over all the bands, by Sherman and Morrison's formula for each missing direction."""
    count, stride, image = gram.spectrum_count, support.stride, support.direction
    set_scaled(support.inverse, 1.0, whole, count * stride)
    for gap in range(rows.rank):
        vector = ahead(rows.vectors, gap * gram.stride)
        apply_inverse(support, count, 1.0, vector, image)
        kept = 1.0 - dot(vector, image, count)
        factor = 1.0 / kept if kept > LEAST_KEPT else math.inf
        for member in range(count):
            add_scaled(ahead(support.inverse, member * stride), factor * image[member], image, count)


@routine
def _steepest(gram: Gram, support: Support, size: int, slopes: Pointer) -> tuple[int, float]:
    """Return the spectrum outside the support with the lowest gradient, and how far that is above the members'."""
    zero, width = splat_wide(0.0), 4 * WIDE_LANES
    for at in range(0, gram.spectrum_count, width):
        s0 = s1 = s2 = s3 = zero
        for member in range(size):
            row = ahead(gram.exact, support.members[member] * gram.stride + at)
            weight = splat_wide(support.abundances[member])
            s0, s1 = fma(weight, load_wide(row, 0), s0), fma(weight, load_wide(row, WIDE_LANES), s1)
            s2, s3 = fma(weight, load_wide(row, 2 * WIDE_LANES), s2), fma(weight, load_wide(row, 3 * WIDE_LANES), s3)
        for part, sums in enumerate((s0, s1, s2, s3)):
            store(slopes, at + part * WIDE_LANES, sums - load_wide(support.cross, at + part * WIDE_LANES))
    level, lowest = slopes[support.members[0]], splat_wide(math.inf)
    store(slopes, gram.spectrum_count, lowest)
    for member in range(size):
        slopes[support.members[member]] = math.inf
    for at in range(0, gram.spectrum_count, WIDE_LANES):
        lowest = minimum(lowest, load_wide(slopes, at))
    least = smallest(lowest)
    for at in range(0, gram.spectrum_count, WIDE_LANES):
        lanes = lanes_at_most(load_wide(slopes, at), splat_wide(least))
        if lanes:
            return min(at + first_lane(lanes), gram.spectrum_count - 1), least - level
    return 0, 0.0
