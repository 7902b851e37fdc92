"""Brings pixels, in the order in which the caller holds them, into the default solver's units."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from unmix.solvers.gpg.gram import GramArrays
from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.simd import LANES, Pointer, address, ahead, fma, load, prefetch, splat, store, total
from unmix.solvers.solution import Solution

# Beyond this squared norm, relative to the library's spread, rounding hides all differences between spectra.
LARGEST_SQUARE = 1e40
CACHE_LINE = 8  # float64 values
_BATCH_PIXELS = 16384  # pixels that need no copy are split only so that Ctrl-C is noticed
_COPIED_PIXELS = 1024  # a float64 copy should stay in the cache


class Pixels(NamedTuple):
    """Holds pixels stored pixel by pixel, or band by band as a raster is read. One compiled kernel serves both."""

    values: np.ndarray  # flat
    pixel_step: int
    band_step: int


def read_only(values: np.ndarray) -> np.ndarray:
    """Return the values as contiguous, read-only float64, so that a kernel is compiled once for all callers."""
    view = np.require(values, np.float64, ["C", "A"]).view(np.ndarray)
    view.flags.writeable = False
    return view


def batches(spectra: np.ndarray, most: int = _BATCH_PIXELS) -> Iterator[tuple[slice, Pixels]]:
    """Split a (pixels, bands) array into batches of at most `most` pixels.

    Nothing is transposed here, because numpy takes longer to do so than a small library takes to solve.
    """
    in_place = spectra.dtype == np.float64 and spectra.flags.forc and spectra.flags.aligned
    size = most if in_place else min(most, _COPIED_PIXELS)
    for first in range(0, len(spectra), size):
        part = slice(first, first + size)
        values, skipped = (spectra, first) if in_place else (spectra[part].astype(np.float64), 0)
        pixel_step, band_step = (values.shape[1], 1) if values.flags.c_contiguous else (1, len(values))
        yield part, Pixels(read_only(values.ravel("K")[skipped * pixel_step :]), pixel_step, band_step)


@routine
def centre_tile(library: GramArrays, pixels: Pixels, first: int, count: int, tile: Pointer, solution: Solution) -> None:
    """Write centred, scaled pixels to the tile's rows. Their squared norms go to `residual_square` for now."""
    stride = library.spectra.shape[1]
    observed, step = _by_pixel(pixels, first, count, library.bands, tile, stride)
    for row in range(count):
        solution.pixel_square[first + row], solution.residual_square[first + row] = centre_pixel(
            ahead(observed, row * step),
            address(library.centre),
            library.scale,
            library.bands,
            ahead(tile, row * stride),
        )


@routine
def write_nan(solution: Solution, pixel: int) -> None:
    """Write the solution of a pixel that is not finite, or is beyond LARGEST_SQUARE."""
    for spectrum in range(solution.abundances.shape[1]):
        solution.abundances[pixel, spectrum] = math.nan
    solution.residual_square[pixel] = solution.sparsity[pixel] = math.nan


@routine
def _by_pixel(pixels: Pixels, first: int, count: int, bands: int, tile: Pointer, stride: int) -> tuple[Pointer, int]:
    """Return a pointer to these pixels with their bands adjacent, and their stride. They may be copied to `tile`."""
    start = ahead(address(pixels.values), first * pixels.pixel_step)
    if pixels.band_step == 1:
        return start, pixels.pixel_step
    for band in range(bands):
        plane = ahead(start, band * pixels.band_step)
        for row in range(count):
            tile[row * stride + band] = plane[row]
    return tile, stride


@routine
def prefetch_pixels(pixels: Pixels, first: int, count: int, row: int, bands: int) -> None:
    """Prefetch one row's share of the `count` pixels that start at `first`."""
    start = ahead(address(pixels.values), first * pixels.pixel_step)
    if pixels.band_step == 1:
        for band in range(0, bands, CACHE_LINE):
            prefetch(ahead(start, row * bands + band))
    else:
        for band in range(row, bands, count):
            for pixel in range(CACHE_LINE - 1, count, CACHE_LINE):
                prefetch(ahead(start, band * pixels.band_step + pixel))


@routine
def centre_pixel(pixel: Pointer, centre: Pointer, scale: float, bands: int, centred: Pointer) -> tuple[float, float]:
    """Write the centred, scaled pixel to `centred`, which may be `pixel`, and return the squared norms of both."""
    whole = bands - bands % (2 * LANES)
    squares = centred_squares = splat(0.0)
    for at in range(0, whole, 2 * LANES):
        low, high = load(pixel, at), load(pixel, at + LANES)
        squares = squares + fma(low, low, high * high)
        low, high = (low - load(centre, at)) * splat(scale), (high - load(centre, at + LANES)) * splat(scale)
        centred_squares = centred_squares + fma(low, low, high * high)
        store(centred, at, low)
        store(centred, at + LANES, high)
    square, centred_square = total(squares), total(centred_squares)
    for band in range(whole, bands):
        square += pixel[band] * pixel[band]
        centred[band] = (pixel[band] - centre[band]) * scale
        centred_square += centred[band] * centred[band]
    return square, centred_square
