"""Derives one pixel's inner products from those of the whole library, when the pixel lacks k bands.

Leaving a band out is the same as projecting its direction out of all spectra. So the pixel's Gram matrix is
S (G - VᵀV) S, where V (k, n) holds the library's coordinates along those directions. The diagonal S is the identity,
unless each spectrum is divided by a power of its norm, which changes with the bands. The solver reads only the rows
of its members, so a row is filled when its spectrum first joins.
"""

import math
from typing import NamedTuple

import numpy as np

from unmix.solvers.gpg.gram import Gram
from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.simd import (
    LANES,
    WIDE_LANES,
    Pointer,
    address,
    ahead,
    aligned_zeros,
    fma,
    load,
    load_wide,
    padded,
    splat,
    splat_wide,
    sqrt,
    store,
)
from unmix.solvers.kernels.vectors import add_scaled, dot, set_scaled

_LEAST_KEPT = 1e-4  # of a squared norm; with less, the subtraction would lose too many digits
_SERIES_REACH, _SERIES_TERMS = 0.1, 11  # (1 - ρ)^-p is within 1e-12 of its series up to this ρ


class Directions(NamedTuple):
    """Holds what whitening made of each band's unit vector. Without whitening, the arrays have no rows."""

    vectors: np.ndarray  # (bands, bands)
    overlaps: np.ndarray  # (bands, bands): their products with each other

    @classmethod
    def of(cls, whitening: np.ndarray) -> "Directions":
        return cls(padded_rows(whitening, padded(len(whitening))), whitening @ whitening.T)


UNIT_VECTORS = Directions(np.zeros((0, 0)), np.zeros((0, 0)))


def padded_rows(rows: np.ndarray, width: int) -> np.ndarray:
    result = aligned_zeros(len(rows), width)
    result[:, : rows.shape[1]] = rows
    return result


class BandTables(NamedTuple):
    """Holds a row for each band. A table that does not apply has no rows."""

    coordinates: np.ndarray  # (bands, n): the products of the band's direction with the library
    directions: np.ndarray  # these two are the fields of Directions
    overlaps: np.ndarray
    norm_shares: np.ndarray  # (bands, n): the band's share of each spectrum's squared norm
    power: float  # of the norm


class Downdate(NamedTuple):
    """Holds the workspace for one pixel."""

    vectors: np.ndarray  # V, and later V S
    scales: np.ndarray  # the diagonal of S
    cholesky: np.ndarray  # of the missing directions' overlaps, with the pixel's coordinates in a last column
    is_filled: np.ndarray  # 1 or 0 for each row of the Gram matrix


@routine
def project_out(
    tables: BandTables, work: Downdate, whole: Gram, missing: Pointer, count: int, pixel: Pointer, cross: Pointer
) -> float:
    """Set V, take the missing directions out of `cross`, and return the square that the pixel loses.

    With unit vectors for directions, the pixel must be zero in the missing bands, and so loses nothing.
    """
    stride, vectors, lost = whole.stride, address(work.vectors), 0.0
    width = work.cholesky.shape[1]
    for row in range(count):
        band, vector = missing[row], ahead(vectors, row * stride)
        set_scaled(vector, 1.0, ahead(address(tables.coordinates), band * stride), whole.spectrum_count)
        if not len(tables.directions):
            continue
        factors, overlaps = (
            ahead(address(work.cholesky), row * width),
            ahead(address(tables.overlaps), band * whole.bands),
        )
        along = dot(ahead(address(tables.directions), band * tables.directions.shape[1]), pixel, whole.bands)
        square = overlaps[band]
        for earlier in range(row):
            others, factor = ahead(address(work.cholesky), earlier * width), overlaps[missing[earlier]]
            for column in range(earlier):
                factor -= factors[column] * others[column]
            factor /= others[earlier]
            factors[earlier] = factor
            square -= factor * factor
            along -= factor * others[width - 1]
            add_scaled(vector, -factor, ahead(vectors, earlier * stride), whole.spectrum_count)
        factors[row] = math.sqrt(square)
        along /= factors[row]
        factors[width - 1] = along
        set_scaled(vector, 1.0 / factors[row], vector, whole.spectrum_count)
        add_scaled(cross, -along, vector, whole.spectrum_count)
        lost += along * along
    return lost


@routine
def set_scales(tables: BandTables, work: Downdate, whole: Gram, missing: Pointer, count: int) -> bool:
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
    return largest < 1.0 - _LEAST_KEPT


@routine
def begin_gram(work: Downdate, whole: Gram, own: Gram, count: int, cross: Pointer) -> bool:
    """Apply S to V and `cross`, fill the diagonal of the pixel's `own` Gram matrix and mark its rows as empty.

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
        store(cross, at, scale * load(cross, at))
    is_sound = True
    for spectrum in range(whole.spectrum_count):
        is_filled[spectrum] = 0
        is_sound &= own.diagonal[spectrum] >= _LEAST_KEPT * whole.diagonal[spectrum]
    return is_sound


@routine
def fill_row(work: Downdate, whole: Gram, own: Gram, count: int, spectrum: int) -> None:
    """Fill a row of the pixel's `own` Gram matrix, unless that is done."""
    vectors, scales, is_filled = address(work.vectors), address(work.scales), address(work.is_filled)
    if is_filled[spectrum]:
        return
    is_filled[spectrum] = 1
    first, scale = spectrum * whole.stride, splat_wide(scales[spectrum])
    for at in range(0, whole.spectrum_count, WIDE_LANES):
        products = scale * load_wide(scales, at) * load_wide(whole.exact, first + at)
        for row in range(count):
            vector = ahead(vectors, row * whole.stride)
            products = products - splat_wide(vector[spectrum]) * load_wide(vector, at)
        store(own.exact, first + at, products)
        store(own.coarse, first + at, products)
    own.diagonal[spectrum] = own.exact[first + spectrum]
