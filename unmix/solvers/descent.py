"""Minimises ½‖Ax - b‖² + λ Σ √x on the simplex, from the exact λ = 0 answer and within its support.

With x = y⊙y this is the paper's problem. A zero of y stays zero under the paper's step, so a fixed point on the
support is a fixed point of the whole problem.
"""

import math

from unmix.solvers.compilation import routine
from unmix.solvers.gram import Gram, product
from unmix.solvers.simd import LANES, fma, load, minimum, splat, sqrt, store, total
from unmix.solvers.sphere import proximal_step
from unmix.solvers.support import (
    Support,
    advance,
    apply_inverse,
    mean_square_norm,
    normalise,
    pivot,
    remove,
    update_gradient,
)
from unmix.solvers.vectors import dot, set_scaled

_SPARSITY_FACTOR = 5.0
_GRAM_ROUNDING = 1e-16
_SLOWEST_RATIO = 0.9
_MOST_ACCELERATED = 60  # steps; after them only plain ones, which cannot cycle
_ALIGNED = 0.99  # the squared cosine above which two steps count as one series
_SUFFICIENT_DECREASE = 1e-5  # the paper's γ₂, here relative to the Gram entries
_BACKTRACK = 0.6  # its ρ₂
_MOST_BACKTRACKS = 60


@routine
def automatic_weight(gram: Gram, support: Support, size: int, residual_square: float) -> float:
    """λ = 5 σ^1.5 d^0.5, which has the units of the objective.

    σ is the noise that the residual implies, and d the median distance of a member from the span of the others.
    σ/d is then the error of an abundance, and this λ removes those that are within a few such errors of zero.
    """
    if size == 1:
        return 0.0
    floor = _GRAM_ROUNDING * mean_square_norm(gram, support, size)
    noise = math.sqrt(max(residual_square, floor) / max(gram.bands - size + 1, 1))
    for member in range(size):
        support.work[member] = pivot(support, member)
    lower = upper = 0.0
    for member in range(size):
        value, rank = support.work[member], 0
        for other in range(size):
            rank += support.work[other] < value
        lower = max(lower, value if rank <= (size - 1) // 2 else 0.0)
        upper = max(upper, value if rank <= size // 2 else 0.0)
    distance = 0.5 * (1.0 / math.sqrt(lower) + 1.0 / math.sqrt(upper))
    return _SPARSITY_FACTOR * noise * math.sqrt(noise * distance)


@routine
def descend(support: Support, size: int, weight: float, tol: float, most_steps: int) -> tuple[int, int]:
    """Newton steps on the misfit, with √x replaced by its tangent. Returns the size and the steps taken.

    The tangent lies above √x, so such a step cannot raise the objective. Near the end the steps shrink by a
    steady ratio, and the rest of that geometric series is taken at once (Aitken's method).
    """
    x, unpenalised, previous = support.abundances, support.target, support.previous
    set_scaled(unpenalised, 1.0, x, size)
    steps, previous_square = 0, 0.0
    while size > 1 and steps < most_steps:
        steps += 1
        for at in range(0, size, LANES):
            store(support.gradient, at, splat(1.0) / sqrt(load(x, at) + splat(1e-300)))
        apply_inverse(support, size, -0.5 * weight, support.gradient, support.direction)
        squares = overlaps = x_squares = splat(0.0)
        for at in range(0, size, LANES):
            change = load(support.direction, at) + (load(unpenalised, at) - load(x, at))
            squares, overlaps = fma(change, change, squares), fma(change, load(previous, at), overlaps)
            x_squares = fma(load(x, at), load(x, at), x_squares)
            store(support.direction, at, change)
            store(previous, at, change)
        square, overlap, length = total(squares), total(overlaps), 1.0
        settled = square <= tol * tol * total(x_squares)
        steady = 0.0 < overlap < _SLOWEST_RATIO * previous_square and overlap**2 > _ALIGNED * square * previous_square
        if steady and steps < _MOST_ACCELERATED:
            length, square = previous_square / (previous_square - overlap), 0.0
        previous_square = square

        leaving = advance(support, size, length)[1]
        if leaving >= 0:
            size, previous_square = remove(support, size, leaving, unpenalised), 0.0
            # Rounding must not leave a second vanishing member below zero.
            for at in range(0, size, LANES):
                store(x, at, load(x, at) - minimum(load(x, at), splat(0.0)))
        elif settled:
            break
    return size, steps


@routine
def finish(gram: Gram, support: Support, size: int, weight: float, tol: float, most_steps: int) -> tuple[int, float]:
    """The paper's step, until its stopping rule holds.

    Returns the steps taken (`most_steps` + 1 if they ran out) and ‖Ax - b‖² - ‖b‖². Members may end at zero.
    """
    x, y, slope, stepped = support.abundances, support.target, support.work, support.direction
    normalise(support, size)
    scale = mean_square_norm(gram, support, size)
    steps = 0
    while True:
        misfit = update_gradient(gram, support, size)
        steps += 1
        if size == 1 or steps > most_steps:
            return steps, misfit
        length = 0.0
        for member in range(size):
            y[member] = math.sqrt(x[member])
            slope[member] = 2.0 * support.gradient[member] * y[member]
            length += y[member]
        step = 1.0 / (4.0 * scale + 2.0 * weight * length)
        for _ in range(_MOST_BACKTRACKS):
            proximal_step(y, slope, size, step, weight, stepped)
            moved = 0.0
            for member in range(size):
                moved += (stepped[member] ** 2 - x[member]) ** 2
            if moved <= tol * tol * dot(x, x, size):
                return steps, misfit
            if _decreases_enough(gram, support, size, weight, _SUFFICIENT_DECREASE * scale):
                break
            step *= _BACKTRACK
        else:
            return most_steps + 1, misfit
        for member in range(size):
            x[member] = stepped[member] ** 2


@routine
def _decreases_enough(gram: Gram, support: Support, size: int, weight: float, margin: float) -> bool:
    """From y (in `target`) to `direction`. The change is summed directly: the objectives are too close to subtract."""
    x, y, stepped = support.abundances, support.target, support.direction
    rise = 0.0
    for member in range(size):
        curving = 0.0
        for other in range(size):
            curving += product(gram, support.members[member], support.members[other]) * (stepped[other] ** 2 - x[other])
        rise += (stepped[member] ** 2 - x[member]) * (support.gradient[member] + 0.5 * curving)
        rise += weight * (abs(stepped[member]) - y[member]) + 0.5 * margin * (stepped[member] - y[member]) ** 2
    return rise <= 0.0
