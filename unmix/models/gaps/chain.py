"""Chains a model's steps around the solver for pixels with gaps.

Most steps pass a pixel's NaN along untouched. Normalising and whitening mix the bands, so they have forms of their own
here, and tell the solver what a gap does to the library.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from unmix.models.gaps.brightness import prepare_brightness
from unmix.models.gaps.whitening import with_gaps
from unmix.models.step import Estimate, Estimator, Problem, Step
from unmix.models.steps.albedo import Albedo
from unmix.models.steps.borrowing import Borrowing
from unmix.models.steps.cap import CappedMean, with_capped_fit
from unmix.models.steps.draws import Draws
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
from unmix.solvers.gaps.transform import UNIT_VECTORS, Directions, Transform
from unmix.solvers.solution import SolverSettings

_PASS_GAPS = {Albedo, Borrowing, Draws, FinerGrains, FittedBrightness, MassShares, RareSpectra, Sharpening}
_SHADING = {Illumination, Shade}
_WITH_OWN_FORMS = {CappedMean, FreeBrightness, Levelling, Normalizing, Uncertainty, Weighting, WholeFitWithSpread}
_KNOWN_STEPS = _PASS_GAPS | _SHADING | _WITH_OWN_FORMS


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
        return replace(self, unweighted=lambda spectra: self.unweighted(spectra / weights))

    def transform_of(self, endmembers: np.ndarray) -> Transform:
        shares = None
        if self.power:
            squares = self.unweighted(endmembers).T ** 2
            shares = squares / np.maximum(squares.sum(axis=0), np.finfo(float).tiny)
        # The shade step cannot compare shapes over a pixel's own bands, so it is left enough light not to try.
        return Transform(self.directions, shares, self.power, 2 * ALL_SHADE * self.has_shade)

    def with_gaps(self, spectra: np.ndarray, missing: np.ndarray) -> np.ndarray:
        if not len(self.directions.vectors):
            return np.where(missing, np.nan, spectra)
        return with_gaps(spectra, missing, self.directions.vectors[:, : spectra.shape[1]])


def prepare_for_gaps(steps: Sequence[Step], problem: Problem) -> Estimator | None:
    """Return an estimator for pixels with NaN, or None if this model has none.

    A pixel that it does not report as converged must be solved again on its own bands.
    """
    if problem.settings.solver == "fcls":
        problem = replace(problem, settings=replace(problem.settings, solver="gpg", sparsity=0.0))
    return _chain(steps, _Outside(), problem) if _allows_gaps(steps, problem.settings) else None


def _allows_gaps(steps: Sequence[Step], settings: SolverSettings) -> bool:
    if settings.solver != "gpg" or {*map(type, steps)} - _KNOWN_STEPS:
        return False
    weightings = [step for step in steps if isinstance(step, Weighting)]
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
    if isinstance(step, CappedMean):
        return _prepare_capped_mean(outside, problem, inner(outside, problem.with_cap(None)))
    if isinstance(step, Uncertainty):
        return step.prepare(problem, lambda inside: _with_own_misfit(outside, inner(outside, inside)))
    if _weighs_bands(step):
        return step.prepare(problem, lambda drawn: inner(outside.with_band_weights(_gains(problem, drawn)), drawn))
    return step.prepare(problem, partial(inner, replace(outside, has_shade=type(step) in _SHADING)))


def _prepare_weighting(
    step: Weighting, outside: _Outside, problem: Problem, inner: Callable[[_Outside, Problem], Estimator]
) -> Estimator:
    bands = len(problem.bands)
    if step.covariance.ndim == 1:
        inside = outside.with_band_weights(step.transform(np.ones(bands)))
    else:
        whitening = step.transform(np.eye(bands))
        colouring = np.linalg.inv(whitening)
        inside = replace(outside, directions=Directions.of(whitening), unweighted=lambda spectra: spectra @ colouring)
    median_variance = MedianVariance(step.covariance, inside.directions.most_gaps(bands))
    inside = replace(inside, relative_variance=median_variance.relative)
    if step.covariance.ndim == 1:
        return step.prepare(problem, partial(inner, inside))
    estimate_whitened = inner(inside, problem.transformed(lambda spectra: spectra @ whitening))

    def estimate(pixels: np.ndarray) -> Estimate:
        missing = np.isnan(pixels)
        return estimate_whitened(with_gaps(np.where(missing, 0, pixels) @ whitening, missing, whitening))

    return estimate


def _prepare_capped_mean(outside: _Outside, problem: Problem, estimate_mean: Estimator) -> Estimator:
    fit_capped, transform = _prepare_solver(outside, problem), outside.transform_of(problem.endmembers)

    def estimate(pixels: np.ndarray) -> Estimate:
        mean, missing = estimate_mean(pixels), np.isnan(pixels)
        spectra = (mean.abundances * transform.scales(missing)) @ problem.endmembers
        return with_capped_fit(mean, fit_capped(outside.with_gaps(spectra, missing)))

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
    endmembers, settings = problem.endmembers, problem.settings
    if settings.max_endmembers and len(endmembers) > MOST_SPECTRA:
        return partial(_unsolved, len(endmembers))
    kind = GapSolver if len(endmembers) <= MOST_SPECTRA else LargeGapSolver
    solver = kind(endmembers, settings, outside.transform_of(endmembers))
    # An automatic λ follows the scale of the misfit by itself.
    is_given = settings.sparsity not in ("auto", 0)

    def estimate(pixels: np.ndarray) -> Estimate:
        solution = solver.run(pixels, 1 / outside.relative_variance(pixels) if is_given else np.ones(len(pixels)))
        return Estimate(solution.abundances, solution.abundances, solution.converged, misfit=solution.residual_square)

    return estimate
