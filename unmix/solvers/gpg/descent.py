"""Minimises ½‖Ax - b‖² + λ Σ √x on the simplex, from the exact λ = 0 answer and within its support.

With x = y⊙y this is the paper's problem. A zero of y stays zero under the paper's step, so a fixed point on the
support is a fixed point of the whole problem.
"""

import math

from unmix.solvers.gpg.gram import Gram, product
from unmix.solvers.gpg.support import (
    Support,
    advance,
    apply_inverse,
    mean_square_norm,
    normalise,
    pivot,
    remove,
    update_gradient,
)
from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.simd import LANES, lane_count, lanes_at_most, load, minimum, splat, sqrt, store
from unmix.solvers.kernels.vectors import add_scaled, clear_last_vector, dot, set_scaled
from unmix.solvers.sphere import proximal_step

GRAM_ROUNDING = 1e-16
TINY = 1e-100
SERIES_TERMS = 2  # `lanes.descent` spells out as many
SLOWEST_RATIO = 0.9  # of one term to the last
MOST_CORRECTED = 200  # steps; after them only plain ones, which cannot cycle
_SUFFICIENT_DECREASE = 1e-5  # the paper's γ₂, here relative to the Gram entries
_BACKTRACK = 0.6  # its ρ₂
_MOST_BACKTRACKS = 60


@routine
def automatic_weight(gram: Gram, support: Support, size: int, residual_square: float) -> float:
    """Return σ^1.5 d^0.5, which has the units of the objective.

    σ is the noise that the residual implies, and d the median distance of a member from the span of the others.
    σ/d is then the error of an abundance, and a λ of 5 times this removes those within a few such errors of zero.
    """
    if size == 1:
        return 0.0
    floor = GRAM_ROUNDING * mean_square_norm(gram, support, size)
    noise = math.sqrt(max(residual_square, floor) / max(gram.bands - size + 1, 1))
    clear_last_vector(support.work, size)
    for member in range(size):
        support.work[member] = pivot(support, member)
    lower = upper = 0.0
    for member in range(size):
        value, rank = support.work[member], size
        for at in range(0, size, LANES):
            rank -= lane_count(lanes_at_most(splat(value), load(support.work, at)))
        lower = max(lower, value if rank <= (size - 1) // 2 else 0.0)
        upper = max(upper, value if rank <= size // 2 else 0.0)
    distance = 0.5 * (1.0 / math.sqrt(lower) + 1.0 / math.sqrt(upper))
    return noise * math.sqrt(noise * distance)


@routine
def descend(support: Support, size: int, weight: float, tol: float, most_steps: int) -> tuple[int, int]:
    """Descend on the support with second-order steps, and return the size and the steps taken.

    A step minimises the misfit with √x replaced by its tangent, which lies above it. While the curvature of √x is
    small beside the misfit's, a few terms of a series in it turn that step into Newton's.
    """
    x, unpenalised, change = support.abundances, support.target, support.direction
    slopes, curvatures, term = support.gradient, support.work, support.previous
    set_scaled(unpenalised, 1.0, x, size)
    steps = 0
    while size > 1 and steps < most_steps:
        steps += 1
        for at in range(0, size, LANES):
            inverse_root = splat(1.0) / sqrt(load(x, at) + splat(TINY))
            store(slopes, at, inverse_root)
            store(curvatures, at, splat(0.25 * weight) * inverse_root * inverse_root * inverse_root)
        apply_inverse(support, size, -0.5 * weight, slopes, change)
        lowest = splat(0.0)
        for at in range(0, size, LANES):
            aim = load(change, at) + load(unpenalised, at)
            lowest = minimum(lowest, aim)
            store(change, at, aim - load(x, at))
        square = dot(change, change, size)

        if not lanes_at_most(lowest, splat(-TINY)) and steps < MOST_CORRECTED:
            source, last_square = change, square
            for order in range(SERIES_TERMS):
                for at in range(0, size, LANES):
                    store(slopes, at, load(curvatures, at) * load(source, at))
                apply_inverse(support, size, 1.0, slopes, term)
                source, term_square = term, dot(term, term, size)
                if not term_square < SLOWEST_RATIO**2 * last_square:
                    break
                add_scaled(change, 1.0, term, size)
                # The first term is what the next plain step would be, so it also says whether to stop.
                square, last_square = square if order else term_square, term_square

        leaving = advance(support, size, 1.0)[1]
        if leaving >= 0:
            size = remove(support, size, leaving, unpenalised)
            # Rounding must not leave a second vanishing member below zero.
            for at in range(0, size, LANES):
                store(x, at, load(x, at) - minimum(load(x, at), splat(0.0)))
        elif square * size <= tol * tol:  # ‖x‖² is at least 1 / size
            break
    return size, steps


@routine
def finish(gram: Gram, support: Support, size: int, weight: float, tol: float, most_steps: int) -> tuple[int, float]:
    """Take the paper's proximal step until its stopping rule holds.

    Return the steps taken (`most_steps` + 1 if they ran out) and ‖Ax - b‖² - ‖b‖². Members may end at zero.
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
    """Return whether the step from y (in `target`) to `direction` passes the sufficient decrease test.

    The change is summed directly, because the two objectives are too close to subtract.
    """
    x, y, stepped = support.abundances, support.target, support.direction
    rise = 0.0
    for member in range(size):
        curving = 0.0
        for other in range(size):
            curving += product(gram, support.members[member], support.members[other]) * (stepped[other] ** 2 - x[other])
        rise += (stepped[member] ** 2 - x[member]) * (support.gradient[member] + 0.5 * curving)
        rise += weight * (abs(stepped[member]) - y[member]) + 0.5 * margin * (stepped[member] - y[member]) ** 2
    return rise <= 0.0
