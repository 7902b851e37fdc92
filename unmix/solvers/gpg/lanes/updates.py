"""Moves the abundances of a group's supports, drops their members and computes their gradients."""

import math

from unmix.solvers.gpg.gram import Gram
from unmix.solvers.gpg.lanes.matrices import add_outer, clear, get, put, row_start
from unmix.solvers.gpg.lanes.supports import (
    PREFETCHED_LINES,
    Supports,
    lanes_using,
    largest_size,
    members_in,
    pivots,
    prefetch_next_group,
)
from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.simd import (
    PIXEL_LANES,
    Pointer,
    Vector,
    ahead,
    first_lane,
    fma,
    gather,
    lane_rows,
    lanes_below,
    maximum,
    minimum,
    splat_pixels,
    where,
)


@routine
def advance(supports: Supports, top: int, lanes: int, length: Vector) -> tuple[Vector, int, Vector]:
    """Step `length` along `direction`, or until an abundance is zero.

    Return the lengths, the lanes that were stopped, and the slots that stopped them.
    """
    x, zero = supports.abundances, splat_pixels(0.0)
    nearest, blocking, number = splat_pixels(math.inf), zero, zero
    for slot in range(top):
        reach = maximum(get(x, slot), zero) / maximum(zero - get(supports.direction, slot), zero)
        blocking = where(lanes_below(reach, nearest), number, blocking)
        nearest, number = minimum(reach, nearest), number + splat_pixels(1.0)
    blocked = lanes & lanes_below(nearest, length)
    length = where(lanes, minimum(nearest, length), zero)
    for slot in range(top):
        put(x, slot, maximum(fma(length, where(lanes, get(supports.direction, slot), zero), get(x, slot)), zero))
    return length, blocked, blocking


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
    prefetch_next_group(supports, PREFETCHED_LINES)
    clear(supports.column, top + 1)
    pivot, value = detach(supports, lanes, slots, carried)
    factor = where(lanes, splat_pixels(-1.0) / pivot, splat_pixels(0.0))
    shift = where(lanes, factor * value, splat_pixels(0.0))
    for slot in range(top):
        put(carried, slot, fma(shift, get(supports.column, slot), get(carried, slot)))
    add_outer(supports.inverse, top, factor, supports.column)


@routine
def drop_negative(supports: Supports, lanes: int) -> None:
    """Drop members until all abundances are above zero, keeping them optimal on the support."""
    x, zero = supports.abundances, splat_pixels(0.0)
    while lanes:
        top, worst, greatest = largest_size(supports, lanes), zero, splat_pixels(-1.0)
        for slot in range(top):
            # An empty slot's cost is the NaN of 0 / 0, which is never the greatest.
            cost = get(x, slot) * get(x, slot) / pivots(supports, slot)
            cost = where(lanes_below(zero, get(x, slot)), splat_pixels(-1.0), cost)
            worst = where(lanes_below(greatest, cost), splat_pixels(float(slot)), worst)
            greatest = maximum(cost, greatest)
        lanes &= lanes_below(splat_pixels(-1.0), greatest) & lanes_using(supports, 1)
        if lanes:
            remove(supports, top, lanes, worst, x)


@routine
def normalise(supports: Supports, top: int) -> Vector:
    """Make the abundances sum to one, and return their sum before."""
    whole = splat_pixels(0.0)
    for slot in range(top):
        whole = whole + get(supports.abundances, slot)
    for slot in range(top):
        put(supports.abundances, slot, get(supports.abundances, slot) / whole)
    return whole


@routine
def update_gradient(gram: Gram, supports: Supports, top: int) -> tuple[Vector, Vector]:
    """Set `gradient`, less its abundance-weighted mean.

    Return ‖Ax - b‖² - ‖b‖², and the members' abundance-weighted mean squared norm.
    """
    x, gradient, zero = supports.abundances, supports.gradient, splat_pixels(0.0)
    prefetch_next_group(supports, PREFETCHED_LINES)
    pixel_rows = lane_rows(supports.cross, gram.stride, supports.lane_numbers)
    level = fitted = mean_square = zero
    for slot in range(top):
        members, abundance = members_in(supports, slot), get(x, slot)
        cross = where(lanes_using(supports, slot), gather(pixel_rows, members), zero)
        rows = lane_rows(gram.exact, gram.stride, members)
        own = abundance * gather(rows, members)
        value, fitted, mean_square = own - cross, fma(abundance, cross, fitted), mean_square + own
        for other in range(slot):
            product = gather(rows, members_in(supports, other))
            value = fma(product, get(x, other), value)
            put(gradient, other, fma(product, abundance, get(gradient, other)))
        put(gradient, slot, value)
    for slot in range(top):
        level = fma(get(x, slot), get(gradient, slot), level)
    for slot in range(top):
        put(gradient, slot, get(gradient, slot) - level)
    put(gradient, top, zero)
    return level - fitted, mean_square
