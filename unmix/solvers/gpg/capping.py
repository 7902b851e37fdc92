"""Limits a pixel to K spectra. The best subset is a combinatorial problem; this is a local search for it."""

import math

from unmix.solvers.gpg.active_set import add_spectrum
from unmix.solvers.gpg.gram import Gram
from unmix.solvers.gpg.lazy_rows import LazyRows, fill_row
from unmix.solvers.gpg.start import nearest_spectrum
from unmix.solvers.gpg.support import (
    Support,
    advance,
    apply_inverse,
    empty,
    entering_direction,
    normalise,
    pivot,
    rebuild_inverse,
    remove,
    update_gradient,
)
from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.simd import Pointer

_LEAST_GAIN = 1e-12


@routine
def cap_support(gram: Gram, rows: LazyRows | None, support: Support, size: int, most: int, best: Pointer) -> int:
    """Drop the members that matter least, then exchange members while the fit improves.

    `best` is scratch for `most` library indices. The result is optimal on its support for λ = 0.
    With `rows`, only those of the members and the nearest spectrum need have been filled.
    """
    if most == 1:
        best[0] = nearest_spectrum(gram, support)
        return _restore(gram, support, size, best, most)
    size = _optimise_on_support(gram, support, size)
    while size > most:
        size = _drop(gram, support, size, _least_useful(support, size))
    least, best_size, failures, turn = math.inf, 0, -1, 0
    while failures < best_size:
        size = _fill(gram, rows, support, size, most)
        misfit = update_gradient(gram, support, size)
        if misfit < least - _LEAST_GAIN:
            least, best_size, failures = misfit, size, 0
            for member in range(size):
                best[member] = support.members[member]
        else:
            failures += 1
        size = _restore(gram, support, size, best, best_size)
        if failures < best_size and size > 1:
            turn += 1
            size = _drop(gram, support, size, turn % size)
    return size


@routine
def _optimise_on_support(gram: Gram, support: Support, size: int) -> int:
    """Make the abundances optimal on the support, or on the part of it that stays positive."""
    while True:
        normalise(support, size)
        update_gradient(gram, support, size)
        apply_inverse(support, size, -1.0, support.gradient, support.direction)
        leaving = advance(support, size, 1.0)[1]
        if leaving < 0:
            return size
        size = remove(support, size, leaving, support.direction)


@routine
def _drop(gram: Gram, support: Support, size: int, member: int) -> int:
    """Remove a member, make the other abundances optimal, and return the new size."""
    return _optimise_on_support(gram, support, remove(support, size, member, support.direction))


@routine
def _least_useful(support: Support, size: int) -> int:
    """Return the member whose removal raises the misfit least."""
    weakest, least = 0, math.inf
    for member in range(size):
        loss = support.abundances[member] ** 2 / pivot(support, member)
        if loss < least:
            weakest, least = member, loss
    return weakest


@routine
def _fill(gram: Gram, rows: LazyRows | None, support: Support, size: int, most: int) -> int:
    """Add the spectrum that lowers the misfit most, until there are `most` members or none lowers it."""
    for _ in range(4 * most):
        chosen, greatest = -1, _LEAST_GAIN
        for spectrum in range(gram.spectrum_count if size < most else 0):
            slope, curvature = entering_direction(gram, support, size, spectrum)
            if slope < -_LEAST_GAIN:
                length = -slope / max(curvature, -slope)
                for member in range(size):
                    if support.abundances[member] + length * support.direction[member] < 0.0:
                        length = -support.abundances[member] / support.direction[member]
                gain = -length * (2.0 * slope + length * curvature)
                if gain > greatest:
                    chosen, greatest = spectrum, gain
        if chosen < 0:
            break
        if rows is not None:
            fill_row(gram, rows, chosen)
        size = add_spectrum(gram, support, size, chosen)
    return size


@routine
def _restore(gram: Gram, support: Support, size: int, members: Pointer, count: int) -> int:
    """Replace the support with `members`, make their abundances optimal, and return the new size."""
    empty(support, size)
    for member in range(count):
        support.members[member], support.abundances[member] = members[member], 1.0
    rebuild_inverse(gram, support, count)
    return _optimise_on_support(gram, support, count)
