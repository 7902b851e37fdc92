"""A library in the form that the default solver works on: inner products, not spectra.

Abundances sum to one, so subtracting one spectrum from the library and the pixel changes no residual. It
removes the brightness that all spectra share, and with it most of the rounding error.
"""

from typing import NamedTuple

import numpy as np

from unmix.solvers.compilation import kernel, routine
from unmix.solvers.simd import (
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
    store,
)

TILE = 8  # pixels projected at once
PRICING_WIDTH = 4 * WIDE_LANES32


class GramArrays(NamedTuple):
    spectra: np.ndarray  # (n, bands), centred and scaled so that the longest has a norm of at most one
    panels: np.ndarray  # the same as (n / WIDE_LANES, bands, WIDE_LANES)
    diagonal: np.ndarray
    coarse: np.ndarray  # the Gram matrix in float32, for choosing candidates
    exact: np.ndarray  # and in float64
    centre: np.ndarray
    scale: float
    spectrum_count: int
    bands: int


class Gram(NamedTuple):
    """GramArrays as compiled code passes them around."""

    panels: Pointer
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
    spectra = aligned_zeros(padded(count, TILE), padded(bands))
    np.subtract(endmembers, centre, out=spectra[:count, :bands])
    # Powers of two, so that scaling rounds nothing. The first keeps the squares in range.
    scale = _power_of_two_below(np.abs(spectra).max() or np.abs(centre).max())
    spectra *= scale
    shrink = _power_of_two_below(np.sqrt(np.einsum("nb,nb->n", spectra, spectra).max()))
    spectra *= shrink

    panels = aligned_zeros(len(spectra) // WIDE_LANES, bands, WIDE_LANES)
    panels[:] = spectra[:, :bands].reshape(-1, WIDE_LANES, bands).transpose(0, 2, 1)
    stride = padded(count, PRICING_WIDTH)
    arrays = GramArrays(
        spectra=spectra,
        panels=panels,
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


def _power_of_two_below(length: float) -> float:
    """The factor that brings `length` into [0.5, 1)."""
    return float(np.ldexp(1.0, -np.frexp(length)[1]))


@routine
def open_gram(arrays: GramArrays) -> Gram:
    return Gram(
        address(arrays.panels),
        address(arrays.diagonal),
        address(arrays.coarse),
        address(arrays.exact),
        arrays.spectrum_count,
        arrays.bands,
        arrays.spectra.shape[1],
        arrays.coarse.shape[1],
    )


@routine
def project(gram: Gram, tile: Pointer, products: Pointer) -> None:
    """Inner products of TILE centred spectra (rows of `band_stride`) with the library (rows of `stride`)."""
    step = gram.band_stride
    for first in range(0, gram.spectrum_count, WIDE_LANES):
        panel = ahead(gram.panels, first * gram.bands)
        # Eight sums at once keep both multipliers busy.
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat_wide(0.0)
        for band in range(gram.bands):
            library, values = load_wide(panel, band * WIDE_LANES), ahead(tile, band)
            s0 = fma(splat_wide(values[0]), library, s0)
            s1 = fma(splat_wide(values[step]), library, s1)
            s2 = fma(splat_wide(values[2 * step]), library, s2)
            s3 = fma(splat_wide(values[3 * step]), library, s3)
            s4 = fma(splat_wide(values[4 * step]), library, s4)
            s5 = fma(splat_wide(values[5 * step]), library, s5)
            s6 = fma(splat_wide(values[6 * step]), library, s6)
            s7 = fma(splat_wide(values[7 * step]), library, s7)
        for row, sums in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
            store(products, row * gram.stride + first, sums)


@routine
def product(gram: Gram, first: int, second: int) -> float:
    return gram.exact[first * gram.stride + second]


@kernel
def _fill_products(arrays: GramArrays) -> None:
    """With the pixels' own routine, so that a pixel equal to a spectrum has exactly that spectrum's products."""
    gram = open_gram(arrays)
    for first in range(0, gram.spectrum_count, TILE):
        project(gram, ahead(address(arrays.spectra), first * gram.band_stride), ahead(gram.exact, first * gram.stride))
