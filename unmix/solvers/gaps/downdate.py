"""Derives one pixel's inner products from those of the whole library, when the pixel lacks k bands.

Leaving a band out is the same as projecting its direction out of all spectra. So the pixel's Gram matrix is
S (G - VᵀV) S, where V (k, n) holds the library's coordinates along those directions. The diagonal S is the identity,
unless each spectrum is divided by a power of its norm, which changes with the bands. V and S depend only on which
bands are missing, so they are kept while pixels lack the same ones.
"""

import math
from typing import NamedTuple

import numpy as np

from unmix.solvers.gaps.transform import LEAST_KEPT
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
    directions: np.ndarray  # these two are the fields of Directions
    overlaps: np.ndarray
    norm_shares: np.ndarray  # (bands, n): the band's share of each spectrum's squared norm
    power: float  # of the norm
    inverse: np.ndarray  # from `full_inverse`, if the spectra are not rescaled


class Downdate(NamedTuple):
    """Holds the workspace for one pattern of missing bands."""

    pattern: np.ndarray  # the number of missing bands, and then the bands
    vectors: np.ndarray  # V, and later V S
    scales: np.ndarray  # the diagonal of S
    cholesky: np.ndarray  # of the missing directions' overlaps, with the pixel's coordinates in a last row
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
    tables: BandTables, work: Downdate, whole: Gram, missing: Pointer, count: int, pixel: Pointer, cross: Pointer
) -> float:
    """Turn `cross` into the products over the pixel's own bands, and return the square that the pixel loses.

    With unit vectors for directions, the pixel must be zero in the missing bands, and so loses nothing.
    """
    for at in range(0, whole.spectrum_count if len(tables.norm_shares) else 0, LANES):
        store(cross, at, load(address(work.scales), at) * load(cross, at))
    if not len(tables.directions):
        return 0.0
    width = work.cholesky.shape[1]
    along = ahead(address(work.cholesky), (len(work.cholesky) - 1) * width)
    clear(along, count)
    for row in range(count):
        factors = ahead(address(work.cholesky), row * width)
        direction = ahead(address(tables.directions), missing[row] * tables.directions.shape[1])
        along[row] = (dot(direction, pixel, whole.bands) - dot(factors, along, row)) / factors[row]
        add_scaled(cross, -along[row], ahead(address(work.vectors), row * whole.stride), whole.spectrum_count)
    return dot(along, along, count)


@routine
def _set_vectors(tables: BandTables, work: Downdate, whole: Gram, missing: Pointer, count: int) -> None:
    """Set V. Whitened directions are made orthonormal first, by Cholesky's factor of their overlaps."""
    stride, vectors, width = whole.stride, address(work.vectors), work.cholesky.shape[1]
    for row in range(count):
        band, vector = missing[row], ahead(vectors, row * stride)
        set_scaled(vector, 1.0, ahead(address(tables.coordinates), band * stride), whole.spectrum_count)
        if not len(tables.directions):
            continue
        factors = ahead(address(work.cholesky), row * width)
        overlaps = ahead(address(tables.overlaps), band * whole.bands)
        clear(factors, row + 1)
        for earlier in range(row):
            others = ahead(address(work.cholesky), earlier * width)
            factors[earlier] = (overlaps[missing[earlier]] - dot(factors, others, earlier)) / others[earlier]
            add_scaled(vector, -factors[earlier], ahead(vectors, earlier * stride), whole.spectrum_count)
        factors[row] = math.sqrt(overlaps[band] - dot(factors, factors, row))
        set_scaled(vector, 1.0 / factors[row], vector, whole.spectrum_count)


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
