"""Minimises the default solver's objective over the bands that each pixel has.

Endmembers are (n, bands) and pixels (p, bands), with NaN in each band that a pixel lacks, or as `whitened` describes.
The answers are those of a default solver prepared for each pixel's own bands, at a small part of the cost. A pixel that
cannot be solved accurately in this way is not `converged` and has no `iterations`. Its abundances mean nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from unmix.solvers.gaps.active_set import minimise_lazily
from unmix.solvers.gaps.downdate import BandTables, Downdate, adopt_pattern, begin_gram, project_out
from unmix.solvers.gaps.elimination import Factors, allocate_rows
from unmix.solvers.gaps.transform import Transform, most_gaps
from unmix.solvers.gaps.whitened import padded_rows
from unmix.solvers.gpg.gram import TILE, Gram, GramArrays, open_gram, prepare_gram, product, project
from unmix.solvers.gpg.lazy_rows import LazyRows
from unmix.solvers.gpg.one_by_one import complete_pixel
from unmix.solvers.gpg.parameters import Parameters, kernel_parameters
from unmix.solvers.gpg.pixel_batches import LARGEST_SQUARE, read_only
from unmix.solvers.gpg.start import full_inverse
from unmix.solvers.gpg.support import SupportArrays, allocate_support, open_support
from unmix.solvers.kernels.compilation import kernel, routine
from unmix.solvers.kernels.simd import (
    WIDE_LANES,
    Pointer,
    address,
    ahead,
    aligned_zeros,
    first_lane,
    lanes_at_most,
    lanes_below,
    load_wide,
    padded,
    splat_wide,
    store,
)
from unmix.solvers.kernels.vectors import dot
from unmix.solvers.solution import Solution, SolverSettings

MOST_SPECTRA = 3000  # each call fills rows of a second Gram matrix, of up to 12 n² bytes


class _Workspace(NamedTuple):
    own: GramArrays  # over the bands of the pixel being solved
    downdate: Downdate
    support: SupportArrays
    capped: np.ndarray  # with no cap, it has room for more than all the spectra
    slopes: np.ndarray
    # A row for each pixel of a tile:
    centred: np.ndarray
    products: np.ndarray
    missing: np.ndarray  # the bands, with their number in the last column
    gap_products: np.ndarray  # of a whitened pixel with its missing directions


class GapSolver:
    def __init__(self, endmembers: np.ndarray, settings: SolverSettings, transform: Transform) -> None:
        (count, bands), (directions, norm_shares, power, self._least_light) = endmembers.shape, transform
        gram = prepare_gram(endmembers) if norm_shares is None else _uncentred_gram(endmembers)
        stride = gram.exact.shape[1]
        self._gram = gram._replace(diagonal=padded_rows(gram.diagonal[None, :count], stride)[0])
        coordinates = directions.coordinates(np.vstack([gram.spectra[:count, :bands], gram.scale * gram.centre]))
        of_library, of_centre = padded_rows(coordinates[:, :-1], stride), coordinates[:, -1].copy()
        shares = np.zeros((0, 0)) if norm_shares is None else padded_rows(norm_shares, stride)
        inverse = full_inverse(gram) if norm_shares is None else np.zeros((0, 0))
        self._tables = BandTables(of_library, directions, of_centre, shares, float(power), inverse)
        self._parameters = kernel_parameters(settings, gram.scale)
        cap = settings.max_endmembers
        self._cap = cap if cap and cap < count else count + 1

    def run(self, spectra: np.ndarray, penalty_factors: np.ndarray) -> Solution:
        """Solve each of `spectra`, with a λ that is given multiplied by its factor."""
        count, pixels, factors = self._gram.spectrum_count, read_only(spectra), read_only(penalty_factors)
        solution, space = Solution.zeros(len(spectra), count), self._allocate()
        _solve_with_gaps(
            self._gram, self._tables, space, self._parameters, self._least_light, pixels, factors, solution
        )
        return solution

    def _allocate(self) -> _Workspace:
        gram, directions, most = self._gram, self._tables.directions, most_gaps(self._gram.bands)
        count, stride = gram.spectrum_count, gram.exact.shape[1]
        return _Workspace(
            own=gram._replace(
                diagonal=aligned_zeros(stride),
                coarse=aligned_zeros(count, stride, dtype=np.float32),
                exact=aligned_zeros(count, stride),
            ),
            downdate=Downdate(
                pattern=np.zeros(most + 1, dtype=np.int64),
                vectors=aligned_zeros(most, stride),
                scales=np.ones(stride),
                factors=Factors.of(most if len(directions.vectors) else 0),
                weighted=allocate_rows(most, len(directions.weights)),
                along=aligned_zeros(padded(most + 1)),
                is_filled=np.zeros(count, dtype=np.uint8),
            ),
            support=allocate_support(gram),
            capped=np.zeros(self._cap, dtype=np.int64),
            slopes=aligned_zeros(stride + WIDE_LANES),
            centred=aligned_zeros(TILE, gram.spectra.shape[1]),
            products=aligned_zeros(TILE, stride),
            missing=np.zeros((TILE, gram.bands + 1), dtype=np.int64),
            gap_products=np.zeros((TILE, gram.bands)),
        )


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
    tables: BandTables,
    space: _Workspace,
    parameters: Parameters,
    least_light: float,
    pixels: np.ndarray,
    penalty_factors: np.ndarray,
    solution: Solution,
) -> None:
    whole, work, centred, products = open_gram(library), space.downdate, address(space.centred), address(space.products)
    bands, spectra, step, stride = whole.bands, whole.spectrum_count, whole.band_stride, whole.stride
    diagonal, coarse, exact = address(space.own.diagonal), address(space.own.coarse), address(space.own.exact)
    is_capped, is_sound = len(space.capped) < spectra, False
    for first in range(0, len(pixels), TILE):
        tile = min(TILE, len(pixels) - first)
        for row in range(tile):
            observed = ahead(address(pixels), (first + row) * pixels.shape[1])
            missing, target = ahead(address(space.missing), row * (bands + 1)), ahead(centred, row * step)
            missing[bands] = _centre(observed, library, target, missing)
            if len(tables.directions.vectors):
                gap_products = ahead(address(space.gap_products), row * bands)
                missing[bands] = _list_products(ahead(observed, bands), library, tables, gap_products, missing)
        project(whole, centred, tile, products)

        for row in range(tile):
            pixel, missing = first + row, ahead(address(space.missing), row * (bands + 1))
            count, target, cross = missing[bands], ahead(centred, row * step), ahead(products, row * stride)
            square = dot(target, target, bands)
            if not (0 < count <= len(work.vectors) and square < LARGEST_SQUARE):
                continue
            own = Gram(whole.spectra, diagonal, coarse, exact, spectra, bands - count, step, stride)
            if adopt_pattern(work, missing, count):
                is_sound = begin_gram(tables, work, whole, own, missing, count)
            if not is_sound:
                continue
            gap_products = ahead(address(space.gap_products), row * bands)
            square = max(square - project_out(tables, work, whole, count, target, gap_products, cross), 0.0)
            solution.residual_square[pixel] = square

            rows = LazyRows(whole.exact, address(work.scales), address(work.vectors), count, address(work.is_filled))
            support, most = open_support(space.support, own, cross), parameters.max_iter
            found = minimise_lazily(own, rows, support, tables.inverse, is_capped, square, address(space.slopes), most)
            adjusted = Parameters(parameters.weight * penalty_factors[pixel], parameters.factor, parameters.tol, most)
            x = ahead(address(solution.abundances), pixel * spectra)
            complete_pixel(own, rows, support, found, space.capped, adjusted, library.scale, x, solution, pixel)
            if x[spectra - 1] > 1.0 - least_light and least_light > 0.0:
                _light_nearest_shape(own, cross, least_light, x)


@routine
def _centre(observed: Pointer, library: GramArrays, centred: Pointer, missing: Pointer) -> int:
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
        centred[missing[gap]] = 0.0
    return count


@routine
def _list_products(marks: Pointer, library: GramArrays, tables: BandTables, products: Pointer, missing: Pointer) -> int:
    """List the bands that a whitened pixel lacks, from its second half, with the products of the centred pixel."""
    count, bands = 0, library.bands
    whole = bands - bands % WIDE_LANES
    for at in range(0, whole, WIDE_LANES):
        lanes = lanes_below(load_wide(marks, at), splat_wide(math.inf))
        while lanes:
            missing[count] = at + first_lane(lanes)
            count, lanes = count + 1, lanes & (lanes - 1)
    for band in range(whole, bands):
        missing[count] = band
        count += marks[band] < math.inf
    for gap in range(count):
        products[gap] = marks[missing[gap]] * library.scale - tables.centre_coordinates[missing[gap]]
    return count


@routine
def _light_nearest_shape(gram: Gram, cross: Pointer, light: float, abundances: Pointer) -> None:
    """Give `light` to the spectrum at the least angle from the pixel, and none to the others but the last, black."""
    black, nearest, greatest = gram.spectrum_count - 1, 0, -math.inf
    for spectrum in range(black):
        offset = gram.diagonal[black] - product(gram, black, spectrum)
        square = gram.diagonal[spectrum] - product(gram, black, spectrum) + offset
        along = (cross[spectrum] - cross[black] + offset) / math.sqrt(square) if square > 0.0 else 0.0
        if along > greatest:
            nearest, greatest = spectrum, along
        abundances[spectrum] = 0.0
    abundances[nearest] = light
