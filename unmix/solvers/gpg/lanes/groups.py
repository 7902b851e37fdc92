"""Begins and ends the solving of a group of pixels, in the same way for any size of library."""

from unmix.solvers.gpg.gram import Gram
from unmix.solvers.gpg.lanes.active_set import refine
from unmix.solvers.gpg.lanes.descent import automatic_weight, descend, lanes_at_rest
from unmix.solvers.gpg.lanes.matrices import get, put
from unmix.solvers.gpg.lanes.supports import Supports, count_step, largest_size, prefetch_next_group
from unmix.solvers.gpg.lanes.updates import normalise, update_gradient
from unmix.solvers.gpg.parameters import AUTOMATIC, SUM_TOLERANCE, Parameters
from unmix.solvers.gpg.pixel_batches import LARGEST_SQUARE, write_nan
from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.simd import (
    PIXEL_LANES,
    Vector,
    address,
    ahead,
    first_lane,
    lanes_below,
    maximum,
    splat_pixels,
)
from unmix.solvers.solution import Solution


@routine
def begin_group(supports: Supports, solution: Solution, first: int) -> tuple[int, Vector]:
    """Return the lanes that hold a pixel to solve, and the squared norms. Write NaN for pixels that are not finite."""
    lanes = 0
    put(supports.scratch, 0, splat_pixels(0.0))
    for lane in range(min(PIXEL_LANES, len(solution.converged) - first)):
        pixel = first + lane
        if solution.residual_square[pixel] < LARGEST_SQUARE:
            lanes |= 1 << lane
            supports.scratch[lane] = solution.residual_square[pixel]
        else:
            write_nan(solution, pixel)
    return lanes, get(supports.scratch, 0)


@routine
def end_group(
    gram: Gram,
    supports: Supports,
    lanes: int,
    pixel_square: Vector,
    parameters: Parameters,
    scale: float,
    solution: Solution,
    first: int,
) -> None:
    """Go on from the exact λ = 0 answers to the penalised ones, and write those that pass every check."""
    lanes, misfit, mean_square = refine(gram, supports, lanes, pixel_square)
    weight, zero = splat_pixels(parameters.weight), splat_pixels(0.0)
    if parameters.weight == AUTOMATIC:
        top = largest_size(supports, lanes)
        weight = splat_pixels(parameters.factor) * automatic_weight(
            gram, supports, top, pixel_square + misfit, mean_square
        )
    if parameters.weight != 0.0:
        penalised = lanes & lanes_below(zero, weight)
        lanes &= ~descend(supports, penalised, weight, parameters.tol) & lanes_below(splat_pixels(-1.0), weight)
        top = largest_size(supports, lanes)
        error = normalise(supports, top) - splat_pixels(1.0)
        misfit, mean_square = update_gradient(gram, supports, top)
        count_step(supports, penalised)
        lanes &= lanes_at_rest(supports, top, weight, mean_square, parameters.tol) | ~penalised
        lanes &= lanes_below(error * error, splat_pixels(SUM_TOLERANCE * SUM_TOLERANCE))
    lanes &= lanes_below(get(supports.steps, 0), splat_pixels(parameters.max_iter + 0.5))
    prefetch_next_group(supports, supports.line_count)
    unscale = splat_pixels(1.0 / scale)
    put(supports.scratch, 0, weight * unscale * unscale)
    put(supports.scratch, 1, maximum(pixel_square + misfit, zero) * unscale * unscale)
    while lanes:
        lane = first_lane(lanes)
        lanes &= lanes - 1
        pixel = first + lane
        abundances = ahead(address(solution.abundances), pixel * gram.spectrum_count)
        for at in range(lane, int(supports.sizes[lane]) * PIXEL_LANES, PIXEL_LANES):
            abundances[supports.members[at]] = supports.abundances[at]
        solution.converged[pixel], solution.iterations[pixel] = True, int(supports.steps[lane])
        solution.sparsity[pixel] = supports.scratch[lane]
        solution.residual_square[pixel] = supports.scratch[PIXEL_LANES + lane]
