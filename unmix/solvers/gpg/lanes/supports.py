"""Holds the supports of a group of pixels, as `gpg.support` holds one.

Arrays have a slot for each member and a lane for each pixel. Past a lane's size, its abundances and P are zero.
A set of lanes is an integer with a bit for each.
"""

from typing import NamedTuple

import numpy as np

from unmix.solvers.gpg.gram import Gram, GramArrays
from unmix.solvers.gpg.lanes.matrices import add_outer, clear, get, put, row_start
from unmix.solvers.gpg.pixel_batches import CACHE_LINE, Pixels
from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.simd import (
    PIXEL_LANES,
    Pointer,
    Vector,
    address,
    ahead,
    aligned_zeros,
    first_lane,
    fma,
    gather,
    lanes_below,
    maximum,
    minimum,
    prefetch,
    smallest,
    splat_pixels,
    where,
)

AMPLE_CLEARANCE = 1e-7
_MOST_MEMBERS = 64
_PREFETCHED_LINES = 2 * PIXEL_LANES
_PER_MEMBER, _PER_LANE = 8, 7  # the numbers of such float arrays in `Supports`


class SupportsArrays(NamedTuple):
    integers: np.ndarray
    floats: np.ndarray
    capacity: int


class Supports(NamedTuple):
    capacity: int
    cross: Pointer  # a row for each lane, of inner products with the library
    inverse: Pointer  # P
    next_group: Pointer  # its pixels, as the caller holds them
    line_step: int  # from one of their cache lines to the next
    lines_left: Pointer  # one value: how many of those are yet to be prefetched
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
    slots = capacity + 2
    integers = np.zeros((3 + slots, PIXEL_LANES), dtype=np.int64)
    integers[0] = range(PIXEL_LANES)
    vectors = _PER_LANE + _PER_MEMBER * slots + slots * (slots + 1) // 2
    return SupportsArrays(integers, aligned_zeros(vectors, PIXEL_LANES), capacity)


@routine
def open_supports(arrays: SupportsArrays, cross: Pointer, pixels: Pixels, upcoming: int, bands: int) -> Supports:
    """Return empty supports for the pixels whose inner products with the library are the rows of `cross`.

    The group that starts at pixel `upcoming` will be prefetched while these are solved.
    """
    integers, per_lane, length = address(arrays.integers), address(arrays.floats), (arrays.capacity + 2) * PIXEL_LANES
    per_member = ahead(per_lane, _PER_LANE * PIXEL_LANES)
    supports = Supports(
        arrays.capacity,
        cross,
        ahead(per_member, _PER_MEMBER * length),
        ahead(address(pixels.values), upcoming * pixels.pixel_step),
        CACHE_LINE if pixels.band_step == 1 else pixels.band_step,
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
    # A lane that was given up may have left NaN anywhere.
    clear(per_lane, len(arrays.floats))
    put(supports.clearance, 0, splat_pixels(AMPLE_CLEARANCE))
    supports.lines_left[0] = bands * PIXEL_LANES // CACHE_LINE if pixels.band_step == 1 else bands
    return supports


@routine
def prefetch_next_group(supports: Supports) -> None:
    """Prefetch a little more of it. Asking for all at once would stall the processor."""
    left = supports.lines_left[0]
    supports.lines_left[0] = max(left - _PREFETCHED_LINES, 0)
    for line in range(supports.lines_left[0], left):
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


@routine
def advance(supports: Supports, top: int, lanes: int, length: Vector) -> tuple[Vector, int, Vector]:
    """Step `length` along `direction`, or until an abundance is zero.

    Return the lengths, the lanes that were stopped, and the slots that stopped them.
    """
    x, zero, blocking = supports.abundances, splat_pixels(0.0), splat_pixels(-1.0)
    for slot in range(top):
        reach = maximum(get(x, slot), zero) / maximum(zero - get(supports.direction, slot), zero)
        blocking = where(lanes_below(reach, length), splat_pixels(float(slot)), blocking)
        length = minimum(reach, length)
    length = where(lanes, length, zero)
    for slot in range(top):
        put(x, slot, maximum(fma(length, where(lanes, get(supports.direction, slot), zero), get(x, slot)), zero))
    return length, lanes & ~lanes_below(blocking, zero), blocking


@routine
def detach(supports: Supports, lanes: int, slots: Vector, carried: Pointer) -> tuple[Vector, Vector]:
    """Move each lane's last member into its slot, and copy the leaving member's column of P to `column`.

    Return that member's pivot and its value in `carried`. The caller must then update P.
    """
    scratch = supports.scratch
    put(scratch, 0, slots)
    while lanes:
        lane = first_lane(lanes)
        lanes &= lanes - 1
        slot, last = int(scratch[lane]), int(supports.sizes[lane]) - 1
        inverse, column = ahead(supports.inverse, lane), ahead(supports.column, lane)
        last_row = ahead(inverse, row_start(last) * PIXEL_LANES)
        here, end, diagonal = slot * PIXEL_LANES, last * PIXEL_LANES, (row_start(slot) + slot) * PIXEL_LANES
        scratch[PIXEL_LANES + lane], scratch[2 * PIXEL_LANES + lane] = inverse[diagonal], carried[here + lane]
        link, corner, place = last_row[here], last_row[end], diagonal - here
        for other in range(last):
            at = other * PIXEL_LANES
            column[at], inverse[place] = inverse[place], last_row[at]
            last_row[at] = 0.0
            # The member's entries run along its row to the diagonal, and then down its column.
            place += PIXEL_LANES if other < slot else at + PIXEL_LANES
        inverse[diagonal], column[here] = corner, link
        last_row[end] = column[end] = 0.0
        here, end, x = here + lane, end + lane, supports.abundances
        supports.members[here], carried[here], x[here] = supports.members[end], carried[end], x[end]
        carried[end] = x[end] = 0.0
        supports.sizes[lane] = last
    return get(scratch, 1), get(scratch, 2)


@routine
def remove(supports: Supports, top: int, lanes: int, slots: Vector, carried: Pointer) -> None:
    """Drop a member from each of the lanes. `carried` is moved at least cost to have zero there."""
    prefetch_next_group(supports)
    clear(supports.column, top + 1)
    pivot, value = detach(supports, lanes, slots, carried)
    factor = where(lanes, splat_pixels(-1.0) / pivot, splat_pixels(0.0))
    shift = where(lanes, factor * value, splat_pixels(0.0))
    for slot in range(top):
        put(carried, slot, fma(shift, get(supports.column, slot), get(carried, slot)))
    add_outer(supports.inverse, top, factor, supports.column)


@routine
def normalise(supports: Supports, top: int) -> Vector:
    """Make the abundances sum to one, and return their sum before."""
    whole = splat_pixels(0.0)
    for slot in range(top):
        whole = whole + get(supports.abundances, slot)
    factor = splat_pixels(1.0) / whole
    for slot in range(top):
        put(supports.abundances, slot, factor * get(supports.abundances, slot))
    return whole


@routine
def update_gradient(gram: Gram, supports: Supports, top: int) -> tuple[Vector, Vector]:
    """Set `gradient`, less its abundance-weighted mean.

    Return ‖Ax - b‖² - ‖b‖², and the members' abundance-weighted mean squared norm.
    """
    x, gradient, zero = supports.abundances, supports.gradient, splat_pixels(0.0)
    prefetch_next_group(supports)
    level = fitted = mean_square = zero
    for slot in range(top):
        members, abundance = members_in(supports, slot), get(x, slot)
        cross = where(
            lanes_using(supports, slot), gather(supports.cross, gram.stride, supports.lane_numbers, members), zero
        )
        own = abundance * gather(gram.diagonal, 0, members, members)
        value, fitted, mean_square = own - cross, fma(abundance, cross, fitted), mean_square + own
        for other in range(slot):
            product = gather(gram.exact, gram.stride, members, members_in(supports, other))
            value = fma(product, get(x, other), value)
            put(gradient, other, fma(product, abundance, get(gradient, other)))
        put(gradient, slot, value)
    for slot in range(top):
        level = fma(get(x, slot), get(gradient, slot), level)
    for slot in range(top):
        put(gradient, slot, get(gradient, slot) - level)
    put(gradient, top, zero)
    return level - fitted, mean_square
