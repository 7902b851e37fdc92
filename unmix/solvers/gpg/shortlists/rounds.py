"""Grows the shortlists of a batch of pixels round by round, and solves each pixel on its last."""

from typing import NamedTuple

import numpy as np

from unmix.solvers.gpg.active_set import minimise
from unmix.solvers.gpg.coarse_product import project_coarsely, round_to_float32
from unmix.solvers.gpg.gram import PRICING_WIDTH, TILE, Gram, GramArrays, fill_products, open_gram, product
from unmix.solvers.gpg.lanes.matrices import row_start
from unmix.solvers.gpg.one_by_one import complete_pixel
from unmix.solvers.gpg.parameters import Parameters
from unmix.solvers.gpg.pixel_batches import (
    CACHE_LINE,
    LARGEST_SQUARE,
    Pixels,
    batches,
    centre_pixel,
    centre_tile,
    write_nan,
)
from unmix.solvers.gpg.shortlists.newcomers import NEWCOMERS, WholeLibrary, add_newcomers
from unmix.solvers.gpg.shortlists.own_bands import ALL_BANDS, OwnBands, remove_missing
from unmix.solvers.gpg.start import start
from unmix.solvers.gpg.support import (
    Support,
    SupportArrays,
    allocate_support,
    open_support,
    rebuild_inverse,
    set_member,
)
from unmix.solvers.kernels.compilation import kernel, routine
from unmix.solvers.kernels.simd import WIDE_LANES, address, ahead, aligned_zeros, padded, prefetch
from unmix.solvers.kernels.vectors import add_scaled, clear, set_scaled
from unmix.solvers.solution import Solution, Solver

_BATCH_PIXELS = 32
_STARTED_PIXELS = 4 * _BATCH_PIXELS
_MOST_ROUNDS = 400
_MOST_KNOWN = 64  # members, whose products are kept from round to round
_MOST_EXACT_STEPS = 10_000  # in a round; `max_iter` limits only the last solve


class _Workspace(NamedTuple):
    # For the pixel being solved:
    shortlist: np.ndarray
    gram: GramArrays  # room for that of the longest shortlist
    support: SupportArrays
    abundances: np.ndarray
    places: np.ndarray  # of its members in the shortlist
    # A row for each pixel of the batch:
    centred: np.ndarray
    members: np.ndarray
    member_abundances: np.ndarray
    sizes: np.ndarray
    products: np.ndarray  # the lower triangle of the Gram matrix of the first members
    known: np.ndarray  # how many those are
    stalled: np.ndarray  # whether its last newcomers changed nothing
    # A row for each pixel that is still being solved:
    waiting: np.ndarray  # its number in the batch
    residuals: np.ndarray
    coarse_residuals: np.ndarray
    gradients: np.ndarray


def solve_on_shortlists(
    library: WholeLibrary,
    sample: Solver,
    sampled: np.ndarray,
    parameters: Parameters,
    spectra: np.ndarray,
    own_bands: OwnBands = ALL_BANDS,
) -> Solution:
    """Solve each of `spectra`, starting from its answer by `sample`, which holds the `sampled` spectra."""
    solution, workspace = Solution.zeros(len(spectra), len(library.endmembers)), _allocate(library)
    for part, pixels in batches(spectra, _STARTED_PIXELS):
        starts = sample.run(spectra[part]).abundances
        starts[np.isnan(starts[:, 0]), 0] = 1.0  # the sample's limit on a pixel's size is not the library's
        for first in range(0, len(starts), _BATCH_PIXELS):
            batch = slice(first, first + _BATCH_PIXELS)
            held = pixels._replace(values=pixels.values[first * pixels.pixel_step :])
            own, rows = OwnBands(*(values[part][batch] for values in own_bands)), solution.rows(part).rows(batch)
            _solve_batch(library, own, workspace, parameters, held, starts[batch], sampled, rows)
    return solution


def _allocate(library: WholeLibrary) -> _Workspace:
    count, bands = library.endmembers.shape
    longest, band_stride = min(count, bands + 1 + NEWCOMERS), padded(bands, WIDE_LANES)
    rows, stride = longest + TILE, padded(longest, PRICING_WIDTH)
    gram = GramArrays(
        spectra=aligned_zeros(rows, band_stride),
        diagonal=np.zeros(rows),
        coarse=aligned_zeros(rows, stride, dtype=np.float32),
        exact=aligned_zeros(rows, stride),
        centre=library.centre,
        scale=library.scale,
        spectrum_count=longest,
        bands=bands,
    )
    return _Workspace(
        shortlist=np.zeros(longest, dtype=np.int64),
        gram=gram,
        support=allocate_support(gram),
        abundances=np.zeros(stride),
        places=np.zeros(_MOST_KNOWN, dtype=np.int64),
        centred=aligned_zeros(_BATCH_PIXELS, band_stride),
        members=np.zeros((_BATCH_PIXELS, longest), dtype=np.int64),
        member_abundances=np.zeros((_BATCH_PIXELS, longest)),
        sizes=np.zeros(_BATCH_PIXELS, dtype=np.int64),
        products=np.zeros((_BATCH_PIXELS, _MOST_KNOWN * (_MOST_KNOWN + 1) // 2)),
        known=np.zeros(_BATCH_PIXELS, dtype=np.int64),
        stalled=np.zeros(_BATCH_PIXELS, dtype=bool),
        waiting=np.zeros(_BATCH_PIXELS, dtype=np.int64),
        residuals=aligned_zeros(_BATCH_PIXELS, band_stride),
        coarse_residuals=aligned_zeros(_BATCH_PIXELS, band_stride, dtype=np.float32),
        gradients=aligned_zeros(_BATCH_PIXELS, padded(count, NEWCOMERS), dtype=np.float32),
    )


@kernel
def _solve_batch(
    library: WholeLibrary,
    own: OwnBands,
    space: _Workspace,
    parameters: Parameters,
    pixels: Pixels,
    starts: np.ndarray,
    sampled: np.ndarray,
    solution: Solution,
) -> None:
    step, stride, x = space.centred.shape[1], space.gradients.shape[1], address(space.abundances)
    shortlist, residuals, gradients = address(space.shortlist), address(space.residuals), address(space.gradients)
    exact = Parameters(0.0, parameters.factor, parameters.tol, _MOST_EXACT_STEPS)
    waiting = _begin_batch(library, own, space, pixels, starts, sampled, solution)
    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        round_to_float32(residuals, waiting * step, address(space.coarse_residuals))
        project_coarsely(library.panels, address(space.coarse_residuals), step, waiting, gradients, stride)
        rows, waiting = waiting, 0
        for row in range(rows):
            pixel = space.waiting[row]
            centred, length = ahead(address(space.centred), pixel * step), space.sizes[pixel]
            for member in range(length):
                shortlist[member] = space.members[pixel, member]
            if rounds_left and not space.stalled[pixel]:
                residual, gradient = ahead(residuals, row * step), ahead(gradients, row * stride)
                scales, is_scaled = ahead(address(own.scales), pixel * own.scales.shape[1]), len(own.scales) > 0
                length = add_newcomers(library, scales, is_scaled, centred, residual, gradient, shortlist, length)
            # The start of a pixel with gaps is not optimal on its members, so its first round settles nothing.
            is_rough = len(own.gaps) > 0 and rounds_left == _MOST_ROUNDS
            is_last = length == space.sizes[pixel] and not is_rough
            weight = parameters.weight * (own.penalty_factors[pixel] if len(own.gaps) else 1.0)

            gram = _shortlist_gram(library, own, space, length, pixel)
            support = open_support(space.support, gram, ahead(gram.exact, length * gram.stride))
            size = start(gram, support, x, False) if is_rough else _resume(gram, support, space, pixel)
            pixel_square = solution.residual_square[pixel]
            chosen = Parameters(weight, parameters.factor, parameters.tol, parameters.max_iter) if is_last else exact
            found = minimise(gram, support, size, pixel_square, chosen.max_iter)
            clear(x, length)
            complete_pixel(gram, None, support, found, None, chosen, library.scale, x, solution, pixel)
            if is_last:
                for place in range(length):
                    solution.abundances[pixel, shortlist[place]] = x[place]
                solution.converged[pixel] &= rounds_left > 0
            else:
                solution.residual_square[pixel] = pixel_square
                _keep_products(gram, space, pixel)
                _keep_members(space, length, pixel, waiting)
                space.stalled[pixel] &= not is_rough
                waiting += 1
        if not waiting:
            break


@routine
def _begin_batch(
    library: WholeLibrary,
    own: OwnBands,
    space: _Workspace,
    pixels: Pixels,
    starts: np.ndarray,
    sampled: np.ndarray,
    solution: Solution,
) -> int:
    """Give each finite pixel its first members and a row, and return how many there are."""
    centre_tile(space.gram, pixels, 0, len(starts), address(space.centred), solution)
    waiting = 0
    for pixel in range(len(starts)):
        if not solution.residual_square[pixel] < LARGEST_SQUARE:
            write_nan(solution, pixel)
            continue
        length = space.sizes[pixel] = space.known[pixel] = 0
        for place in range(len(sampled)):
            if starts[pixel, place] > 0.0:
                space.shortlist[length], space.abundances[length] = sampled[place], starts[pixel, place]
                length += 1
        _fetch_spectra(library, own, space, length, pixel)
        _keep_members(space, length, pixel, waiting)
        waiting += 1
    return waiting


@routine
def _fetch_spectra(library: WholeLibrary, own: OwnBands, space: _Workspace, length: int, pixel: int) -> None:
    """Write the shortlist's spectra to the workspace, centred, and over the pixel's own bands."""
    room = space.gram
    for row in range(length):
        values = ahead(address(library.endmembers), space.shortlist[row] * room.bands)
        centred = ahead(address(room.spectra), row * room.spectra.shape[1])
        # The rows lie far apart, so the processor cannot foresee them.
        coming = ahead(address(library.endmembers), space.shortlist[min(row + 2, length - 1)] * room.bands)
        for band in range(0, room.bands, CACHE_LINE):
            prefetch(ahead(coming, band))
        if len(own.scales):
            scale = own.scales[pixel, space.shortlist[row]]
            for band in range(room.bands):
                centred[band] = scale * values[band]
            values = centred
        centre_pixel(values, address(library.centre), library.scale, room.bands, centred)
        remove_missing(own, pixel, centred)


@routine
def _shortlist_gram(library: WholeLibrary, own: OwnBands, space: _Workspace, length: int, pixel: int) -> Gram:
    """Return the shortlist's Gram matrix, with the centred pixel's products in the row after its last."""
    spectra, diagonal, coarse, exact, _, bands, step, _ = open_gram(space.gram)
    stride, gaps = length + -length % PRICING_WIDTH, own.gaps[pixel] if len(own.gaps) else 0
    _fetch_spectra(library, own, space, length, pixel)
    set_scaled(ahead(spectra, length * step), 1.0, ahead(address(space.centred), pixel * step), step)
    known, products = space.known[pixel], ahead(address(space.products), pixel * space.products.shape[1])
    for row in range(known):
        for column in range(row + 1):
            exact[row * stride + column] = products[row_start(row) + column]
    fill_products(Gram(spectra, diagonal, coarse, exact, length, bands, step, stride), known, length + 1)
    return Gram(spectra, diagonal, coarse, exact, length, bands - gaps, step, stride)


@routine
def _keep_products(gram: Gram, space: _Workspace, pixel: int) -> None:
    """Keep the products among the shortlist's spectra that are in use, as far as there is room."""
    known, products = 0, ahead(address(space.products), pixel * space.products.shape[1])
    for place in range(gram.spectrum_count):
        if space.abundances[place] > 0.0 and known < _MOST_KNOWN:
            space.places[known] = place
            for column in range(known + 1):
                products[row_start(known) + column] = product(gram, place, space.places[column])
            known += 1
    space.known[pixel] = known


@routine
def _resume(gram: Gram, support: Support, space: _Workspace, pixel: int) -> int:
    """Make the pixel's last answer, which heads the shortlist, the support. Return its size."""
    size = space.sizes[pixel]
    for member in range(size):
        set_member(support, member, member)
        support.abundances[member] = space.member_abundances[pixel, member]
    rebuild_inverse(gram, support, size)
    return size


@routine
def _keep_members(space: _Workspace, length: int, pixel: int, row: int) -> None:
    """Keep the shortlist's spectra that are in use, and give the pixel and its residual a row in the next round."""
    step, size, changed = space.centred.shape[1], 0, False
    residual = ahead(address(space.residuals), row * step)
    set_scaled(residual, -1.0, ahead(address(space.centred), pixel * step), step)
    for place in range(length):
        if space.abundances[place] > 0.0:
            add_scaled(residual, space.abundances[place], ahead(address(space.gram.spectra), place * step), step)
            changed |= place >= space.sizes[pixel]
            space.members[pixel, size] = space.shortlist[place]
            space.member_abundances[pixel, size] = space.abundances[place]
            size += 1
    space.stalled[pixel] = size == space.sizes[pixel] and not changed
    space.waiting[row], space.sizes[pixel] = pixel, size
