"""Solves pixels one at a time. This form of the default solver copes with any library, and with a cap."""

import numpy as np

from unmix.solvers.gpg.active_set import minimise
from unmix.solvers.gpg.capping import cap_support
from unmix.solvers.gpg.descent import automatic_weight, descend, finish
from unmix.solvers.gpg.gram import TILE, Gram, GramArrays, open_gram, project
from unmix.solvers.gpg.lazy_rows import LazyRows
from unmix.solvers.gpg.parameters import AUTOMATIC, SUM_TOLERANCE, Parameters
from unmix.solvers.gpg.pixel_batches import LARGEST_SQUARE, Pixels, batches, centre_tile, prefetch_pixels, write_nan
from unmix.solvers.gpg.start import nearest_spectrum, start
from unmix.solvers.gpg.support import Support, SupportArrays, allocate_support, empty, open_support, wipe
from unmix.solvers.kernels.compilation import kernel, routine
from unmix.solvers.kernels.simd import Pointer, address, ahead, aligned_zeros
from unmix.solvers.solution import Solution


def solve_one_by_one(
    gram: GramArrays, inverse: np.ndarray, parameters: Parameters, cap: int | None, spectra: np.ndarray
) -> Solution:
    """Solve each of `spectra` with at most `cap` members. `inverse` comes from `full_inverse`."""
    solution = Solution.zeros(len(spectra), gram.spectrum_count)
    support = allocate_support(gram)
    tile = aligned_zeros(TILE, gram.spectra.shape[1]), aligned_zeros(TILE, gram.coarse.shape[1])
    # Passing None lets numba leave the search out, so that only runs with a cap compile it.
    capped = np.zeros(cap, dtype=np.int64) if cap else None
    for part, pixels in batches(spectra):
        _solve_pixels(gram, inverse, support, tile, parameters, capped, pixels, solution.rows(part))
    return solution


@kernel
def _solve_pixels(
    library: GramArrays,
    inverse: np.ndarray,
    workspace: SupportArrays,
    tile: tuple[np.ndarray, np.ndarray],
    parameters: Parameters,
    capped: np.ndarray | None,
    pixels: Pixels,
    solution: Solution,
) -> None:
    gram, centred, products = open_gram(library), address(tile[0]), address(tile[1])
    count = len(solution.converged)
    for first in range(0, count, TILE):
        rows = min(TILE, count - first)
        centre_tile(library, pixels, first, rows, centred, solution)
        project(gram, centred, rows, products)

        for row in range(rows):
            pixel = first + row
            # The next tile arrives from memory while this one is solved.
            prefetch_pixels(pixels, first + TILE, TILE, row, gram.bands)
            if solution.residual_square[pixel] < LARGEST_SQUARE:
                support = open_support(workspace, gram, ahead(products, row * gram.stride))
                abundances = ahead(address(solution.abundances), pixel * gram.spectrum_count)
                solve_pixel(gram, support, inverse, capped, parameters, library.scale, abundances, solution, pixel)
            else:
                write_nan(solution, pixel)


@routine
def solve_pixel(
    gram: Gram,
    support: Support,
    inverse: np.ndarray,
    capped: np.ndarray | None,
    parameters: Parameters,
    scale: float,
    abundances: Pointer,
    solution: Solution,
    pixel: int,
) -> None:
    """Solve a pixel as `centre_tile` left it. Write to `abundances`, which must be zero, and the rest to `solution`."""
    size = start(gram, support, address(inverse), len(inverse) > 0)
    exact = minimise(gram, support, size, solution.residual_square[pixel], parameters.max_iter)
    complete_pixel(gram, None, support, exact, capped, parameters, scale, abundances, solution, pixel)


@routine
def complete_pixel(
    gram: Gram,
    rows: LazyRows | None,
    support: Support,
    exact: tuple[int, int, float],
    capped: np.ndarray | None,
    parameters: Parameters,
    scale: float,
    abundances: Pointer,
    solution: Solution,
    pixel: int,
) -> None:
    """Apply the penalty and the cap to the `exact` answer that `minimise` returned, and write the solution."""
    size, steps, residual_square = exact
    pixel_square, unscale = solution.residual_square[pixel], 1.0 / scale
    weight = parameters.weight
    if weight == AUTOMATIC:
        weight = parameters.factor * automatic_weight(gram, support, size, residual_square)
    if weight > 0.0 and steps <= parameters.max_iter:
        size, steps, residual_square = _sparsify(gram, support, size, pixel_square, weight, parameters, steps)
    # A single spectrum that the penalty left need not be the nearest one.
    if capped is not None and (size > len(capped) or len(capped) == 1):
        size = cap_support(gram, rows, support, size, len(capped), address(capped))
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
    gram: Gram, support: Support, size: int, pixel_square: float, weight: float, parameters: Parameters, steps: int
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
    feasible = abs(whole - 1.0) < SUM_TOLERANCE
    for member in range(size if feasible else 0):
        abundances[support.members[member]] = max(support.abundances[member], 0.0)
    empty(support, size)
    if not feasible:
        wipe(support)
    return feasible
