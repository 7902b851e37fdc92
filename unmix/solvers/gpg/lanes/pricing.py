"""Chooses the spectrum that joins one lane's support, from a large library.

Spectra are ranked in float32. A pixel's float64 product is computed only for one that joins, or that float32 cannot
rule out at the end.
"""

import math
from typing import NamedTuple

import numpy as np

from unmix.solvers.gpg.active_set import FLOAT32_ROUNDING, JOINING_SLOPE
from unmix.solvers.gpg.coarse_product import product_rounding
from unmix.solvers.gpg.gram import PRICING_WIDTH, Gram
from unmix.solvers.gpg.lanes.matrices import get, put
from unmix.solvers.gpg.lanes.supports import AMPLE_CLEARANCE, Supports, largest_size
from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.simd import (
    LANES,
    PIXEL_LANES,
    WIDE_LANES,
    WIDE_LANES32,
    Pointer,
    ahead,
    first_lane,
    fma,
    lanes_at_most,
    lanes_below,
    load,
    load_wide,
    minimum,
    smallest,
    splat,
    splat_pixels,
    splat_wide,
    store,
    total,
    where,
)

# Rounding seldom reaches this share of its bound. If it does, the step finds no descent and gives the lane up.
_LIKELY_SHARE = 0.25
_CONTENDING_SHARE = 0.02  # about the usual rounding. A wrong ranking changes only the order in which spectra join.
HALF_WIDTH = PRICING_WIDTH // 2
TESTED_AT_ONCE = 2 * LANES  # spectra, whose float64 products with a member fill a cache line


class Pricing(NamedTuple):
    # A row for each lane:
    centred: Pointer
    coarse_cross: Pointer  # inner products with the library
    gradient: Pointer
    lowest: Pointer  # two vectors: the least gradient in each of their lanes, and the block of spectra that has it
    tested: Pointer  # a bit for each spectrum whose float64 product a test has computed
    # As in `Supports`:
    norms: Pointer  # of the centred pixels
    weights: Pointer  # the abundances in float32
    # For all lanes:
    mixed: Pointer  # room for TESTED_AT_ONCE float64 values
    has_all_cross: bool  # whether the float64 products were all computed beforehand


@routine
def start_from_nearest(gram: Gram, supports: Supports, pricing: Pricing, coarse_diagonal: Pointer) -> None:
    """Make each support the spectrum nearest to its pixel, as far as float32 can tell."""
    # Half the squared distance, less a constant, is the gradient that half the diagonal would give as a member's row.
    store(pricing.weights, 0, splat_pixels(0.5))
    for lane in range(PIXEL_LANES):
        supports.members[lane] = 0
        _update_gradient(gram, supports, pricing, coarse_diagonal, lane, 1)
        supports.members[lane] = supports.entering[lane] = _lowest_spectrum(gram, pricing, lane)
        supports.anchored[lane] = gram.diagonal[supports.members[lane]]
    for place in range(0 if pricing.has_all_cross else PIXEL_LANES * gram.stride // TESTED_AT_ONCE):
        pricing.tested[place] = 0
    _set_entering_cross(gram, supports, pricing, (1 << PIXEL_LANES) - 1)
    put(supports.sizes, 0, splat_pixels(1.0))
    put(supports.abundances, 0, splat_pixels(1.0))


@routine
def price(gram: Gram, supports: Supports, pricing: Pricing, lanes: int) -> int:
    """Set `entering` to the spectrum of steepest descent, and return those of the lanes that have one.

    Each stage is finished for all lanes before the next, so that the processor can overlap them.
    """
    top = largest_size(supports, lanes)
    for slot in range(top):
        store(pricing.weights, slot * PIXEL_LANES, get(supports.abundances, slot))
    rest = lanes
    while rest:
        lane = first_lane(rest)
        rest &= rest - 1
        # Adding empty slots changes nothing, and with short rows is quicker than loops of varying length.
        size = top if gram.stride == PRICING_WIDTH else int(supports.sizes[lane])
        _update_gradient(gram, supports, pricing, gram.coarse, lane, size)

    norms = get(pricing.norms, 0)
    terms = (get(supports.sizes, 0) + splat_pixels(3.0)) * (splat_pixels(1.0) + norms)
    margins = fma(terms, splat_pixels(FLOAT32_ROUNDING), splat_pixels(product_rounding(gram.bands)) * norms)
    put(supports.scratch, 0, margins)
    rest, uncertain = lanes, 0
    while rest:
        lane = first_lane(rest)
        rest &= rest - 1
        spectrum = supports.entering[lane] = _lowest_spectrum(gram, pricing, lane)
        gradient = ahead(pricing.gradient, lane * gram.stride)
        slope = gradient[spectrum] - gradient[supports.members[lane]]
        uncertain |= int(slope > -_LIKELY_SHARE * supports.scratch[lane]) << lane
    while uncertain:
        lane = first_lane(uncertain)
        uncertain &= uncertain - 1
        spectrum = _exact_candidate(gram, supports, pricing, lane, supports.scratch[lane])
        if spectrum < 0:
            lanes &= ~(1 << lane)
        else:
            supports.entering[lane] = spectrum
    _set_entering_cross(gram, supports, pricing, lanes)
    return lanes


@routine
def _update_gradient(gram: Gram, supports: Supports, pricing: Pricing, matrix: Pointer, lane: int, size: int) -> None:
    """Set the lane's `gradient` to its members' weighted rows of `matrix` less the pixel's products."""
    cross, gradient = ahead(pricing.coarse_cross, lane * gram.stride), ahead(pricing.gradient, lane * gram.stride)
    members, weights = ahead(supports.members, lane), ahead(pricing.weights, lane)
    lowest = splat_wide(np.float32(np.inf))
    zero = blocks = splat_wide(np.float32(0.0))
    whole = (gram.spectrum_count + HALF_WIDTH - 1) // PRICING_WIDTH * PRICING_WIDTH
    for at in range(0, whole, PRICING_WIDTH):
        s0 = s1 = s2 = s3 = zero
        for member in range(0, size * PIXEL_LANES, PIXEL_LANES):
            row, weight = ahead(matrix, members[member] * gram.stride + at), splat_wide(weights[member])
            s0 = fma(weight, load_wide(row, 0), s0)
            s1 = fma(weight, load_wide(row, WIDE_LANES32), s1)
            s2 = fma(weight, load_wide(row, 2 * WIDE_LANES32), s2)
            s3 = fma(weight, load_wide(row, 3 * WIDE_LANES32), s3)
        s0, s1 = s0 - load_wide(cross, at), s1 - load_wide(cross, at + WIDE_LANES32)
        s2, s3 = s2 - load_wide(cross, at + 2 * WIDE_LANES32), s3 - load_wide(cross, at + 3 * WIDE_LANES32)
        store(gradient, at, s0)
        store(gradient, at + WIDE_LANES32, s1)
        store(gradient, at + 2 * WIDE_LANES32, s2)
        store(gradient, at + 3 * WIDE_LANES32, s3)
        low = minimum(minimum(s0, s1), minimum(s2, s3))
        blocks = where(lanes_below(low, lowest), splat_wide(np.float32(at)), blocks)
        lowest = minimum(low, lowest)
    if whole < gram.spectrum_count:  # the last block is at most half full
        s0 = s1 = zero
        for member in range(0, size * PIXEL_LANES, PIXEL_LANES):
            row, weight = ahead(matrix, members[member] * gram.stride + whole), splat_wide(weights[member])
            s0, s1 = fma(weight, load_wide(row, 0), s0), fma(weight, load_wide(row, WIDE_LANES32), s1)
        s0, s1 = s0 - load_wide(cross, whole), s1 - load_wide(cross, whole + WIDE_LANES32)
        store(gradient, whole, s0)
        store(gradient, whole + WIDE_LANES32, s1)
        blocks = where(lanes_below(minimum(s0, s1), lowest), splat_wide(np.float32(whole)), blocks)
        lowest = minimum(minimum(s0, s1), lowest)
    store(pricing.lowest, 2 * lane * WIDE_LANES32, lowest)
    store(pricing.lowest, (2 * lane + 1) * WIDE_LANES32, blocks)


@routine
def _lowest_spectrum(gram: Gram, pricing: Pricing, lane: int) -> int:
    """Return the first spectrum at which the lane's gradient is lowest."""
    lowest = load_wide(pricing.lowest, 2 * lane * WIDE_LANES32)
    least, first = splat_wide(smallest(lowest)), 0
    if gram.stride > PRICING_WIDTH:
        blocks = load_wide(pricing.lowest, (2 * lane + 1) * WIDE_LANES32)
        first = int(smallest(where(lanes_at_most(lowest, least), blocks, splat_wide(np.float32(gram.stride)))))
    block = ahead(pricing.gradient, lane * gram.stride + first)
    found = lanes_at_most(load_wide(block, 0), least)
    found |= lanes_at_most(load_wide(block, WIDE_LANES32), least) << WIDE_LANES32
    found |= lanes_at_most(load_wide(block, 2 * WIDE_LANES32), least) << 2 * WIDE_LANES32
    found |= lanes_at_most(load_wide(block, 3 * WIDE_LANES32), least) << 3 * WIDE_LANES32
    return min(first + first_lane(found), gram.spectrum_count - 1)


@routine
def _exact_candidate(gram: Gram, supports: Supports, pricing: Pricing, lane: int, rounding_margin: float) -> int:
    """Return the spectrum of steepest descent among those that float32 could not rule out, or -1.

    Those that it ranked close to `entering` are tested first, and the rest only if none of them would join.
    """
    gradient, cross = ahead(pricing.gradient, lane * gram.stride), ahead(supports.cross, lane * gram.stride)
    scale, level = pricing.norms[lane] * pricing.norms[lane], -cross[supports.members[lane]]
    contending = gradient[supports.entering[lane]] + _CONTENDING_SHARE * rounding_margin
    for at in range(lane, int(supports.sizes[lane]) * PIXEL_LANES, PIXEL_LANES):
        level += supports.abundances[at] * supports.anchored[at]
        scale += supports.abundances[at] * gram.diagonal[supports.members[at]]
        gradient[supports.members[at]] = math.inf
    best, steepest, clearance = -1, 0.0, AMPLE_CLEARANCE
    for is_last in range(0 if contending < level else 1, 2):
        limit = splat(np.float32(level + rounding_margin + AMPLE_CLEARANCE if is_last else contending))
        for at in range(0, gram.spectrum_count, TESTED_AT_ONCE):
            candidates = lanes_below(load(gradient, at), limit)
            if candidates:
                _mix_exact_rows(gram, supports, pricing, lane, at)
                _complete_cross(gram, supports, pricing, lane, at, candidates)
            while candidates:
                place = first_lane(candidates)
                candidates &= candidates - 1
                spectrum = at + place
                slope = pricing.mixed[place] - cross[spectrum] - level
                if slope < min(steepest, -JOINING_SLOPE * (scale + gram.diagonal[spectrum])):
                    best, steepest = spectrum, slope
                clearance = min(clearance, slope)
        if best >= 0:
            return best
    supports.clearance[lane] = max(clearance, 0.0)
    return -1


@routine
def _mix_exact_rows(gram: Gram, supports: Supports, pricing: Pricing, lane: int, first: int) -> None:
    """Set `mixed` to the fit's products with the TESTED_AT_ONCE spectra from `first`."""
    low = high = splat(0.0)
    for at in range(lane, int(supports.sizes[lane]) * PIXEL_LANES, PIXEL_LANES):
        row, weight = ahead(gram.exact, supports.members[at] * gram.stride + first), splat(supports.abundances[at])
        low, high = fma(weight, load(row, 0), low), fma(weight, load(row, LANES), high)
    store(pricing.mixed, 0, low)
    store(pricing.mixed, LANES, high)


@routine
def _complete_cross(gram: Gram, supports: Supports, pricing: Pricing, lane: int, first: int, needed: int) -> None:
    """Compute the products that an earlier test has not. `needed` has a bit for each spectrum from `first`."""
    if pricing.has_all_cross:
        return
    place = (lane * gram.stride + first) // TESTED_AT_ONCE
    needed &= ~pricing.tested[place]
    pricing.tested[place] |= needed
    while needed:
        set_exact_cross(gram, supports, pricing, lane, first + first_lane(needed))
        needed &= needed - 1


@routine
def set_exact_cross(gram: Gram, supports: Supports, pricing: Pricing, lane: int, spectrum: int) -> None:
    pixel, row = ahead(pricing.centred, lane * gram.band_stride), ahead(gram.spectra, spectrum * gram.band_stride)
    s0 = s1 = s2 = s3 = splat_wide(0.0)
    for at in range(0, gram.band_stride, 4 * WIDE_LANES):
        s0 = fma(load_wide(pixel, at), load_wide(row, at), s0)
        s1 = fma(load_wide(pixel, at + WIDE_LANES), load_wide(row, at + WIDE_LANES), s1)
        s2 = fma(load_wide(pixel, at + 2 * WIDE_LANES), load_wide(row, at + 2 * WIDE_LANES), s2)
        s3 = fma(load_wide(pixel, at + 3 * WIDE_LANES), load_wide(row, at + 3 * WIDE_LANES), s3)
    supports.cross[lane * gram.stride + spectrum] = total((s0 + s1) + (s2 + s3))


@routine
def _set_entering_cross(gram: Gram, supports: Supports, pricing: Pricing, lanes: int) -> None:
    while lanes and not pricing.has_all_cross:
        lane = first_lane(lanes)
        lanes &= lanes - 1
        set_exact_cross(gram, supports, pricing, lane, supports.entering[lane])
