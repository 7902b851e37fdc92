"""Starts each lane from a guess at its optimal support, which the float64 steps then check and mend.

The guess is by principal pivoting on a float32 `tableau`: the spectrum that moves the misfit most changes sides.
That takes fewer steps than steepest descent, no lane waits for another, and it is nearly always right.
"""

from typing import NamedTuple

import numpy as np

from unmix.solvers.gpg.gram import Gram, GramArrays
from unmix.solvers.gpg.lanes.active_set import join_members
from unmix.solvers.gpg.lanes.matrices import get
from unmix.solvers.gpg.lanes.pricing import Pricing, set_exact_cross
from unmix.solvers.gpg.lanes.supports import Supports
from unmix.solvers.gpg.lanes.tableau import (
    BLOCK,
    MOST_SWEEPS,
    Tableau,
    allocate_rows,
    begin,
    can_sweep,
    members_and_ties,
    sweep,
)
from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.ranking import RANK_SCALE, position_of
from unmix.solvers.kernels.simd import PIXEL_LANES, Pointer, address, ahead, first_lane, padded

_MOST_SPECTRA = 256  # with more, a tableau outgrows the cache
_LEAST_BANDS = 30  # with fewer, many pixels have several exact fits, and their guesses would be thrown away
_CACHED_SPECTRA = 400  # over the pixels that take turns, so that one's sweep need not wait for its last
_LEAST_RANK = np.float32(3e-6 * RANK_SCALE)  # a fit that moves less may be following rounding


class GuessArrays(NamedTuple):
    # For each of the pixels that take turns:
    rows: np.ndarray
    factors: np.ndarray
    joiners: np.ndarray
    ranks: np.ndarray  # the greatest
    # For each lane:
    sizes: np.ndarray  # 0 where there is no guess


def suits_guessing(endmembers: np.ndarray) -> bool:
    """Return whether guesses would save time. With duplicates, or copies at another brightness, many would be ties."""
    if len(endmembers) > _MOST_SPECTRA or endmembers.shape[1] < _LEAST_BANDS:
        return False
    with np.errstate(all="ignore"):
        shapes = np.sort(endmembers[:, ::2].sum(axis=1) / endmembers.sum(axis=1))
        return not (shapes[1:] - shapes[:-1] < 1e-13).any()


def allocate_guess(gram: GramArrays, is_used: bool) -> GuessArrays:
    width = padded(gram.spectrum_count, BLOCK) if is_used else 0
    together = next((count for count in (PIXEL_LANES, 4, 2) if count * width <= _CACHED_SPECTRA), 1)
    return GuessArrays(
        allocate_rows(together, width // BLOCK),
        np.zeros((together, MOST_SWEEPS), dtype=np.float32),
        np.zeros((together, MOST_SWEEPS), dtype=np.int64),
        np.zeros(together, dtype=np.float32),
        np.zeros(PIXEL_LANES),
    )


@routine
def start_from_guess(
    gram: Gram, supports: Supports, pricing: Pricing, guess: GuessArrays, diagonal: Pointer, lanes: int
) -> None:
    """Go on from the nearest spectra to abundances that are optimal on the guessed supports."""
    together, ranks = len(guess.ranks), guess.ranks
    for first in range(0, PIXEL_LANES, together):
        for turn in range(together):
            cross = ahead(pricing.coarse_cross, (first + turn) * gram.stride)
            ranks[turn] = begin(gram, _tableau(guess, turn), diagonal, cross, supports.members[first + turn])
        _pivot(gram, guess, lanes >> first & (1 << together) - 1)
        for turn in range(together):
            size = guess.sizes[first + turn] = _list_members(gram, supports, _tableau(guess, turn), first + turn)
            for slot in range(0 if pricing.has_all_cross else size):
                set_exact_cross(
                    gram, supports, pricing, first + turn, supports.members[slot * PIXEL_LANES + first + turn]
                )
    join_members(gram, supports, lanes, get(address(guess.sizes), 0))


@routine
def _tableau(guess: GuessArrays, turn: int) -> Tableau:
    _, blocks, length = guess.rows.shape
    factors, joiners = (
        ahead(address(guess.factors), turn * MOST_SWEEPS),
        ahead(address(guess.joiners), turn * MOST_SWEEPS),
    )
    return Tableau(ahead(address(guess.rows), turn * blocks * length), blocks, factors, joiners)


@routine
def _pivot(gram: Gram, guess: GuessArrays, turns: int) -> None:
    """Sweep these tableaus in turn, until float32 can improve none."""
    ranks = address(guess.ranks)
    for done in range(MOST_SWEEPS):
        rest = turns
        while rest:
            turn = first_lane(rest)
            rest &= rest - 1
            tableau, spectrum = _tableau(guess, turn), position_of(ranks[turn])
            if ranks[turn] > _LEAST_RANK and spectrum < gram.spectrum_count and can_sweep(tableau, spectrum):
                ranks[turn] = sweep(gram, tableau, done, spectrum)
            else:
                turns ^= 1 << turn
        if not turns:
            break


@routine
def _list_members(gram: Gram, supports: Supports, tableau: Tableau, lane: int) -> int:
    """Write the guess to the lane's `members` and return its size, or keep the nearest spectrum and return 0.

    Where several mixtures fit equally well, the choice is left to steepest descent, as it is for any other library.
    """
    size, is_tied, nearest = 0, False, supports.members[lane]
    for block in range(tableau.blocks):
        members, ties = members_and_ties(tableau, block)
        is_tied |= ties != 0
        while members:
            spectrum = min(block * BLOCK + first_lane(members), gram.spectrum_count - 1)
            supports.members[min(size, supports.capacity) * PIXEL_LANES + lane] = spectrum
            members, size = members & (members - 1), size + 1
    if 1 < size <= min(supports.capacity, gram.bands) and not is_tied:
        return size
    supports.members[lane] = nearest
    return 0
