"""Solves groups of pixels against a library that is priced for one lane at a time, in float32."""

from typing import NamedTuple

import numpy as np

from unmix.solvers.gpg.coarse_product import pack_panels, project_coarsely, round_to_float32
from unmix.solvers.gpg.gram import Gram, GramArrays, open_gram, project
from unmix.solvers.gpg.lanes.active_set import take_step
from unmix.solvers.gpg.lanes.groups import begin_group, end_group
from unmix.solvers.gpg.lanes.guess import GuessArrays, allocate_guess, start_from_guess
from unmix.solvers.gpg.lanes.matrices import put
from unmix.solvers.gpg.lanes.pricing import HALF_WIDTH, TESTED_AT_ONCE, Pricing, price, start_from_nearest
from unmix.solvers.gpg.lanes.supports import SupportsArrays, allocate_supports, open_supports
from unmix.solvers.gpg.parameters import Parameters
from unmix.solvers.gpg.pixel_batches import Pixels, batches, centre_tile
from unmix.solvers.gpg.support import NEVER_PRICED
from unmix.solvers.kernels.compilation import kernel, routine
from unmix.solvers.kernels.simd import PIXEL_LANES, WIDE_LANES32, address, ahead, aligned_zeros, sqrt
from unmix.solvers.solution import Solution

_TILE = 32  # pixels that share one pass over the library
# A pixel needs float64 products with the spectra that join it. Up to this size, computing all of them is quicker.
_MOST_FOR_EXACT_PRODUCT = 160


class _Workspace(NamedTuple):
    supports: SupportsArrays
    guess: GuessArrays
    centred: np.ndarray
    coarse_centred: np.ndarray
    cross: np.ndarray
    coarse_cross: np.ndarray
    norms: np.ndarray
    gradient: np.ndarray
    lowest: np.ndarray
    tested: np.ndarray
    weights: np.ndarray
    mixed: np.ndarray


class LargeLibrary:
    def __init__(self, gram: GramArrays, guesses: bool) -> None:
        self._gram, self._guesses, count = gram, guesses, gram.spectrum_count
        self._panels = pack_panels(gram.spectra[: count if count > _MOST_FOR_EXACT_PRODUCT else 0, : gram.bands])
        self._diagonal = aligned_zeros(gram.coarse.shape[1], dtype=np.float32)
        self._diagonal[:count] = gram.diagonal[:count]

    def solve(self, spectra: np.ndarray, parameters: Parameters) -> Solution:
        gram = self._gram
        solution, supports = Solution.zeros(len(spectra), gram.spectrum_count), allocate_supports(gram)
        bands, stride = gram.spectra.shape[1], gram.coarse.shape[1]
        workspace = _Workspace(
            supports,
            allocate_guess(gram, self._guesses),
            centred=aligned_zeros(_TILE, bands),
            coarse_centred=aligned_zeros(_TILE, bands, dtype=np.float32),
            cross=aligned_zeros(_TILE, stride),
            coarse_cross=aligned_zeros(_TILE, stride, dtype=np.float32),
            norms=np.zeros(PIXEL_LANES),
            gradient=aligned_zeros(PIXEL_LANES, stride, dtype=np.float32),
            lowest=aligned_zeros(PIXEL_LANES, 2, WIDE_LANES32, dtype=np.float32),
            tested=np.zeros((PIXEL_LANES, stride // TESTED_AT_ONCE), dtype=np.uint8),
            weights=aligned_zeros(supports.capacity, PIXEL_LANES, dtype=np.float32),
            mixed=np.zeros(TESTED_AT_ONCE),
        )
        workspace.gradient[:] = np.inf  # half a block of padding may never be written
        for part, pixels in batches(spectra):
            _solve_large(gram, self._panels, self._diagonal, workspace, parameters, pixels, solution.rows(part))
        return solution


@kernel
def _solve_large(
    library: GramArrays,
    panels: np.ndarray,
    coarse_diagonal: np.ndarray,
    workspace: _Workspace,
    parameters: Parameters,
    pixels: Pixels,
    solution: Solution,
) -> None:
    gram, count = open_gram(library), len(solution.converged)
    centred = address(workspace.centred)
    for first in range(0, count, _TILE):
        rows = min(_TILE, count - first)
        centre_tile(library, pixels, first, rows, centred, solution)
        _project(gram, panels, workspace, rows)
        for row in range(0, rows, PIXEL_LANES):
            supports = open_supports(
                workspace.supports,
                ahead(address(workspace.cross), row * gram.stride),
                pixels,
                first + row + _TILE,
                gram.bands,
            )
            lanes, pixel_square = begin_group(supports, solution, first + row)
            pricing = Pricing(
                ahead(centred, row * gram.band_stride),
                ahead(address(workspace.coarse_cross), row * gram.stride),
                address(workspace.gradient),
                address(workspace.lowest),
                address(workspace.tested),
                address(workspace.norms),
                address(workspace.weights),
                address(workspace.mixed),
                not len(panels),
            )
            put(pricing.norms, 0, sqrt(pixel_square))
            start_from_nearest(gram, supports, pricing, address(coarse_diagonal))
            if workspace.guess.rows.shape[1]:
                start_from_guess(gram, supports, pricing, workspace.guess, address(coarse_diagonal), lanes)
            optimal = continuing = 0
            while lanes | continuing:
                starting = price(gram, supports, pricing, lanes)
                optimal |= lanes & ~starting
                if not starting | continuing:
                    break
                lanes, continuing = take_step(gram, supports, starting, continuing)
            end_group(gram, supports, optimal, pixel_square, parameters, library.scale, solution, first + row)


@routine
def _project(gram: Gram, panels: np.ndarray, workspace: _Workspace, rows: int) -> None:
    """Fill `coarse_cross`. If there are no panels, it is rounded from `cross`, which is filled too."""
    centred, coarse_cross = address(workspace.centred), address(workspace.coarse_cross)
    if len(panels):
        round_to_float32(centred, rows * gram.band_stride, address(workspace.coarse_centred))
        project_coarsely(panels, address(workspace.coarse_centred), gram.band_stride, rows, coarse_cross, gram.stride)
    else:
        project(gram, centred, rows, address(workspace.cross))
        round_to_float32(address(workspace.cross), rows * gram.stride, coarse_cross)
    for row in range(rows):
        for padding in range(gram.spectrum_count, gram.spectrum_count + -gram.spectrum_count % HALF_WIDTH):
            coarse_cross[row * gram.stride + padding] = NEVER_PRICED
