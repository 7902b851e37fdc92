"""Minimises the default solver's objective over the bands that each pixel has.

Endmembers are (n, bands) and pixels (p, bands), with NaN in each of the 1 to `most_gaps` bands that a pixel lacks. The
answers are those of a default solver prepared for each pixel's own bands, at a small part of the cost. A pixel that
cannot be solved accurately in this way is left with equal abundances, and is not `converged`.
"""

import math

import numpy as np

from unmix.solvers.gaps import most_gaps
from unmix.solvers.gaps.downdate import (
    UNIT_VECTORS,
    BandTables,
    Directions,
    Downdate,
    begin_gram,
    fill_row,
    padded_rows,
    project_out,
    set_scales,
)
from unmix.solvers.gpg.active_set import add_spectrum, minimise
from unmix.solvers.gpg.descent import automatic_weight, descend, finish
from unmix.solvers.gpg.gram import TILE, Gram, GramArrays, open_gram, prepare_gram, project
from unmix.solvers.gpg.parameters import AUTOMATIC, SUM_TOLERANCE, Parameters, kernel_parameters
from unmix.solvers.gpg.pixel_batches import LARGEST_SQUARE, read_only
from unmix.solvers.gpg.start import nearest_spectrum
from unmix.solvers.gpg.support import Support, SupportArrays, allocate_support, empty, open_support, set_member, wipe
from unmix.solvers.kernels.compilation import kernel, routine
from unmix.solvers.kernels.simd import (
    WIDE_LANES,
    Pointer,
    address,
    ahead,
    aligned_zeros,
    first_lane,
    fma,
    lanes_at_most,
    load_wide,
    minimum,
    smallest,
    splat_wide,
    store,
)
from unmix.solvers.kernels.vectors import dot
from unmix.solvers.solution import Solution, SolverSettings

MOST_SPECTRA = 3000  # each call fills rows of a second Gram matrix, of up to 12 n² bytes
_CLEAR_SLOPE = 1e-9  # a spectrum with less to offer is left to `minimise`, which tells it from rounding


class GapSolver:
    def __init__(
        self,
        endmembers: np.ndarray,
        settings: SolverSettings,
        directions: Directions = UNIT_VECTORS,
        norm_shares: np.ndarray | None = None,
        power: float = 0.0,
    ) -> None:
        """Prepare for a library that may have been whitened, and divided by a `power` of its norms before that.

        In a whitened pixel, a NaN stands for zero. `norm_shares` (n, bands) has each band's share of the squared norms.
        """
        count, bands = endmembers.shape
        gram = prepare_gram(endmembers) if norm_shares is None else _uncentred_gram(endmembers)
        stride, spectra = gram.exact.shape[1], gram.spectra[:count, :bands].T
        self._gram = gram._replace(diagonal=padded_rows(gram.diagonal[None, :count], stride)[0])
        coordinates = directions.vectors[:, :bands] @ spectra if len(directions.vectors) else spectra
        shares = np.zeros((0, 0)) if norm_shares is None else padded_rows(norm_shares.T, stride)
        self._tables = BandTables(padded_rows(coordinates, stride), *directions, shares, float(power))
        self._parameters = kernel_parameters(settings, gram.scale)

    def run(self, spectra: np.ndarray) -> Solution:
        gram, most = self._gram, most_gaps(self._gram.bands)
        count, stride = gram.spectrum_count, gram.exact.shape[1]
        own = gram._replace(
            diagonal=aligned_zeros(stride),
            coarse=aligned_zeros(count, stride, dtype=np.float32),
            exact=aligned_zeros(count, stride),
        )
        work = Downdate(aligned_zeros(most, stride), np.ones(stride), np.zeros((most, most + 1)), np.zeros(count, "u1"))
        tile = aligned_zeros(TILE, gram.spectra.shape[1]), aligned_zeros(TILE + 2, stride)  # two rows for slopes
        gaps, solution = np.zeros((TILE, gram.bands + 1), dtype=np.int64), Solution.zeros(len(spectra), count)
        support, pixels = allocate_support(gram), read_only(spectra)
        _solve_with_gaps(gram, own, self._tables, work, support, tile, gaps, self._parameters, pixels, solution)
        solution.abundances[~solution.converged] = 1 / count
        return solution


def _uncentred_gram(endmembers: np.ndarray) -> GramArrays:
    """Return the products about zero, the one centre that stays in place when each spectrum is rescaled."""
    gram, (count, bands) = prepare_gram(endmembers), endmembers.shape
    scale = 1 / (np.linalg.norm(endmembers, axis=1).max() or 1.0)
    gram.spectra[:count, :bands] = spectra = endmembers * scale
    gram.exact[:count, :count] = spectra @ spectra.T
    return gram._replace(diagonal=gram.exact.diagonal()[:count], centre=np.zeros(bands), scale=float(scale))


@kernel
def _solve_with_gaps(
    library: GramArrays,
    own_arrays: GramArrays,
    tables: BandTables,
    work: Downdate,
    workspace: SupportArrays,
    tile: tuple[np.ndarray, np.ndarray],
    gaps: np.ndarray,
    parameters: Parameters,
    pixels: np.ndarray,
    solution: Solution,
) -> None:
    whole, rows_of, centred, products = open_gram(library), open_gram(own_arrays), address(tile[0]), address(tile[1])
    bands, slopes, unscale = whole.bands, ahead(products, TILE * whole.stride), 1.0 / library.scale
    for first in range(0, len(pixels), TILE):
        rows = min(TILE, len(pixels) - first)
        for row in range(rows):
            observed, missing = ahead(address(pixels), (first + row) * bands), ahead(address(gaps), row * (bands + 1))
            target = ahead(centred, row * whole.band_stride)
            missing[bands] = _centre(observed, library, len(tables.directions) > 0, target, missing)
        project(whole, centred, rows, products)

        for row in range(rows):
            pixel, missing = first + row, ahead(address(gaps), row * (bands + 1))
            count, target, cross = (
                missing[bands],
                ahead(centred, row * whole.band_stride),
                ahead(products, row * whole.stride),
            )
            square = dot(target, target, bands)
            if not (0 < count <= len(work.vectors) and square < LARGEST_SQUARE):
                continue
            square = max(square - project_out(tables, work, whole, missing, count, target, cross), 0.0)
            own = Gram(
                whole.spectra,
                rows_of.diagonal,
                rows_of.coarse,
                rows_of.exact,
                whole.spectrum_count,
                bands - count,
                whole.band_stride,
                whole.stride,
            )
            if len(tables.norm_shares) and not set_scales(tables, work, whole, missing, count):
                continue
            if not begin_gram(work, whole, own, count, cross):
                continue
            support = open_support(workspace, own, cross)
            size, steps, residual_square = _minimise(
                work, whole, own, count, support, square, slopes, parameters.max_iter
            )
            weight = parameters.weight
            if weight == AUTOMATIC:
                weight = parameters.factor * automatic_weight(own, support, size, residual_square)
            if weight > 0.0 and steps <= parameters.max_iter:
                size, taken = descend(support, size, weight, parameters.tol, parameters.max_iter - steps)
                last, misfit = finish(own, support, size, weight, parameters.tol, parameters.max_iter - steps - taken)
                steps, residual_square = steps + taken + last, square + misfit

            abundances, total = ahead(address(solution.abundances), pixel * whole.spectrum_count), 0.0
            for member in range(size):
                abundances[support.members[member]] = max(support.abundances[member], 0.0)
                total += abs(support.abundances[member])
            solution.converged[pixel] = steps <= parameters.max_iter and abs(total - 1.0) < SUM_TOLERANCE
            solution.iterations[pixel] = steps
            solution.sparsity[pixel] = weight * unscale * unscale
            solution.residual_square[pixel] = max(residual_square, 0.0) * unscale * unscale
            empty(support, size)
            if not solution.converged[pixel]:
                wipe(support)


@routine
def _centre(observed: Pointer, library: GramArrays, is_whitened: bool, centred: Pointer, missing: Pointer) -> int:
    """Write the centred, scaled pixel and the bands that it lacks, and return their number."""
    centre, scale, count, bands = address(library.centre), library.scale, 0, library.bands
    whole = bands - bands % WIDE_LANES
    for at in range(0, whole, WIDE_LANES):
        values = (load_wide(observed, at) - load_wide(centre, at)) * splat_wide(scale)
        store(centred, at, values)
        lanes = lanes_at_most(splat_wide(math.inf), values)  # which holds for NaN
        while lanes:
            missing[count] = at + first_lane(lanes)
            count += math.isnan(observed[missing[count]])
            lanes &= lanes - 1
    for band in range(whole, bands):
        centred[band], missing[count] = (observed[band] - centre[band]) * scale, band
        count += math.isnan(observed[band])
    for gap in range(count):
        centred[missing[gap]] = -centre[missing[gap]] * scale if is_whitened else 0.0
    return count


@routine
def _minimise(
    work: Downdate, whole: Gram, own: Gram, count: int, support: Support, square: float, slopes: Pointer, most: int
) -> tuple[int, int, float]:
    """Do what `minimise` does, but fill each spectrum's row of the Gram matrix before it joins."""
    spectrum, size, steps = nearest_spectrum(own, support), 1, 0
    fill_row(work, whole, own, count, spectrum)
    set_member(support, 0, spectrum)
    support.abundances[0] = 1.0
    while steps < min(most, 4 * support.capacity):
        spectrum, slope = _steepest(own, support, size, slopes)
        if not slope < -_CLEAR_SLOPE * (square + own.diagonal[spectrum]):
            break
        fill_row(work, whole, own, count, spectrum)
        size, steps = add_spectrum(own, support, size, spectrum), steps + 1
    # With no steps allowed, it only removes drift and says whether any spectrum still wants to join.
    size, more, residual_square = minimise(own, support, size, square, 0)
    if more:
        for spectrum in range(own.spectrum_count):
            fill_row(work, whole, own, count, spectrum)
        size, more, residual_square = minimise(own, support, size, square, most - steps)
    return size, steps + more, residual_square


@routine
def _steepest(gram: Gram, support: Support, size: int, slopes: Pointer) -> tuple[int, float]:
    """Return the spectrum outside the support with the lowest gradient, and how far that is above the members'."""
    zero, width = splat_wide(0.0), 4 * WIDE_LANES
    for at in range(0, gram.spectrum_count, width):
        s0 = s1 = s2 = s3 = zero
        for member in range(size):
            row = ahead(gram.exact, support.members[member] * gram.stride + at)
            weight = splat_wide(support.abundances[member])
            s0, s1 = fma(weight, load_wide(row, 0), s0), fma(weight, load_wide(row, WIDE_LANES), s1)
            s2, s3 = fma(weight, load_wide(row, 2 * WIDE_LANES), s2), fma(weight, load_wide(row, 3 * WIDE_LANES), s3)
        for part, sums in enumerate((s0, s1, s2, s3)):
            store(slopes, at + part * WIDE_LANES, sums - load_wide(support.cross, at + part * WIDE_LANES))
    level, lowest = slopes[support.members[0]], splat_wide(math.inf)
    store(slopes, gram.spectrum_count, lowest)
    for member in range(size):
        slopes[support.members[member]] = math.inf
    for at in range(0, gram.spectrum_count, WIDE_LANES):
        lowest = minimum(lowest, load_wide(slopes, at))
    least = smallest(lowest)
    for at in range(0, gram.spectrum_count, WIDE_LANES):
        lanes = lanes_at_most(load_wide(slopes, at), splat_wide(least))
        if lanes:
            return min(at + first_lane(lanes), gram.spectrum_count - 1), least - level
    return 0, 0.0
