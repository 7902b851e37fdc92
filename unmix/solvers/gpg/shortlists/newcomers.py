"""Chooses the spectra that join a pixel's shortlist, from the float32 products of its residual with the library."""

import math
from typing import NamedTuple

import numpy as np

from unmix.solvers.gpg.active_set import FLOAT32_ROUNDING
from unmix.solvers.gpg.coarse_product import PANEL, pack_panels, product_rounding
from unmix.solvers.gpg.pixel_batches import read_only
from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.simd import (
    WIDE_LANES32,
    Pointer,
    address,
    ahead,
    aligned_zeros,
    first_lane,
    lanes_below,
    load_wide,
    minimum,
    padded,
    smallest,
    splat_wide,
    store,
    where,
)
from unmix.solvers.kernels.vectors import dot

NEWCOMERS = 32  # in a round, at most; more would cost more in the shortlist's Gram matrix than they save in rounds
_JOINING_SLOPE = 1e-10  # above the active set's own, so that a round always gives the support a new member
_CHUNK = 8 * PANEL  # spectra that are centred at a time, so that the library is never copied in float64


class WholeLibrary(NamedTuple):
    endmembers: np.ndarray  # as given
    centre: np.ndarray
    scale: float  # gives the longest centred spectrum a norm of at most one
    squares: np.ndarray  # of the centred, scaled spectra
    panels: np.ndarray  # those spectra, from `pack_panels`


def prepare_library(endmembers: np.ndarray) -> WholeLibrary:
    (count, bands), centre = endmembers.shape, endmembers.mean(axis=0, dtype=np.float64)
    spread = np.abs([endmembers.max(axis=0) - centre, endmembers.min(axis=0) - centre]).max()
    scale = 1 / float(spread or np.abs(centre).max() or 1)
    squares, panels = np.empty(count), aligned_zeros(padded(count, PANEL) // PANEL, bands, PANEL, dtype=np.float32)
    for first in range(0, count, _CHUNK):
        spectra = (endmembers[first : first + _CHUNK] - centre) * scale
        squares[first : first + _CHUNK] = np.einsum("nb,nb->n", spectra, spectra)
        panels[first // PANEL : (first + _CHUNK) // PANEL] = pack_panels(spectra)
    shrink = math.ldexp(1.0, -math.frexp(math.sqrt(squares.max()))[1])  # a power of two, which rounds nothing
    panels *= shrink
    return WholeLibrary(read_only(endmembers), centre, scale * shrink, squares * shrink**2, panels)


@routine
def add_newcomers(
    library: WholeLibrary,
    scales: Pointer,
    is_scaled: bool,
    pixel: Pointer,
    residual: Pointer,
    gradient: Pointer,
    shortlist: Pointer,
    size: int,
) -> int:
    """If any spectrum would lower the misfit, add the best to the `size` members in `shortlist`. Return its length.

    `residual` is the fit less the centred pixel, and `gradient` its products with the library, which are overwritten.
    If the library `is_scaled`, each spectrum is multiplied by its entry of `scales` before it is centred.
    """
    (count, bands), along_centre, largest = library.endmembers.shape, 0.0, 1.0
    if is_scaled:
        for band in range(bands):
            along_centre += library.centre[band] * library.scale * residual[band]
        for spectrum in range(count):
            gradient[spectrum] = scales[spectrum] * (gradient[spectrum] + along_centre) - along_centre
            largest = max(largest, scales[spectrum])
    for member in range(size):
        gradient[shortlist[member]] = math.inf
    residual_square = dot(residual, residual, bands)
    # A spectrum joins if its gradient is below this.
    level = residual_square + dot(pixel, residual, bands) - _JOINING_SLOPE * (1.0 + dot(pixel, pixel, bands))
    rounding_margin = largest * product_rounding(bands) * math.sqrt(residual_square) + FLOAT32_ROUNDING * abs(level)
    for padding in range(count, count + -count % NEWCOMERS):
        gradient[padding] = math.inf
    if _least(gradient, count) < level - rounding_margin:
        # Those that just fail to descend are added too. Many do once the others have joined, which saves rounds.
        return _add_lowest(gradient, count, math.inf, shortlist, size)
    # Float32 finds no certain descent, so the spectra that it cannot rule out are tested in float64.
    for spectrum in range(count):
        slope = math.inf
        if gradient[spectrum] < level + rounding_margin:
            slope, values = -level, ahead(address(library.endmembers), spectrum * bands)
            factor = scales[spectrum] if is_scaled else 1.0
            for band in range(bands):
                slope += (factor * values[band] - library.centre[band]) * library.scale * residual[band]
        gradient[spectrum] = slope
    return _add_lowest(gradient, count, 0.0, shortlist, size)


@routine
def _least(values: Pointer, count: int) -> float:
    lowest = splat_wide(np.float32(np.inf))
    for at in range(0, count, WIDE_LANES32):
        lowest = minimum(load_wide(values, at), lowest)
    return smallest(lowest)


@routine
def _add_lowest(values: Pointer, count: int, limit: float, shortlist: Pointer, length: int) -> int:
    """Deal the spectra into NEWCOMERS piles, and add the lowest of each if it is below `limit`.

    This is far quicker than sorting, and always includes the lowest of all. `values` is padded with infinity to
    whole rounds of the deal, and is overwritten.
    """
    for pile in range(0, NEWCOMERS, WIDE_LANES32):
        lowest, rounds = splat_wide(np.float32(limit)), splat_wide(np.float32(-1.0))
        for at in range(0, count, NEWCOMERS):
            dealt = load_wide(values, at + pile)
            rounds = where(lanes_below(dealt, lowest), splat_wide(np.float32(at // NEWCOMERS)), rounds)
            lowest = minimum(dealt, lowest)
        found = lanes_below(splat_wide(np.float32(-1.0)), rounds)
        if found:
            store(values, pile, rounds)
        while found:
            place = pile + first_lane(found)
            found &= found - 1
            shortlist[length] = int(values[place]) * NEWCOMERS + place
            length += 1
    return length
