"""Derives one pixel's inner products from those of the whole library, when the pixel lacks k bands.

Leaving a band out is the same as projecting its direction out of all spectra. So the pixel's Gram matrix is
S (G - VᵀV) S, where V (k, n) holds the library's coordinates along those directions. The diagonal S is the identity,
unless each spectrum is divided by a power of its norm, which changes with the bands. V and S depend only on which
bands are missing, so they are kept while pixels lack the same ones.
"""

import math
from typing import NamedTuple

import numpy as np

from unmix.solvers.gaps.elimination import (
    Factors,
    factorise,
    gather_rows,
    long_dot,
    set_entries,
    set_products,
    stride_for,
    subtract_earlier_rows,
)
from unmix.solvers.gaps.transform import LEAST_KEPT
from unmix.solvers.gaps.whitened import Directions
from unmix.solvers.gpg.gram import Gram
from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.simd import (
    LANES,
    Pointer,
    address,
    ahead,
    fma,
    load,
    splat,
    sqrt,
    store,
)
from unmix.solvers.kernels.vectors import add_scaled, clear, dot, set_scaled

_SERIES_REACH, _SERIES_TERMS = 0.1, 11  # (1 - ρ)^-p is within 1e-12 of its series up to this ρ


class BandTables(NamedTuple):
    """Holds what is known before any pixel. A table that does not apply has no rows."""

    coordinates: np.ndarray  # (bands, n): the products of the band's direction with the library
    directions: Directions
    centre_coordinates: np.ndarray  # (bands,): the same products with the library's centre, scaled as it is
    norm_shares: np.ndarray  # (bands, n): the band's share of each spectrum's squared norm
    power: float  # of the norm
    inverse: np.ndarray  # from `full_inverse`, if the spectra are not rescaled


class Downdate(NamedTuple):
    """Holds the workspace for one pattern of missing bands."""

    pattern: np.ndarray  # the number of missing bands, and then the bands
    vectors: np.ndarray  # V, and later V S
    scales: np.ndarray  # the diagonal of S
    factors: Factors  # of the missing directions' overlaps
    weighted: np.ndarray  # the missing directions, if they have weights
    along: np.ndarray  # the pixel's coordinates
    is_filled: np.ndarray  # 1 or 0 for each row of the Gram matrix


@routine
def adopt_pattern(work: Downdate, missing: Pointer, count: int) -> bool:
    """Record the missing bands, and return whether they differ from those recorded before."""
    is_new, work.pattern[0] = work.pattern[0] != count, count
    for gap in range(count):
        is_new |= work.pattern[gap + 1] != missing[gap]
        work.pattern[gap + 1] = missing[gap]
    return is_new


@routine
def begin_gram(tables: BandTables, work: Downdate, whole: Gram, own: Gram, missing: Pointer, count: int) -> bool:
    """Set V and S, and begin the pixel's `own` Gram matrix. Return False if that would be inaccurate."""
    _set_vectors(tables, work, whole, missing, count)
    if len(tables.norm_shares) and not _set_scales(tables, work, whole, missing, count):
        return False
    return _set_diagonal(work, whole, own, count)


@routine
def project_out(
    tables: BandTables, work: Downdate, whole: Gram, count: int, pixel: Pointer, products: Pointer, cross: Pointer
) -> float:
    """Turn `cross` into the products over the pixel's own bands, and return the square that the pixel loses.

    With unit vectors for directions, the pixel must be zero in the missing bands, and so loses nothing. With others,
    `products` has the centred pixel's product with each missing one, unless they have weights.
    """
    for at in range(0, whole.spectrum_count if len(tables.norm_shares) else 0, LANES):
        store(cross, at, load(address(work.scales), at) * load(cross, at))
    along, lost, width = address(work.along), 0.0, work.weighted.shape[1]
    clear(along, count)
    for row in range(count if len(tables.directions.vectors) else 0):
        product, pivot = products[row], work.factors.pivots[row]
        if len(tables.directions.weights):
            product = long_dot(ahead(address(work.weighted), row * width), pixel, width)
        along[row] = product - dot(ahead(address(work.factors.lower), row * stride_for(count)), along, row)
        coordinate = along[row] / math.sqrt(pivot)
        add_scaled(cross, -coordinate, ahead(address(work.vectors), row * whole.stride), whole.spectrum_count)
        lost += coordinate * coordinate
    return lost


@routine
def _set_vectors(tables: BandTables, work: Downdate, whole: Gram, missing: Pointer, count: int) -> None:
    """Set V. Whitened directions are made orthonormal, by the factors of their overlaps."""
    stride, vectors, directions, factors = whole.stride, address(work.vectors), tables.directions, work.factors
    for row in range(count):
        coordinates = ahead(address(tables.coordinates), missing[row] * stride)
        set_scaled(ahead(vectors, row * stride), 1.0, coordinates, whole.spectrum_count)
    if not len(directions.vectors):
        return
    if len(directions.weights):
        gather_rows(directions.vectors, missing, count, address(directions.weights), address(work.weighted))
        set_products(factors, address(work.weighted), address(work.weighted), count, work.weighted.shape[1])
    else:
        set_entries(factors, directions.overlaps, missing, count)
    factorise(factors, count)
    for row in range(1, count):
        multipliers = ahead(address(factors.lower), row * stride_for(count))
        subtract_earlier_rows(vectors, stride, row, multipliers, 0, whole.spectrum_count)
    for row in range(count):
        vector = ahead(vectors, row * stride)
        set_scaled(vector, 1.0 / math.sqrt(factors.pivots[row]), vector, whole.spectrum_count)


@routine
def _set_scales(tables: BandTables, work: Downdate, whole: Gram, missing: Pointer, count: int) -> bool:
    """Set S. Return False if nearly all of some spectrum's norm lies in the missing bands."""
    scales, shares, exponent, one = address(work.scales), address(tables.norm_shares), 0.5 * tables.power, splat(1.0)
    largest = 0.0
    set_scaled(scales, 1.0, ahead(shares, missing[0] * whole.stride), whole.spectrum_count)
    for row in range(1, count):
        add_scaled(scales, 1.0, ahead(shares, missing[row] * whole.stride), whole.spectrum_count)
    for spectrum in range(whole.spectrum_count):
        largest = max(largest, scales[spectrum])
    if tables.power == 1.0:
        for at in range(0, whole.spectrum_count, LANES):
            store(scales, at, one / sqrt(one - load(scales, at)))
    elif largest <= _SERIES_REACH:
        for at in range(0, whole.spectrum_count, LANES):
            series = one
            for order in range(_SERIES_TERMS, 0, -1):
                series = fma(splat((exponent + order - 1) / order) * load(scales, at), series, one)
            store(scales, at, series)
    else:
        for spectrum in range(whole.spectrum_count):
            scales[spectrum] = (1.0 - scales[spectrum]) ** -exponent
    return largest < 1.0 - LEAST_KEPT


@routine
def _set_diagonal(work: Downdate, whole: Gram, own: Gram, count: int) -> bool:
    """Apply S to V, fill the diagonal of the pixel's `own` Gram matrix and mark its rows as empty.

    Return False if nearly all that tells the spectra apart lies in the missing bands.
    """
    vectors, scales, is_filled = address(work.vectors), address(work.scales), address(work.is_filled)
    for at in range(0, whole.spectrum_count, LANES):
        scale = load(scales, at)
        diagonal = scale * scale * load(whole.diagonal, at)
        for row in range(count):
            vector = scale * load(vectors, row * whole.stride + at)
            store(vectors, row * whole.stride + at, vector)
            diagonal = diagonal - vector * vector
        store(own.diagonal, at, diagonal)
    is_sound = True
    for spectrum in range(whole.spectrum_count):
        is_filled[spectrum] = 0
        is_sound &= own.diagonal[spectrum] >= LEAST_KEPT * whole.diagonal[spectrum]
    return is_sound
