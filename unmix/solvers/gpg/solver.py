"""The default solver: minimises ½‖Ax - b‖² + λ Σ √x over the simplex, for each pixel b.

Endmembers are (n, bands) and pixels (p, bands). It starts from the exact λ = 0 answer (`active_set`), descends
on that support and ends on the paper's own step (`descent`). With λ = 0 it stops after the first, as `fcls`.
"""

import math
from typing import NamedTuple

import numpy as np

from unmix.solvers.gpg.active_set import minimise
from unmix.solvers.gpg.capping import cap_support
from unmix.solvers.gpg.descent import automatic_weight, descend, finish
from unmix.solvers.gpg.gram import TILE, Gram, GramArrays, open_gram, prepare_gram, project
from unmix.solvers.gpg.pixel_batches import Pixels, batches, by_pixel, centre_pixel, prefetch_pixels
from unmix.solvers.gpg.start import full_inverse, nearest_spectrum, start
from unmix.solvers.gpg.support import (
    Support,
    SupportArrays,
    allocate_support,
    empty,
    open_support,
    support_stride,
    wipe,
)
from unmix.solvers.kernels.compilation import kernel, routine
from unmix.solvers.kernels.simd import Pointer, address, ahead, aligned_zeros
from unmix.solvers.solution import Solution, SolverSettings

_DEFAULT_TOL = 1e-6
_DEFAULT_MAX_ITER = 10_000
_AUTOMATIC = -1.0
_SUM_TOLERANCE = 1e-6
# Beyond this squared norm, relative to the library's spread, rounding hides all differences between spectra.
_LARGEST_SQUARE = 1e40


class _Parameters(NamedTuple):
    weight: float  # λ in the Gram matrix's units, or _AUTOMATIC
    factor: float  # of the automatic λ
    tol: float
    max_iter: int


class GpgSolver:
    def __init__(self, endmembers: np.ndarray, settings: SolverSettings) -> None:
        self._gram = gram = prepare_gram(endmembers)
        self._inverse = full_inverse(gram.spectra[: gram.spectrum_count, : gram.bands], support_stride(gram))
        sparsity = settings.sparsity
        weight = _AUTOMATIC if isinstance(sparsity, str) else sparsity * gram.scale * gram.scale
        tol, max_iter = settings.tol or _DEFAULT_TOL, settings.max_iter or _DEFAULT_MAX_ITER
        self._rules = _Parameters(float(weight), settings.sparsity_factor, tol, max_iter)
        self._most = settings.max_endmembers

    def run(self, spectra: np.ndarray) -> Solution:
        gram = self._gram
        solution = Solution.zeros(len(spectra), gram.spectrum_count)
        support = allocate_support(gram)
        tile = aligned_zeros(TILE, gram.spectra.shape[1]), aligned_zeros(TILE, gram.coarse.shape[1])
        # Passing None lets numba leave the search out, so that only runs with a cap compile it.
        capped = np.zeros(self._most, dtype=np.int64) if self._most and self._most < gram.spectrum_count else None
        for part, pixels in batches(spectra):
            _solve_pixels(gram, self._inverse, support, tile, self._rules, capped, pixels, solution.rows(part))
        return solution


@kernel
def _solve_pixels(
    library: GramArrays,
    inverse: np.ndarray,
    workspace: SupportArrays,
    tile: tuple[np.ndarray, np.ndarray],
    parameters: _Parameters,
    capped: np.ndarray | None,
    pixels: Pixels,
    solution: Solution,
) -> None:
    gram, centred, products = open_gram(library), address(tile[0]), address(tile[1])
    count, unscale = len(solution.converged), 1.0 / library.scale
    for first in range(0, count, TILE):
        rows = min(TILE, count - first)
        observed, step = by_pixel(pixels, first, rows, gram.bands, centred, gram.band_stride)
        for row in range(rows):
            pixel = first + row
            solution.pixel_square[pixel], solution.residual_square[pixel] = centre_pixel(
                ahead(observed, row * step),
                address(library.centre),
                library.scale,
                gram.bands,
                ahead(centred, row * gram.band_stride),
            )
        project(gram, centred, rows, products)

        for row in range(rows):
            pixel = first + row
            abundances = ahead(address(solution.abundances), pixel * gram.spectrum_count)
            pixel_square = solution.residual_square[pixel]
            # The next tile arrives from memory while this one is solved.
            prefetch_pixels(pixels, first + TILE, TILE, row, gram.bands)
            if not pixel_square < _LARGEST_SQUARE:
                for spectrum in range(gram.spectrum_count):
                    abundances[spectrum] = math.nan
                solution.residual_square[pixel] = solution.sparsity[pixel] = math.nan
                continue

            support = open_support(workspace, gram, ahead(products, row * gram.stride))
            size = start(gram, support, address(inverse), len(inverse) > 0)
            size, steps, residual_square = minimise(gram, support, size, pixel_square, parameters.max_iter)
            weight = parameters.weight
            if weight == _AUTOMATIC:
                weight = parameters.factor * automatic_weight(gram, support, size, residual_square)
            if weight > 0.0 and steps <= parameters.max_iter:
                size, steps, residual_square = _sparsify(gram, support, size, pixel_square, weight, parameters, steps)
            # A single spectrum that the penalty left need not be the nearest one.
            if capped is not None and (size > len(capped) or len(capped) == 1):
                size = cap_support(gram, support, size, len(capped), address(capped))
                size, steps, residual_square = _sparsify(gram, support, size, pixel_square, weight, parameters, steps)

            if not _write_abundances(support, size, abundances):
                nearest = nearest_spectrum(gram, support)
                abundances[nearest], steps = 1.0, parameters.max_iter + 1
                residual_square = pixel_square + gram.diagonal[nearest] - 2.0 * support.cross[nearest]
            solution.converged[pixel] = steps <= parameters.max_iter
            solution.iterations[pixel] = min(steps, parameters.max_iter)
            solution.sparsity[pixel] = weight * unscale * unscale
            solution.residual_square[pixel] = max(residual_square, 0.0) * unscale * unscale


@routine
def _sparsify(
    gram: Gram, support: Support, size: int, pixel_square: float, weight: float, parameters: _Parameters, steps: int
) -> tuple[int, int, float]:
    """Minimise the penalised objective, and return the size, the steps so far and the squared residual."""
    size, descending = descend(support, size, weight, parameters.tol, parameters.max_iter - steps)
    finishing, misfit = finish(gram, support, size, weight, parameters.tol, parameters.max_iter - steps - descending)
    return size, steps + descending + finishing, pixel_square + misfit


@routine
def _write_abundances(support: Support, size: int, abundances: Pointer) -> bool:
    """Write the support's abundances to the output row, then clear the support.

    Return False, with nothing written, if rounding has pushed them off the simplex.
    """
    whole = 0.0
    for member in range(size):
        whole += abs(support.abundances[member])
    feasible = abs(whole - 1.0) < _SUM_TOLERANCE
    for member in range(size if feasible else 0):
        abundances[support.members[member]] = max(support.abundances[member], 0.0)
    empty(support, size)
    if not feasible:
        wipe(support)
    return feasible
