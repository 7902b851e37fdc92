"""Holds the supports of a group of pixels, as `gpg.support` holds one.

Arrays have a slot for each member and a lane for each pixel. Past a lane's size, its abundances and P are zero.
A set of lanes is an integer with a bit for each.
"""

from typing import NamedTuple

import numpy as np

from unmix.solvers.gpg.gram import GramArrays
from unmix.solvers.gpg.lanes.matrices import clear, get, put, row_start
from unmix.solvers.gpg.pixel_batches import CACHE_LINE, Pixels
from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.simd import (
    PIXEL_LANES,
    Pointer,
    Vector,
    address,
    ahead,
    aligned_zeros,
    lanes_below,
    prefetch,
    smallest,
    splat_pixels,
    where,
)

AMPLE_CLEARANCE = 1e-7  # a slope that rounding drift seldom reaches
_MOST_MEMBERS = 64
_SLOTS = _MOST_MEMBERS + 2  # for any library, so that one register can address all the arrays
PREFETCHED_LINES = 3 * PIXEL_LANES  # at a time
_PER_MEMBER, _PER_LANE = 8, 7  # the float arrays for each member in `Supports`, and its float vectors for each lane


class SupportsArrays(NamedTuple):
    integers: np.ndarray
    floats: np.ndarray
    capacity: int


class Supports(NamedTuple):
    capacity: int
    cross: Pointer  # a row for each lane, of inner products with the library
    inverse: Pointer  # P
    rows_used: Pointer  # one value: how many rows of P have been written
    next_group: Pointer  # its pixels, as the caller holds them
    line_step: int  # from one of their cache lines to the next
    line_count: int
    lines_done: Pointer  # one value: how many of those have been prefetched
    # Per member:
    members: Pointer  # library indices
    abundances: Pointer
    direction: Pointer
    gradient: Pointer
    target: Pointer
    work: Pointer
    term: Pointer
    anchored: Pointer  # inner products with the first member
    column: Pointer  # of the next rank-one update of P
    # Per lane:
    lane_numbers: Pointer
    entering: Pointer  # the library index of the spectrum that is joining
    sizes: Pointer  # as floats, to compare with vectors
    entered: Pointer  # the abundance that the joining spectrum has reached
    steps: Pointer
    clearance: Pointer  # once optimal, a lower bound on the slopes of the spectra outside the support
    scratch: Pointer  # three vectors, for passing values to and from single lanes


def allocate_supports(gram: GramArrays) -> SupportsArrays:
    capacity = min(gram.spectrum_count, gram.bands + 1, _MOST_MEMBERS)
    integers = np.zeros((3 + _SLOTS, PIXEL_LANES), dtype=np.int64)
    integers[0] = range(PIXEL_LANES)
    vectors = _PER_LANE + _PER_MEMBER * _SLOTS + (capacity + 2) * (capacity + 3) // 2
    return SupportsArrays(integers, aligned_zeros(vectors, PIXEL_LANES), capacity)


@routine
def open_supports(arrays: SupportsArrays, cross: Pointer, pixels: Pixels, upcoming: int, bands: int) -> Supports:
    """Return empty supports for the pixels whose inner products with the library are the rows of `cross`.

    The group that starts at pixel `upcoming` will be prefetched while these are solved.
    """
    integers, per_lane, length = address(arrays.integers), address(arrays.floats), _SLOTS * PIXEL_LANES
    per_member = ahead(per_lane, _PER_LANE * PIXEL_LANES)
    supports = Supports(
        arrays.capacity,
        cross,
        ahead(per_member, _PER_MEMBER * length),
        ahead(integers, 2 * PIXEL_LANES + 1),
        ahead(address(pixels.values), upcoming * pixels.pixel_step),
        CACHE_LINE if pixels.band_step == 1 else pixels.band_step,
        bands * PIXEL_LANES // CACHE_LINE if pixels.band_step == 1 else bands,
        ahead(integers, 2 * PIXEL_LANES),
        ahead(integers, 3 * PIXEL_LANES),
        per_member,
        ahead(per_member, length),
        ahead(per_member, 2 * length),
        ahead(per_member, 3 * length),
        ahead(per_member, 4 * length),
        ahead(per_member, 5 * length),
        ahead(per_member, 6 * length),
        ahead(per_member, 7 * length),
        integers,
        ahead(integers, PIXEL_LANES),
        per_lane,
        ahead(per_lane, PIXEL_LANES),
        ahead(per_lane, 2 * PIXEL_LANES),
        ahead(per_lane, 3 * PIXEL_LANES),
        ahead(per_lane, 4 * PIXEL_LANES),
    )
    clear(supports.steps, 1)
    clear(supports.abundances, arrays.capacity + 2)
    clear(supports.inverse, row_start(supports.rows_used[0]))
    supports.rows_used[0] = 0
    put(supports.clearance, 0, splat_pixels(AMPLE_CLEARANCE))
    supports.lines_done[0] = 0
    return supports


@routine
def prefetch_next_group(supports: Supports, count: int) -> None:
    """Prefetch up to `count` more cache lines of the next group. Asking for all at once would stall the processor."""
    first = supports.lines_done[0]
    last = supports.lines_done[0] = min(first + count, supports.line_count)
    for line in range(first, last):
        prefetch(ahead(supports.next_group, line * supports.line_step))


@routine
def largest_size(supports: Supports, lanes: int) -> int:
    return int(-smallest(where(lanes, splat_pixels(0.0) - get(supports.sizes, 0), splat_pixels(0.0))))


@routine
def lanes_using(supports: Supports, slot: int) -> int:
    return lanes_below(splat_pixels(float(slot)), get(supports.sizes, 0))


@routine
def members_in(supports: Supports, slot: int) -> Pointer:
    return ahead(supports.members, slot * PIXEL_LANES)


@routine
def pivots(supports: Supports, slot: int) -> Vector:
    """Return the slot's diagonal entries of P."""
    return get(supports.inverse, row_start(slot) + slot)


@routine
def count_step(supports: Supports, lanes: int) -> None:
    put(supports.steps, 0, get(supports.steps, 0) + where(lanes, splat_pixels(1.0), splat_pixels(0.0)))
