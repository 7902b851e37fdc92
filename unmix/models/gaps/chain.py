"""Chains a model's steps around the solver for pixels with gaps.

Most steps pass a pixel's NaN along untouched. Normalising and whitening mix the bands, so they have forms of their own
here, and tell the solver what a gap does to the library. Inside a whitening, pixels have the further columns that
`solvers/gaps/whitened.py` describes, so a step there may only select them or multiply each by a number.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from unmix.models.gaps.brightness import prepare_brightness
from unmix.models.gaps.whitening import coloured, relative_variance, with_whitening
from unmix.models.step import Estimate, Estimator, Outcome, Problem, Step
from unmix.models.steps.albedo import Albedo
from unmix.models.steps.borrowing import Borrowing
from unmix.models.steps.cap import CappedMean, with_capped_fit
from unmix.models.steps.draws import Draw, Draws, problem_of
from unmix.models.steps.finer_grains import FinerGrains
from unmix.models.steps.fitted_brightness import FittedBrightness
from unmix.models.steps.illumination import Illumination
from unmix.models.steps.levelling import Levelling
from unmix.models.steps.mass import MassShares
from unmix.models.steps.normalizing import FreeBrightness, Normalizing
from unmix.models.steps.rare_spectra import RareSpectra
from unmix.models.steps.shade import ALL_SHADE, Shade
from unmix.models.steps.sharpening import Sharpening
from unmix.models.steps.uncertainty import Uncertainty
from unmix.models.steps.weighting import Weighting
from unmix.models.steps.whole_fit import WholeFitWithSpread
from unmix.solvers.gaps.large_library import LargeGapSolver
from unmix.solvers.gaps.median_variance import MedianVariance
from unmix.solvers.gaps.solver import MOST_SPECTRA, GapSolver
from unmix.solvers.gaps.transform import Transform
from unmix.solvers.gaps.whitened import UNIT_VECTORS, Directions
from unmix.solvers.solution import SolverSettings

_PASS_GAPS = {Albedo, Borrowing, FinerGrains, FittedBrightness, MassShares, RareSpectra, Sharpening}
_SHADING = {Illumination, Shade}
_NORMALIZING = {FreeBrightness, Levelling, Normalizing}
_WITH_OWN_FORMS = {CappedMean, Draws, Uncertainty, Weighting, WholeFitWithSpread}
_KNOWN_STEPS = _PASS_GAPS | _SHADING | _NORMALIZING | _WITH_OWN_FORMS


@dataclass(frozen=True, eq=False)
class _Outside:
    """Holds what the outer steps have done to the library."""

    power: float = 0.0  # of the norm that each spectrum was divided by
    directions: Directions = UNIT_VECTORS
    unweighted: Callable[[np.ndarray], np.ndarray] = np.asarray  # gives spectra as they were when normalised
    # Weighting is scaled by the median variance. This gives each pixel's own, as a multiple of the one that was used.
    relative_variance: Callable[[np.ndarray], np.ndarray] = lambda pixels: np.ones(len(pixels))
    has_shade: bool = False

    def with_band_weights(self, weights: np.ndarray) -> "_Outside":
        directions = self.directions.with_weights(weights) if len(self.directions.vectors) else self.directions
        return replace(self, directions=directions, unweighted=lambda spectra: self.unweighted(spectra / weights))

    def transform_of(self, endmembers: np.ndarray) -> Transform:
        shares = None
        if self.power:
            squares = self.unweighted(endmembers).T ** 2
            shares = squares / np.maximum(squares.sum(axis=0), np.finfo(float).tiny)
        # The shade step cannot compare shapes over a pixel's own bands, so it is left enough light not to try.
        return Transform(self.directions, shares, self.power, 2 * ALL_SHADE * self.has_shade)

    def with_gaps_of(self, pixels: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        """Return the spectra as pixels that lack the same bands as these."""
        missing, bands = self.directions.missing(pixels), len(self.directions.vectors)
        if not bands:
            return np.where(missing, np.nan, spectra)
        return self.directions.with_gaps(spectra, missing, pixels[:, 2 * bands :])


def prepare_for_gaps(steps: Sequence[Step], problem: Problem) -> Estimator | None:
    """Return an estimator for pixels with NaN, or None if this model has none.

    A pixel that it reports as unsolved must be solved again on its own bands.
    """
    if problem.settings.solver == "fcls":
        problem = replace(problem, settings=replace(problem.settings, solver="gpg", sparsity=0.0))
    if problem.settings.solver != "gpg" or {*map(type, steps)} - _KNOWN_STEPS:
        return None
    return _chain(steps, _Outside(), problem)


def _chain(steps: Sequence[Step], outside: _Outside, problem: Problem) -> Estimator:
    if not steps:
        return _prepare_solver(outside, problem)
    step, inner = steps[0], partial(_chain, steps[1:])
    if isinstance(step, Normalizing | Levelling):
        power = step.power if isinstance(step, Levelling) else 1.0
        return prepare_brightness(step, problem, partial(inner, replace(outside, power=power)))
    if isinstance(step, Weighting):
        return _prepare_weighting(step, steps[1:], outside, problem)
    if isinstance(step, WholeFitWithSpread):
        return _with_spread(inner(outside, problem), _chain([step.draws, *steps[1:]], outside, problem))
    if isinstance(step, CappedMean):
        return _prepare_capped_mean(outside, problem, inner(outside, problem.with_cap(None)))
    if isinstance(step, Uncertainty):
        return step.prepare(problem, lambda inside: _with_own_misfit(outside, inner(outside, inside)))
    if isinstance(step, Draws) and not problem.is_draw:
        return step.mean_of(partial(_prepare_draw, outside, problem, inner), problem)
    return step.prepare(problem, partial(inner, replace(outside, has_shade=type(step) in _SHADING)))


def _prepare_weighting(step: Weighting, inner_steps: Sequence[Step], outside: _Outside, problem: Problem) -> Estimator:
    if step.covariance.ndim == 1:
        inside = outside.with_band_weights(step.whitening)
        inside = replace(inside, relative_variance=MedianVariance(step.covariance).relative)
        return step.prepare(problem, partial(_chain, inner_steps, inside))
    directions, unweighted = Directions.of(step.whitening), partial(coloured, step)
    inside = replace(outside, directions=directions, unweighted=unweighted, relative_variance=relative_variance)
    needs_scale = _is_penalty_given(problem.settings) or any(isinstance(each, Uncertainty) for each in inner_steps)
    inner = _chain(inner_steps, inside, problem.transformed(step.transform))
    return with_whitening(step, directions, inner, needs_scale)


def _prepare_draw(
    outside: _Outside, problem: Problem, inner: Callable[[_Outside, Problem], Estimator], draw: Draw
) -> Estimator:
    """Prepare a draw. Weights after a whitening fall on the whitened bands of a complete pixel.

    The missing values are then unknowns of the draw's fit. Without weights, that is the same as leaving them out.
    """
    drawn, weights = problem_of(draw, problem), draw.band_weights
    if weights is None:
        return inner(outside, drawn)
    estimate = inner(outside.with_band_weights(weights), drawn)
    return lambda pixels: estimate(pixels * np.append(weights, np.ones(pixels.shape[1] - len(weights))))


def _prepare_capped_mean(outside: _Outside, problem: Problem, estimate_mean: Estimator) -> Estimator:
    fit_capped, transform = _prepare_solver(outside, problem), outside.transform_of(problem.endmembers)

    def estimate(pixels: np.ndarray) -> Estimate:
        mean = estimate_mean(pixels)
        spectra = (mean.abundances * transform.scales(outside.directions.missing(pixels))) @ problem.endmembers
        return with_capped_fit(mean, fit_capped(outside.with_gaps_of(pixels, spectra)))

    return estimate


def _with_own_misfit(outside: _Outside, estimate_inner: Estimator) -> Estimator:
    """Return an estimator whose misfit is on the scale of a weighting over each pixel's own bands."""

    def estimate(pixels: np.ndarray) -> Estimate:
        found = estimate_inner(pixels)
        return replace(found, misfit=found.misfit * outside.relative_variance(pixels))

    return estimate


def _with_spread(estimate_whole: Estimator, estimate_drawn: Estimator) -> Estimator:
    def estimate(pixels: np.ndarray) -> Estimate:
        whole, drawn = estimate_whole(pixels), estimate_drawn(pixels)
        return replace(whole, spread=drawn.spread, outcome=np.minimum(whole.outcome, drawn.outcome))

    return estimate


def _unsolved(spectra: int, pixels: np.ndarray) -> Estimate:
    equal = np.full((len(pixels), spectra), 1 / spectra)
    return Estimate(equal, equal, np.full(len(pixels), Outcome.UNSOLVED, np.uint8), misfit=np.zeros(len(pixels)))


def _is_penalty_given(settings: SolverSettings) -> bool:
    """Return whether λ must be rescaled with the weighting. An automatic one follows the misfit by itself."""
    return settings.sparsity not in ("auto", 0)


def _prepare_solver(outside: _Outside, problem: Problem) -> Estimator:
    endmembers, settings = problem.endmembers, problem.settings
    if settings.max_endmembers and len(endmembers) > MOST_SPECTRA:
        return partial(_unsolved, len(endmembers))
    kind = GapSolver if len(endmembers) <= MOST_SPECTRA else LargeGapSolver
    solver = kind(endmembers, settings, outside.transform_of(endmembers))
    is_given = _is_penalty_given(settings)

    def estimate(pixels: np.ndarray) -> Estimate:
        solution = solver.run(pixels, 1 / outside.relative_variance(pixels) if is_given else np.ones(len(pixels)))
        is_cut_short = solution.iterations == (settings.max_iter or -1)  # never, if the user set no limit
        outcome = Outcome.of(solution.converged, feasible=is_cut_short)
        solution.abundances[outcome == Outcome.UNSOLVED] = 1 / len(endmembers)  # for the outer steps to work on
        return Estimate(solution.abundances, solution.abundances, outcome, misfit=solution.residual_square)

    return estimate
