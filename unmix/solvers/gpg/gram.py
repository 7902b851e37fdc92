"""Turns a library into the inner products that the default solver works on.

Abundances sum to one, so subtracting one spectrum from the library and the pixel changes no residual. It
removes the brightness that all spectra share, and with it most of the rounding error.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from unmix.solvers.kernels.compilation import kernel, routine
from unmix.solvers.kernels.simd import (
    WIDE_LANES,
    WIDE_LANES32,
    Pointer,
    address,
    ahead,
    aligned_zeros,
    fma,
    load_wide,
    padded,
    splat_wide,
    total,
)
from unmix.solvers.kernels.vectors import dot, set_scaled

# This many pixels and spectra are projected at once.
# Their twelve sums keep the multipliers busy, and fit in the registers of any processor.
_PIXELS, _SPECTRA = 4, 3
TILE = 4 * _PIXELS  # pixels that share one pass over the library, which may not fit in the cache
PRICING_WIDTH = 4 * WIDE_LANES32


class GramArrays(NamedTuple):
    spectra: np.ndarray  # (n, bands), centred and scaled so that the longest has a norm of at most one
    diagonal: np.ndarray
    coarse: np.ndarray  # the Gram matrix in float32, for choosing candidates
    exact: np.ndarray  # the Gram matrix in float64
    centre: np.ndarray
    scale: float
    spectrum_count: int
    bands: int


class Gram(NamedTuple):
    """Holds GramArrays as pointers, for compiled code."""

    spectra: Pointer
    diagonal: Pointer
    coarse: Pointer
    exact: Pointer
    spectrum_count: int
    bands: int
    band_stride: int
    stride: int  # of the Gram rows, and of every array with a value per spectrum


def prepare_gram(endmembers: np.ndarray) -> GramArrays:
    count, bands = endmembers.shape
    centre = endmembers[np.argsort(np.abs(endmembers).sum(axis=1), kind="stable")[count // 2]].copy()
    rows, stride = padded(count, _PIXELS * _SPECTRA), padded(count, PRICING_WIDTH)
    arrays = GramArrays(
        spectra=aligned_zeros(rows, padded(bands, 4 * WIDE_LANES)),
        diagonal=np.zeros(rows),
        coarse=aligned_zeros(rows, stride, dtype=np.float32),
        exact=aligned_zeros(rows, stride),
        centre=centre,
        scale=1.0,
        spectrum_count=count,
        bands=bands,
    )
    np.subtract(endmembers, centre, out=arrays.spectra[:count, :bands])
    return arrays._replace(scale=_scale_and_multiply(arrays))


@routine
def open_gram(arrays: GramArrays) -> Gram:
    return Gram(
        address(arrays.spectra),
        address(arrays.diagonal),
        address(arrays.coarse),
        address(arrays.exact),
        arrays.spectrum_count,
        arrays.bands,
        arrays.spectra.shape[1],
        arrays.coarse.shape[1],
    )


@routine
def project(gram: Gram, tile: Pointer, count: int, products: Pointer) -> None:
    """Write the inner products of centred spectra (rows of `band_stride`) with the library (rows of `stride`)."""
    step, zero = gram.band_stride, splat_wide(0.0)
    for group in range(0, gram.spectrum_count, _SPECTRA):
        first = min(group, gram.stride - _SPECTRA)  # the last group must not write past a row
        spectra = ahead(gram.spectra, first * step)
        for row in range(0, count, _PIXELS):
            pixels = ahead(tile, row * step)
            s0 = s1 = s2 = s3 = (zero, zero, zero)
            for at in range(0, gram.bands, WIDE_LANES):
                library = load_wide(spectra, at), load_wide(spectra, at + step), load_wide(spectra, at + 2 * step)
                s0 = _add_products(s0, library, load_wide(pixels, at))
                s1 = _add_products(s1, library, load_wide(pixels, at + step))
                s2 = _add_products(s2, library, load_wide(pixels, at + 2 * step))
                s3 = _add_products(s3, library, load_wide(pixels, at + 3 * step))
            place = ahead(products, row * gram.stride + first)
            _write_totals(s0, place)
            _write_totals(s1, ahead(place, gram.stride))
            _write_totals(s2, ahead(place, 2 * gram.stride))
            _write_totals(s3, ahead(place, 3 * gram.stride))


@routine
def _add_products(sums: Any, library: Any, pixel: Any) -> Any:
    return fma(library[0], pixel, sums[0]), fma(library[1], pixel, sums[1]), fma(library[2], pixel, sums[2])


@routine
def _write_totals(sums: Any, place: Pointer) -> None:
    place[0], place[1], place[2] = total(sums[0]), total(sums[1]), total(sums[2])


@routine
def product(gram: Gram, first: int, second: int) -> float:
    return gram.exact[first * gram.stride + second]


@kernel
def _scale_and_multiply(arrays: GramArrays) -> float:
    """Scale the centred spectra, fill in their products, and return the scale.

    The products come from `project`, so that a pixel equal to a spectrum has exactly that spectrum's.
    """
    gram = open_gram(arrays)
    count, step = gram.spectrum_count, gram.band_stride
    # Both factors are powers of two, so that scaling rounds nothing. The first keeps the squares in range.
    scale = _power_of_two_below(
        _largest_magnitude(gram.spectra, count * step) or _largest_magnitude(address(arrays.centre), gram.bands)
    )
    set_scaled(gram.spectra, scale, gram.spectra, count * step)
    longest = 0.0
    for row in range(count):
        longest = max(longest, dot(ahead(gram.spectra, row * step), ahead(gram.spectra, row * step), step))
    shrink = _power_of_two_below(math.sqrt(longest))
    set_scaled(gram.spectra, shrink, gram.spectra, count * step)
    fill_products(gram, 0, count)
    return scale * shrink


@routine
def fill_products(gram: Gram, known: int, rows: int) -> None:
    """Fill the Gram matrices and the diagonal, given the lower triangle of the first `known` rows of the exact one.

    `rows` may include spectra after the library's, which get a row each.
    """
    count, step, stride = gram.spectrum_count, gram.band_stride, gram.stride
    tile = TILE if count > 8 * TILE else _PIXELS  # the smaller wastes less above the diagonal
    for row in range(known, rows, tile):
        triangle = Gram(
            gram.spectra, gram.diagonal, gram.coarse, gram.exact, min(row + tile, count), gram.bands, step, stride
        )
        project(triangle, ahead(gram.spectra, row * step), min(tile, rows - row), ahead(gram.exact, row * stride))
    for first in range(0, count, TILE):
        for row in range(first, count):
            for column in range(first, min(first + TILE, row + 1)):
                value = gram.exact[column * stride + row] = gram.exact[row * stride + column]
                gram.coarse[row * stride + column] = gram.coarse[column * stride + row] = value
    for row in range(count):
        gram.diagonal[row] = gram.exact[row * (stride + 1)]


@routine
def _largest_magnitude(values: Pointer, count: int) -> float:
    largest = 0.0
    for at in range(count):
        largest = max(largest, abs(values[at]))
    return largest


@routine
def _power_of_two_below(length: float) -> float:
    """Return the power of two that scales `length` into [0.5, 1)."""
    return math.ldexp(1.0, -math.frexp(length)[1])
