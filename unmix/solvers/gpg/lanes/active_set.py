"""Takes the steps of `gpg.active_set` in lanes. The caller chooses the spectra that join."""

from unmix.solvers.gpg.active_set import JOINING_SLOPE, LEAVING_SLOPE, LONGEST_STEP, NEGLIGIBLE_ABUNDANCE
from unmix.solvers.gpg.gram import Gram, product
from unmix.solvers.gpg.lanes.matrices import add_outer, get, multiply, pick, put
from unmix.solvers.gpg.lanes.supports import Supports, count_step, lanes_using, largest_size, members_in, pivots
from unmix.solvers.gpg.lanes.updates import advance, detach, drop_negative, normalise, update_gradient
from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.simd import (
    PIXEL_LANES,
    Vector,
    first_lane,
    fma,
    gather,
    lane_rows,
    lanes_at_most,
    lanes_below,
    maximum,
    minimum,
    splat_pixels,
    sqrt,
    where,
)

_LEAST_CURVATURE = 1e-11  # below it, a joining spectrum is too near the span of the members
_LEAST_GUESSED_CURVATURE = 1e-8  # below it, float32 could not have told that the spectrum belongs
_DRIFTING_CURVATURE = 1e-5  # below it, a guessed member magnifies the rounding of those that join after it
_MOST_JOINS = 400
_MOST_DRIFT = 1e-6  # of the abundances; beyond it, P is too inexact for the descent


@routine
def take_step(gram: Gram, supports: Supports, starting: int, continuing: int) -> tuple[int, int]:
    """Raise each lane's entering spectrum until it is optimal and joins, or until a member reaches zero and leaves.

    Both end in one rank-one update, which all lanes share. Return the lanes where it joined, and those where it is
    to continue. The others are given up.
    """
    lanes, zero, one = starting | continuing, splat_pixels(0.0), splat_pixels(1.0)
    top, sizes = largest_size(supports, lanes), get(supports.sizes, 0)
    count_step(supports, starting)
    entered = where(continuing, get(supports.entered, 0), zero)
    slope, curvature = _entering_direction(gram, supports, top, entered)
    lanes &= lanes_below(slope, zero) & lanes_below(get(supports.steps, 0), splat_pixels(float(_MOST_JOINS)))
    best = minimum((zero - slope) / maximum(curvature, zero), splat_pixels(LONGEST_STEP))
    length, blocked, slots = advance(supports, top, lanes, best)
    put(supports.entered, 0, entered + length)

    joining = lanes & ~blocked & lanes_below(splat_pixels(_LEAST_CURVATURE), curvature)
    joining &= lanes_below(sizes, splat_pixels(float(supports.capacity)))
    blocked &= lanes_below(one, sizes)
    _append(gram, supports, top, joining)
    pivot = detach(supports, blocked, slots, supports.anchored)[0]
    anchor_supports(gram, supports, blocked & lanes_below(slots, one))
    factor = where(joining | blocked, one / where(joining, curvature, zero - pivot), zero)
    supports.rows_used[0] = max(supports.rows_used[0], top + 2)
    add_outer(supports.inverse, top + 1, factor, supports.column)
    return joining, blocked


@routine
def join_members(gram: Gram, supports: Supports, lanes: int, sizes: Vector) -> None:
    """Make the first `sizes` of `members` the supports, less those that come out negative or nearly dependent."""
    drifting = _border_inverse(gram, supports, lanes, sizes)
    sizes = get(supports.sizes, 0)
    put(supports.steps, 0, sizes - splat_pixels(1.0))
    drop_negative(supports, lanes)
    if drifting:
        _undo_drift(gram, supports, drifting)
    anchor_supports(gram, supports, lanes_below(get(supports.sizes, 0), sizes))


@routine
def _border_inverse(gram: Gram, supports: Supports, lanes: int, sizes: Vector) -> int:
    """Build P a member at a time, keeping the abundances optimal whatever their signs.

    Return the lanes with members so similar that rounding may have moved the abundances.
    """
    x, zero, one, top = supports.abundances, splat_pixels(0.0), splat_pixels(1.0), 1
    anchor, pixel_rows = supports.members, lane_rows(supports.cross, gram.stride, supports.lane_numbers)
    anchor_square = pick(gram.diagonal, anchor)
    level, reached = anchor_square - gather(pixel_rows, anchor), one
    put(supports.anchored, 0, anchor_square)
    put(supports.work, 0, zero)
    lanes, drifting = lanes & lanes_below(one, sizes), 0
    while lanes:
        rows = lane_rows(gram.exact, gram.stride, members_in(supports, top))
        shared = gather(rows, anchor)
        offset = shared - anchor_square
        descent = gather(pixel_rows, members_in(supports, top)) + level - shared
        for slot in range(1, top):
            value = get(supports.anchored, slot) - gather(rows, members_in(supports, slot)) + offset
            descent = fma(get(x, slot), value, descent)
            put(supports.work, slot, value)
        put(supports.work, top, zero)
        curvature = gather(rows, members_in(supports, top)) - shared - offset
        multiply(supports.inverse, top, supports.work, supports.column)
        for slot in range(1, top):
            curvature = curvature - get(supports.work, slot) * get(supports.column, slot)
        lanes &= lanes_below(splat_pixels(_LEAST_GUESSED_CURVATURE), curvature)
        drifting |= lanes & lanes_below(curvature, splat_pixels(_DRIFTING_CURVATURE))
        put(supports.anchored, top, where(lanes, shared, zero))
        put(supports.column, 0, get(supports.column, 0) - one)
        put(supports.column, top, one)
        put(supports.column, top + 1, zero)
        top += 1
        factor = where(lanes, one / curvature, zero)
        add_outer(supports.inverse, top, factor, supports.column)
        length = where(lanes, descent * factor, zero)
        for slot in range(top):
            put(x, slot, fma(length, get(supports.column, slot), get(x, slot)))
        reached = reached + where(lanes, one, zero)
        lanes &= lanes_below(reached, sizes)
    supports.rows_used[0] = top + 1
    put(supports.sizes, 0, reached)
    return drifting


@routine
def _undo_drift(gram: Gram, supports: Supports, lanes: int) -> None:
    """Take a Newton step in these lanes. Without it they would fail `refine`, and be solved again alone."""
    top, x = largest_size(supports, lanes), supports.abundances
    update_gradient(gram, supports, top)
    multiply(supports.inverse, top, supports.gradient, supports.direction)
    first = splat_pixels(1.0)
    for slot in range(1, top):
        put(x, slot, where(lanes, get(x, slot) - get(supports.direction, slot), get(x, slot)))
        first = first - get(x, slot)
    put(x, 0, where(lanes, first, get(x, 0)))
    drop_negative(supports, lanes)


@routine
def _entering_direction(gram: Gram, supports: Supports, top: int, entered: Vector) -> tuple[Vector, Vector]:
    """Set `direction` to the change in the members' abundances that best offsets one unit of the entering spectrum.

    Return the objective's slope and curvature along it.
    """
    anchor, entering, zero = supports.members, supports.entering, splat_pixels(0.0)
    pixel_rows = lane_rows(supports.cross, gram.stride, supports.lane_numbers)
    rows = lane_rows(gram.exact, gram.stride, entering)
    shared = gather(rows, anchor)
    offset = shared - pick(gram.diagonal, anchor)
    curvature = pick(gram.diagonal, entering) - shared - offset
    slope = fma(entered, curvature, offset - gather(pixel_rows, entering) + gather(pixel_rows, anchor))
    put(supports.work, 0, zero)
    for slot in range(1, top):
        value = get(supports.anchored, slot) - gather(rows, members_in(supports, slot)) + offset
        value = where(lanes_using(supports, slot), value, zero)
        slope = slope - get(supports.abundances, slot) * value
        put(supports.work, slot, value)
    put(supports.work, top, zero)
    multiply(supports.inverse, top, supports.work, supports.direction)
    for slot in range(1, top):
        curvature = curvature - get(supports.work, slot) * get(supports.direction, slot)
    put(supports.direction, 0, get(supports.direction, 0) - splat_pixels(1.0))
    return slope, curvature


@routine
def anchor_supports(gram: Gram, supports: Supports, lanes: int) -> None:
    """Fill `anchored` anew, for lanes whose first member may have changed."""
    while lanes:
        lane = first_lane(lanes)
        lanes &= lanes - 1
        for at in range(lane, int(supports.sizes[lane]) * PIXEL_LANES, PIXEL_LANES):
            supports.anchored[at] = product(gram, supports.members[lane], supports.members[at])


@routine
def _append(gram: Gram, supports: Supports, top: int, lanes: int) -> None:
    """Make these lanes' entering spectra members, and set `column` to their update of P."""
    zero, one, sizes = splat_pixels(0.0), splat_pixels(1.0), get(supports.sizes, 0)
    # These are written by vector, because a vector that is read soon after its lanes were written stalls the processor.
    before_end = where(lanes, sizes, splat_pixels(-1.0))
    put(supports.direction, top, zero)
    for slot in range(top + 1):
        new = lanes_at_most(before_end * before_end, zero)
        put(supports.column, slot, where(new, one, where(lanes, get(supports.direction, slot), zero)))
        put(supports.abundances, slot, where(new, get(supports.entered, 0), get(supports.abundances, slot)))
        before_end = before_end - one
    put(supports.column, top + 1, zero)
    rest = lanes
    while rest:
        lane = first_lane(rest)
        rest &= rest - 1
        end = int(supports.sizes[lane]) * PIXEL_LANES + lane
        supports.members[end] = supports.entering[lane]
        supports.anchored[end] = product(gram, supports.entering[lane], supports.members[lane])
    put(supports.sizes, 0, sizes + where(lanes, one, zero))


@routine
def refine(gram: Gram, supports: Supports, lanes: int, pixel_square: Vector) -> tuple[int, Vector, Vector]:
    """Undo rounding drift with a Newton step.

    Return the lanes whose support it leaves optimal, with every member clearly above zero, and the results of
    `update_gradient`.
    """
    top, x, zero = largest_size(supports, lanes), supports.abundances, splat_pixels(0.0)
    drift = fit_drift = zero
    excess = normalise(supports, top) - splat_pixels(1.0)
    misfit, mean_square = update_gradient(gram, supports, top)
    multiply(supports.inverse, top, supports.gradient, supports.direction)
    leaving_slope = splat_pixels(LEAVING_SLOPE) * (pixel_square + mean_square)
    for slot in range(top):
        change = get(supports.direction, slot)
        drift, fit_drift = fma(change, change, drift), fma(change, get(supports.gradient, slot), fit_drift)
        put(x, slot, get(x, slot) - change)
        least = minimum(leaving_slope * pivots(supports, slot), splat_pixels(NEGLIGIBLE_ABUNDANCE))
        lanes &= lanes_below(least, get(x, slot)) | ~lanes_using(supports, slot)
    # Similar members can trade abundance without moving the fit. No slope changes by more than twice its move.
    norm = sqrt(pixel_square + mean_square)
    fit_move = sqrt(maximum(fit_drift, zero)) + maximum(excess, zero - excess) * norm
    allowed = fma(splat_pixels(JOINING_SLOPE), norm, get(supports.clearance, 0))
    lanes &= lanes_at_most(fit_move + fit_move, allowed)
    return lanes & lanes_below(drift, splat_pixels(_MOST_DRIFT * _MOST_DRIFT)), misfit, mean_square
