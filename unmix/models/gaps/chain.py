"""Chains a model's steps around the solver for pixels with gaps.

Most steps pass a pixel's NaN along untouched. Normalising and whitening mix the bands, so they have forms of their own
here, and tell the solver what a gap does to the library.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from unmix.models.gaps.brightness import prepare_brightness
from unmix.models.gaps.whitening import whitened_with_gaps
from unmix.models.step import Estimate, Estimator, Problem, Step
from unmix.models.steps.albedo import Albedo
from unmix.models.steps.borrowing import Borrowing
from unmix.models.steps.brightness_range import BrightnessRange
from unmix.models.steps.draws import Draws
from unmix.models.steps.finer_grains import FinerGrains
from unmix.models.steps.illumination import Illumination
from unmix.models.steps.levelling import Levelling
from unmix.models.steps.mass import MassShares
from unmix.models.steps.normalizing import FreeBrightness, Normalizing
from unmix.models.steps.shade import Shade
from unmix.models.steps.sharpening import Sharpening
from unmix.models.steps.uncertainty import Uncertainty
from unmix.models.steps.weighting import Weighting
from unmix.models.steps.whole_fit import WholeFitWithSpread
from unmix.solvers.gaps.downdate import UNIT_VECTORS, Directions
from unmix.solvers.gaps.solver import MOST_SPECTRA, GapSolver
from unmix.solvers.solution import SolverSettings

_PASS_GAPS = {Albedo, Borrowing, BrightnessRange, Draws, FinerGrains, Illumination, MassShares, Shade, Sharpening}
_KNOWN_STEPS = _PASS_GAPS | {Uncertainty, WholeFitWithSpread, Normalizing, FreeBrightness, Levelling, Weighting}
_ALL_SHADE = 1e-6


@dataclass(frozen=True, eq=False)
class _Outside:
    """Holds what the outer steps have done to the bands."""

    power: float = 0.0  # of the norm that each spectrum was divided by
    directions: Directions = UNIT_VECTORS
    unweighted: Callable[[np.ndarray], np.ndarray] = np.asarray  # gives spectra as they were when normalised

    def with_band_weights(self, weights: np.ndarray) -> "_Outside":
        return replace(self, unweighted=lambda spectra: self.unweighted(spectra / weights))


def prepare_for_gaps(steps: Sequence[Step], problem: Problem) -> Estimator | None:
    """Return an estimator for pixels with a few NaN, or None if this model has none.

    A pixel that it does not report as converged must be solved again on its own bands.
    """
    if problem.settings.solver == "fcls":
        problem = replace(problem, settings=replace(problem.settings, solver="gpg", sparsity=0.0))
    return _chain(steps, _Outside(), problem) if _allows_gaps(steps, problem.settings) else None


def _allows_gaps(steps: Sequence[Step], settings: SolverSettings) -> bool:
    if settings.solver != "gpg" or settings.max_endmembers or {*map(type, steps)} - _KNOWN_STEPS:
        return False
    weightings = [step for step in steps if isinstance(step, Weighting)]
    # Whitening has a scale that depends on the bands, which matters to a λ that is given.
    if weightings and settings.sparsity not in ("auto", 0):
        return False
    # A whitened band is a mixture that depends on the gaps, so a weight on it would too.
    return not (any(step.covariance.ndim == 2 for step in weightings) and any(map(_weighs_bands, steps)))


def _weighs_bands(step: Step) -> bool:
    draws = step.draws if isinstance(step, WholeFitWithSpread) else step
    return isinstance(draws, Draws) and any(draw.band_weights is not None for draw in draws.draws)


def _chain(steps: Sequence[Step], outside: _Outside, problem: Problem) -> Estimator:
    if not steps:
        return _prepare_solver(outside, problem)
    step, inner = steps[0], partial(_chain, steps[1:])
    if isinstance(step, Normalizing | Levelling):
        power = step.power if isinstance(step, Levelling) else 1.0
        return prepare_brightness(step, problem, partial(inner, replace(outside, power=power)))
    if isinstance(step, Weighting):
        return _prepare_weighting(step, outside, problem, inner)
    if isinstance(step, WholeFitWithSpread):
        return _with_spread(inner(outside, problem), _chain([step.draws, *steps[1:]], outside, problem))
    if _weighs_bands(step):
        return step.prepare(problem, lambda drawn: inner(outside.with_band_weights(_gains(problem, drawn)), drawn))
    return step.prepare(problem, partial(inner, outside))


def _prepare_weighting(
    step: Weighting, outside: _Outside, problem: Problem, inner: Callable[[_Outside, Problem], Estimator]
) -> Estimator:
    if step.covariance.ndim == 1:
        return step.prepare(
            problem, partial(inner, outside.with_band_weights(step.transform(np.ones(len(problem.bands)))))
        )
    whitening = step.transform(np.eye(len(problem.bands)))
    colouring = np.linalg.inv(whitening)
    inside = replace(outside, directions=Directions.of(whitening), unweighted=lambda spectra: spectra @ colouring)
    estimate = inner(inside, problem.transformed(lambda spectra: spectra @ whitening))
    return lambda pixels: estimate(whitened_with_gaps(pixels, whitening))


def _with_spread(estimate_whole: Estimator, estimate_drawn: Estimator) -> Estimator:
    def estimate(pixels: np.ndarray) -> Estimate:
        whole, drawn = estimate_whole(pixels), estimate_drawn(pixels)
        return replace(whole, spread=drawn.spread, converged=whole.converged & drawn.converged)

    return estimate


def _unsolved(spectra: int, pixels: np.ndarray) -> Estimate:
    equal = np.full((len(pixels), spectra), 1 / spectra)
    return Estimate(equal, equal, np.zeros(len(pixels), dtype=bool), misfit=np.zeros(len(pixels)))


def _gains(problem: Problem, drawn: Problem) -> np.ndarray:
    """Return the weight that a draw of all the spectra gave to each band."""
    before, after = (np.abs(each.endmembers).sum(axis=0) for each in (problem, drawn))
    return np.divide(after, before, out=np.ones(len(before)), where=before > 0)


def _prepare_solver(outside: _Outside, problem: Problem) -> Estimator:
    endmembers, shares = problem.endmembers, None
    if len(endmembers) > MOST_SPECTRA:
        return partial(_unsolved, len(endmembers))
    if outside.power:
        squares = outside.unweighted(endmembers) ** 2
        shares = squares / np.maximum(squares.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    solver = GapSolver(endmembers, problem.settings, outside.directions, shares, outside.power)
    black = np.flatnonzero(~endmembers.any(axis=1))

    def estimate(pixels: np.ndarray) -> Estimate:
        solution = solver.run(pixels)
        # The shade step would compare a pixel that is all shade with the library, over all bands.
        converged = solution.converged & (solution.abundances[:, black].sum(axis=1) < 1 - _ALL_SHADE)
        return Estimate(solution.abundances, solution.abundances, converged, misfit=solution.residual_square)

    return estimate
