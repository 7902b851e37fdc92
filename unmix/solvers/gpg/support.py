"""Holds one pixel's support: the spectra in use, their abundances, and the inverse Hessian on them.

`inverse` is P, the inverse of the members' Gram matrix on the directions that keep the sum of abundances.
So -P·gradient is the Newton step, and 1/P[i, i] is member i's squared distance from the affine span of the
others. A member joins or leaves by one rank-one update, which vectorises where a triangular solve would not.
Routines take the number of members as `size` and return the new one. Past it, abundances and P are zero.
"""

import math
from typing import NamedTuple

import numpy as np

from unmix.solvers.gpg.gram import Gram, GramArrays, product
from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.simd import (
    LANES,
    WIDE_LANES32,
    Pointer,
    address,
    ahead,
    aligned_zeros,
    fma,
    load,
    minimum,
    padded,
    smallest,
    splat,
    store,
)
from unmix.solvers.kernels.vectors import add_scaled, clear, clear_last_vector, dot, set_scaled

NEVER_PRICED = -1e30  # as a member's coarse product with the pixel, it keeps pricing from choosing it again
_LEAST_CURVATURE = 1e-30
_ROUNDING = 1e-16
_TOLERATED_ROUNDING = 1e-7
_REFINEMENTS = 3
_VECTORS = 7


class SupportArrays(NamedTuple):
    members: np.ndarray
    per_member: np.ndarray
    inverse: np.ndarray
    per_spectrum: np.ndarray
    slopes: np.ndarray


class Support(NamedTuple):
    members: Pointer  # library indices
    abundances: Pointer
    direction: Pointer
    gradient: Pointer
    target: Pointer
    work: Pointer
    previous: Pointer
    inverse: Pointer
    largest_update: Pointer  # one value: the rounding error of `inverse` is in proportion to it
    stride: int
    capacity: int
    # Per library spectrum:
    cross: Pointer  # inner products with the pixel
    coarse_cross: Pointer
    coarse_gradient: Pointer
    coarse_abundances: Pointer  # per member; it is kept here because it is float32 too
    slopes: Pointer  # scratch for one vector of slopes in float64


def support_stride(gram: GramArrays) -> int:
    return padded(min(gram.spectrum_count, gram.bands + 1) + 1)


def allocate_support(gram: GramArrays) -> SupportArrays:
    stride, spectra = support_stride(gram), gram.coarse.shape[1]
    return SupportArrays(
        np.zeros(stride, dtype=np.int64),
        aligned_zeros(_VECTORS, stride),
        aligned_zeros(stride, stride),
        aligned_zeros(3, spectra, dtype=np.float32),
        aligned_zeros(WIDE_LANES32),
    )


@routine
def open_support(arrays: SupportArrays, gram: Gram, cross: Pointer) -> Support:
    """Return an empty support for the pixel whose inner products with the library are `cross`."""
    stride, vectors, coarse = len(arrays.members), address(arrays.per_member), address(arrays.per_spectrum)
    for spectrum in range(gram.spectrum_count):
        coarse[spectrum] = cross[spectrum]
    for padding in range(gram.spectrum_count, gram.stride):
        coarse[padding] = NEVER_PRICED
    return Support(
        address(arrays.members),
        vectors,
        ahead(vectors, stride),
        ahead(vectors, 2 * stride),
        ahead(vectors, 3 * stride),
        ahead(vectors, 4 * stride),
        ahead(vectors, 5 * stride),
        address(arrays.inverse),
        ahead(vectors, 6 * stride),
        stride,
        min(gram.spectrum_count, gram.bands + 1),
        cross,
        coarse,
        ahead(coarse, gram.stride),
        ahead(coarse, 2 * gram.stride),
        address(arrays.slopes),
    )


@routine
def empty(support: Support, size: int) -> None:
    """Remove all members, ready for the next pixel."""
    for member in range(size):
        clear(ahead(support.inverse, member * support.stride), size)
        support.coarse_cross[support.members[member]] = support.cross[support.members[member]]
    clear(support.abundances, size)
    support.largest_update[0] = 0.0


@routine
def wipe(support: Support) -> None:
    """Zero the whole workspace after a numerical breakdown, so that no NaN is left for the next pixel."""
    clear(support.abundances, _VECTORS * support.stride)
    clear(support.inverse, support.stride * support.stride)


@routine
def pivot(support: Support, member: int) -> float:
    """Return the member's diagonal entry of P."""
    return support.inverse[member * (support.stride + 1)]


@routine
def apply_inverse(support: Support, size: int, factor: float, vector: Pointer, result: Pointer) -> None:
    """Set `result` to factor · P · vector, zero-padded far enough for one more member."""
    for at in range(0, size + 1, LANES):
        sums = splat(0.0)
        for member in range(size):
            sums = fma(splat(vector[member]), load(support.inverse, member * support.stride + at), sums)
        store(result, at, splat(factor) * sums)


@routine
def _add_outer(support: Support, size: int, factor: float, vector: Pointer) -> None:
    for at in range(0, size, LANES):
        scaled = splat(factor) * load(vector, at)
        for member in range(size):
            place = member * support.stride + at
            store(support.inverse, place, fma(splat(vector[member]), scaled, load(support.inverse, place)))


@routine
def entering_direction(gram: Gram, support: Support, size: int, spectrum: int) -> tuple[float, float]:
    """Set `direction` to the change in the members' abundances that best offsets one unit of `spectrum`.

    Return the objective's slope and curvature along it. The abundances must be optimal on the support.
    """
    anchor = support.members[0]
    shared = product(gram, anchor, spectrum)
    offset = shared - product(gram, anchor, anchor)
    slope = offset - support.cross[spectrum] + support.cross[anchor]
    clear_last_vector(support.work, size)
    for member in range(size):
        other = support.members[member]
        support.work[member] = product(gram, other, spectrum) - product(gram, anchor, other) - offset
        slope += support.abundances[member] * support.work[member]
    apply_inverse(support, size, -1.0, support.work, support.direction)
    curvature = gram.diagonal[spectrum] - shared - offset + dot(support.work, support.direction, size)
    support.direction[0] -= 1.0
    return slope, curvature


@routine
def refined_entering_direction(gram: Gram, support: Support, size: int, spectrum: int) -> tuple[float, float]:
    """Call `entering_direction`, and refine it iteratively if nearly dependent members have made P inexact."""
    slope, curvature = entering_direction(gram, support, size, spectrum)
    rounding_margin = _ROUNDING * support.largest_update[0] * dot(support.work, support.work, size)
    if rounding_margin <= _TOLERATED_ROUNDING * curvature:
        return slope, curvature
    direction, excess = support.direction, support.work
    for _ in range(_REFINEMENTS):
        curvature, drift = gram.diagonal[spectrum], 1.0
        for member in range(size):
            drift += direction[member]
        direction[0] -= drift
        for member in range(size):
            row = support.members[member]
            excess[member] = product(gram, row, spectrum)
            curvature += direction[member] * excess[member]
            for other in range(size):
                excess[member] += direction[other] * product(gram, row, support.members[other])
            curvature += direction[member] * excess[member]
        for member in range(size - 1, -1, -1):
            excess[member] -= excess[0]
        apply_inverse(support, size, -1.0, excess, support.previous)
        add_scaled(direction, 1.0, support.previous, size)
    return slope, curvature


@routine
def set_member(support: Support, member: int, spectrum: int) -> None:
    support.members[member] = spectrum
    support.coarse_cross[spectrum] = NEVER_PRICED


@routine
def append(gram: Gram, support: Support, size: int, spectrum: int, curvature: float) -> int:
    """Add the spectrum whose entering direction was just computed. The caller sets its abundance."""
    set_member(support, size, spectrum)
    if size:
        support.direction[size] = 1.0
        length = dot(support.direction, support.direction, size + 1)
        factor = 1.0 / max(curvature, _ROUNDING * length * gram.diagonal[spectrum], _LEAST_CURVATURE)
        support.largest_update[0] = max(support.largest_update[0], factor * length)
        _add_outer(support, size + 1, factor, support.direction)
    return size + 1


@routine
def remove(support: Support, size: int, member: int, carried: Pointer) -> int:
    """Drop a member, and move the last one into its place. `carried` is moved at least cost to have zero there."""
    last, stride, column = size - 1, support.stride, support.work
    if last:
        set_scaled(column, 1.0, ahead(support.inverse, member * stride), size)
        factor = -1.0 / max(column[member], _LEAST_CURVATURE)
        add_scaled(carried, factor * carried[member], column, size)
        _add_outer(support, size, factor, column)
    support.coarse_cross[support.members[member]] = support.cross[support.members[member]]
    support.members[member] = support.members[last]
    carried_last, abundance_last = carried[last], support.abundances[last]
    carried[member], support.abundances[member] = carried_last, abundance_last
    carried[last] = support.abundances[last] = 0.0
    set_scaled(ahead(support.inverse, member * stride), 1.0, ahead(support.inverse, last * stride), size)
    clear(ahead(support.inverse, last * stride), size)
    for row in range(last):
        support.inverse[row * stride + member] = support.inverse[row * stride + last]
        support.inverse[row * stride + last] = 0.0
    return last


@routine
def rebuild_inverse(gram: Gram, support: Support, size: int) -> None:
    """Compute P again from the members, to remove the rounding errors of many updates."""
    for member in range(size):
        clear(ahead(support.inverse, member * support.stride), size)
    support.largest_update[0] = 0.0
    for member in range(size):
        spectrum = support.members[member]
        curvature = refined_entering_direction(gram, support, member, spectrum)[1] if member else 0.0
        append(gram, support, member, spectrum, curvature)


@routine
def advance(support: Support, size: int, length: float) -> tuple[float, int]:
    """Step `length` along `direction`, or until an abundance is zero. Return the length, and that member or -1."""
    zero, never, reaches = splat(0.0), splat(math.inf), support.previous
    nearest = never
    for at in range(0, size, LANES):
        room, fall = load(support.abundances, at), zero - minimum(load(support.direction, at), zero)
        reach = minimum((room - minimum(room, zero)) / fall, never)  # `minimum` also replaces the NaN of 0 / 0
        store(reaches, at, reach)
        nearest = minimum(reach, nearest)
    least, blocking = smallest(nearest), -1
    if least <= length:
        length = least
        for member in range(size):
            blocking = member if reaches[member] == least else blocking
    add_scaled(support.abundances, length, support.direction, size)
    return length, blocking


@routine
def update_gradient(gram: Gram, support: Support, size: int) -> float:
    """Set `gradient`, less its abundance-weighted mean, and return ‖Ax - b‖² - ‖b‖²."""
    level = fitted = 0.0
    for member in range(size):
        spectrum = support.members[member]
        value = -support.cross[spectrum]
        for other in range(size):
            value += support.abundances[other] * product(gram, spectrum, support.members[other])
        support.gradient[member] = value
        level += support.abundances[member] * value
        fitted += support.abundances[member] * support.cross[spectrum]
    for member in range(size):
        support.gradient[member] -= level
    return level - fitted


@routine
def normalise(support: Support, size: int) -> None:
    whole = 0.0
    for member in range(size):
        whole += support.abundances[member]
    for at in range(0, size, LANES):
        store(support.abundances, at, load(support.abundances, at) / splat(whole))


@routine
def mean_square_norm(gram: Gram, support: Support, size: int) -> float:
    """Return the members' abundance-weighted mean squared norm, which is the scale of the pixel's Gram entries."""
    mean = 0.0
    for member in range(size):
        mean += support.abundances[member] * gram.diagonal[support.members[member]]
    return mean
