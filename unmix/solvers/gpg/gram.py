"""Turns a library into the inner products that the default solver works on.

Abundances sum to one, so subtracting one spectrum from the library and the pixel changes no residual. It
removes the brightness that all spectra share, and with it most of the rounding error.
"""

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

# This many pixels and spectra are projected at once.
# Their twelve sums keep the multipliers busy, and fit in the registers of any processor.
PROJECTED_PIXELS, _SPECTRA = 4, 3
TILE = 4 * PROJECTED_PIXELS  # pixels that share one pass over the library, which may not fit in the cache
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
    spectra = aligned_zeros(padded(count, PROJECTED_PIXELS * _SPECTRA), padded(bands, 4 * WIDE_LANES))
    np.subtract(endmembers, centre, out=spectra[:count, :bands])
    # Both factors are powers of two, so that scaling rounds nothing. The first keeps the squares in range.
    scale = power_of_two_below(np.abs(spectra).max() or np.abs(centre).max())
    spectra *= scale
    shrink = power_of_two_below(np.sqrt(np.einsum("nb,nb->n", spectra, spectra).max()))
    spectra *= shrink

    stride = padded(count, PRICING_WIDTH)
    arrays = GramArrays(
        spectra=spectra,
        diagonal=np.einsum("nb,nb->n", spectra, spectra),
        coarse=aligned_zeros(len(spectra), stride, dtype=np.float32),
        exact=aligned_zeros(len(spectra), stride),
        centre=centre,
        scale=scale * shrink,
        spectrum_count=count,
        bands=bands,
    )
    _fill_products(arrays)
    arrays.coarse[:] = arrays.exact
    return arrays


def power_of_two_below(length: float) -> float:
    """Return the power of two that scales `length` into [0.5, 1)."""
    return float(np.ldexp(1.0, -np.frexp(length)[1]))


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
        for row in range(0, count, PROJECTED_PIXELS):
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
def _fill_products(arrays: GramArrays) -> None:
    """Fill the Gram matrix with `project`, so that a pixel equal to a spectrum has exactly that spectrum's products."""
    gram = open_gram(arrays)
    for first in range(0, gram.spectrum_count, TILE):
        tile, count = ahead(address(arrays.spectra), first * gram.band_stride), min(TILE, gram.spectrum_count - first)
        project(gram, tile, count, ahead(gram.exact, first * gram.stride))
