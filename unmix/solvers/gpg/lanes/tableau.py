"""Holds one pixel's Gram matrix swept on its support, in float32.

Each spectrum has a slope and a curvature. Outside the support they are the misfit's as the spectrum joins. Inside,
they are minus its abundance and minus its diagonal entry of P. So where their signs differ, the spectrum should change
sides, which is a sweep. A sweep is a rank-one update, and only its vector is stored, so the tableau stays in the cache.
"""

from typing import NamedTuple

import numpy as np

from unmix.solvers.gpg.gram import Gram
from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.ranking import greater_rank, greatest_rank, position_tags, rank_of
from unmix.solvers.kernels.simd import (
    WIDE_LANES32,
    Pointer,
    Vector,
    ahead,
    aligned_zeros,
    fma,
    lanes_below,
    load_wide,
    minimum,
    splat_wide,
    store,
)

MOST_SWEEPS = 84  # this also keeps the blocks from falling on the same sets of the cache
BLOCK = 2 * WIDE_LANES32  # spectra. Rows are stored block by block, which gives each a fixed offset.
# The rows. Before any sweep, an entry of the matrix is the Gram matrix's less the offsets of its row and its column.
_SLOPES, _CURVATURES, _TAGS, _OFFSETS, _SWEEPS = range(0, 5 * BLOCK, BLOCK)
_BLOCK_STEP = _SWEEPS + MOST_SWEEPS * BLOCK
_ROUNDING = np.float32(1e-7)  # of a curvature. It is added to each that is stored, so that none turns its sign.
_MEMBER_CURVATURE = np.float32(-0.1)  # no diagonal entry of P is below a quarter
_STEEPEST = np.float32(1e9)

Pair = tuple[Vector, Vector]


class Tableau(NamedTuple):
    rows: Pointer
    blocks: int
    # For each sweep:
    factors: Pointer  # minus the reciprocal of its pivot
    joiners: Pointer  # the spectrum that joined, or -1


def allocate_rows(pixels: int, blocks: int) -> np.ndarray:
    rows = aligned_zeros(pixels, blocks, _BLOCK_STEP, dtype=np.float32)
    rows[:, :, _TAGS : _TAGS + BLOCK] = position_tags(blocks * BLOCK).reshape(blocks, BLOCK)
    return rows


@routine
def _column(tableau: Tableau, spectrum: int) -> Pointer:
    return ahead(tableau.rows, spectrum // BLOCK * _BLOCK_STEP + spectrum % BLOCK)


@routine
def begin(gram: Gram, tableau: Tableau, diagonal: Pointer, cross: Pointer, anchor: int) -> float:
    """Set the tableau for a support of one spectrum, and return the greatest rank."""
    products, own = ahead(gram.coarse, anchor * gram.stride), _column(tableau, anchor)
    level, half = splat_wide(products[anchor] - cross[anchor]), np.float32(0.5) * products[anchor]
    best, barred = splat_wide(np.float32(0.0)), splat_wide(own[_TAGS])
    for at in range(0, tableau.blocks * BLOCK, WIDE_LANES32):
        product, part = load_wide(products, at), _column(tableau, at)
        offset, slope = product - splat_wide(half), product - load_wide(cross, at) - level
        slope = minimum(slope, splat_wide(_STEEPEST))  # that of padding is too steep to rank
        curvature = load_wide(diagonal, at) - (offset + offset) + splat_wide(_ROUNDING)
        store(part, _SLOPES, slope)
        store(part, _CURVATURES, curvature)
        store(part, _OFFSETS, offset)
        best = greater_rank(rank_of(slope, curvature, load_wide(part, _TAGS), barred), best)
    for padding in range(gram.spectrum_count, tableau.blocks * BLOCK):
        _column(tableau, padding)[_CURVATURES] = _STEEPEST
    own[_SLOPES], own[_CURVATURES], own[_OFFSETS] = -1.0, -_ROUNDING, half - np.float32(1.0)
    return greatest_rank(best)


@routine
def can_sweep(tableau: Tableau, spectrum: int) -> bool:
    return abs(_column(tableau, spectrum)[_CURVATURES] - _ROUNDING) > _ROUNDING


@routine
def sweep(gram: Gram, tableau: Tableau, done: int, spectrum: int) -> float:
    """Move the spectrum into the support or out of it, after `done` sweeps. Return the greatest rank."""
    own, products, blocks = _column(tableau, spectrum), ahead(gram.coarse, spectrum * gram.stride), tableau.blocks
    pivot = own[_CURVATURES] - _ROUNDING
    factor = tableau.factors[done] = np.float32(-1.0) / pivot
    move, best = own[_SLOPES] * factor, splat_wide(np.float32(0.0))
    update = splat_wide(own[_OFFSETS]), splat_wide(move), splat_wide(factor), splat_wide(own[_TAGS])
    for first in range(0, blocks - 3, 4):
        best = greater_rank(_sweep_blocks(tableau, done, own, products, update, first, 4), best)
    if blocks & 2:
        best = greater_rank(_sweep_blocks(tableau, done, own, products, update, blocks & -4, 2), best)
    if blocks & 1:
        best = greater_rank(_sweep_blocks(tableau, done, own, products, update, blocks - 1, 1), best)

    own[_CURVATURES] = _ROUNDING + factor
    if pivot > 0:
        own[_SLOPES], own[_SWEEPS + done * BLOCK], tableau.joiners[done] = -move, pivot - np.float32(1.0), spectrum
    else:
        _forget_membership(tableau, done, own, spectrum)
        own[_SLOPES], own[_SWEEPS + done * BLOCK], tableau.joiners[done] = move, 1.0, -1
    return greatest_rank(best)


@routine
def _forget_membership(tableau: Tableau, done: int, own: Pointer, spectrum: int) -> None:
    """Make a leaving spectrum's entries zero. Cancelling them in the sweep would lose most digits of the new ones."""
    earlier = done - 1
    while earlier >= 0 and tableau.joiners[earlier] != spectrum:
        own[_SWEEPS + earlier * BLOCK] = 0.0
        earlier -= 1
    if earlier >= 0:
        own[_SWEEPS + earlier * BLOCK] = np.float32(-1.0) / tableau.factors[earlier]
    else:
        own[_OFFSETS] += np.float32(1.0)  # it is the anchor


@routine
def _sweep_blocks(
    tableau: Tableau, done: int, own: Pointer, products: Pointer, update: tuple[Vector, ...], first: int, count: int
) -> Vector:
    """Sweep 1, 2 or 4 blocks, and return their greatest ranks. More at once keep the multipliers busier."""
    part, products = ahead(tableau.rows, first * _BLOCK_STEP), ahead(products, first * BLOCK)
    s0 = s1 = s2 = s3 = _unswept_row(part, products, 0, update[0])
    if count > 1:
        s1 = _unswept_row(part, products, 1, update[0])
    if count > 2:
        s2, s3 = _unswept_row(part, products, 2, update[0]), _unswept_row(part, products, 3, update[0])
    for earlier in range(done):
        row = ahead(part, _SWEEPS + earlier * BLOCK)
        weight = splat_wide(own[_SWEEPS + earlier * BLOCK] * tableau.factors[earlier])
        s0 = _add_row(s0, weight, row, 0)
        if count > 1:
            s1 = _add_row(s1, weight, row, 1)
        if count > 2:
            s2, s3 = _add_row(s2, weight, row, 2), _add_row(s3, weight, row, 3)
    best = _apply(part, 0, done, s0, update)
    if count > 1:
        best = greater_rank(_apply(part, 1, done, s1, update), best)
    if count > 2:
        best = greater_rank(greater_rank(_apply(part, 2, done, s2, update), _apply(part, 3, done, s3, update)), best)
    return best


@routine
def _unswept_row(part: Pointer, products: Pointer, block: int, offset: Vector) -> Pair:
    offsets, products = ahead(part, block * _BLOCK_STEP + _OFFSETS), ahead(products, block * BLOCK)
    low = load_wide(products, 0) - load_wide(offsets, 0)
    return low - offset, load_wide(products, WIDE_LANES32) - load_wide(offsets, WIDE_LANES32) - offset


@routine
def _add_row(sums: Pair, weight: Vector, row: Pointer, block: int) -> Pair:
    row = ahead(row, block * _BLOCK_STEP)
    return fma(weight, load_wide(row, 0), sums[0]), fma(weight, load_wide(row, WIDE_LANES32), sums[1])


@routine
def _apply(part: Pointer, block: int, done: int, row: Pair, update: tuple[Vector, ...]) -> Vector:
    part = ahead(part, block * _BLOCK_STEP)
    low = _apply_vector(part, done, row[0], update)
    return greater_rank(low, _apply_vector(ahead(part, WIDE_LANES32), done, row[1], update))


@routine
def _apply_vector(part: Pointer, done: int, row: Vector, update: tuple[Vector, ...]) -> Vector:
    _, move, factor, own_tag = update
    slope = fma(row, move, load_wide(part, _SLOPES))
    curvature = fma(row * factor, row, load_wide(part, _CURVATURES))
    store(part, _SWEEPS + done * BLOCK, row)
    store(part, _SLOPES, slope)
    store(part, _CURVATURES, curvature)
    return rank_of(slope, curvature, load_wide(part, _TAGS), own_tag)


@routine
def members_and_ties(tableau: Tableau, block: int) -> tuple[int, int]:
    """Return a bit for each member in the block, and for each other spectrum that could join at no cost."""
    members = ties = 0
    for half in (0, WIDE_LANES32):
        part = ahead(tableau.rows, block * _BLOCK_STEP + half)
        curvature, least = load_wide(part, _CURVATURES), splat_wide(_ROUNDING + _ROUNDING)
        members |= lanes_below(curvature, splat_wide(_MEMBER_CURVATURE)) << half
        ties |= (lanes_below(curvature, least) & lanes_below(load_wide(part, _SLOPES), least)) << half
    return members, ties & ~members
