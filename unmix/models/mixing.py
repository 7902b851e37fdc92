"""Turns a scene's recipe into problems for the solver, and its answers back into fractions."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from unmix.models.grouping import Grouping
from unmix.solvers.solution import Solver, SolverSettings
from unmix.solvers.solve import make_solver

_ALL_SHADE = 1e-9
_KEPT_SOLVER_BYTES = 100_000_000  # beyond this, the solver of each draw is prepared anew for each chunk


class Draw(NamedTuple):
    spectra: np.ndarray
    band_weights: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Recipe:
    settings: SolverSettings
    normalize: bool = False
    shade: bool = False
    # What residuals are weighed against: a matrix, or a variance for each band.
    covariance: np.ndarray | None = None
    draws: tuple[Draw, ...] = ()

    def on_bands(self, bands: np.ndarray) -> "Recipe":
        covariance = self.covariance
        if covariance is not None:
            covariance = covariance[np.ix_(*[bands] * covariance.ndim)]
        draws = tuple(Draw(spectra, None if weights is None else weights[bands]) for spectra, weights in self.draws)
        return replace(self, covariance=covariance, draws=draws)


@dataclass(frozen=True)
class Estimate:
    abundances: np.ndarray  # (pixels, spectra), summing to one
    weights: np.ndarray  # (pixels, spectra): the fitted spectrum is weights @ endmembers
    converged: np.ndarray
    spread: np.ndarray | None = None  # (pixels, len(grouping.bands)): standard deviation over the draws
    extras: dict[str, np.ndarray] = field(default_factory=dict)  # shade and brightness, where modelled


class Mixer:
    """For one set of bands."""

    def __init__(self, endmembers: np.ndarray, recipe: Recipe, grouping: Grouping) -> None:
        self._endmembers, self._recipe, self._grouping = endmembers, recipe, grouping
        self._whitening = None if recipe.covariance is None else _inverse_root(recipe.covariance)
        self._library = self._transformed(endmembers)
        # The solver of the whole library gives the answer, or with draws, fits their mean to the cap.
        self._whole = (
            _Problem(self._library, recipe.settings, recipe.shade and not recipe.draws)
            if recipe.settings.max_endmembers or not recipe.draws
            else None
        )
        size = sum(12 * len(draw.spectra) * (len(draw.spectra) + 2 * endmembers.shape[1]) for draw in recipe.draws)
        self._drawn = list(map(self._problem_of, recipe.draws)) if size <= _KEPT_SOLVER_BYTES else None

    def _problem_of(self, draw: Draw) -> "_Problem":
        settings = replace(self._recipe.settings, max_endmembers=None)
        return _Problem(_weighted(self._library[draw.spectra], draw), settings, self._recipe.shade)

    def estimate(self, pixels: np.ndarray) -> Estimate:
        targets, spread = self._transformed(pixels), None
        if self._whole and not self._recipe.draws:
            abundances, shade, converged = self._whole.solve(targets)
        else:
            abundances, shade, converged, spread = self._mean_of_draws(targets)
        weights, extras = abundances, {}
        if self._recipe.shade:
            weights, extras["shade"] = abundances * (1 - shade[:, None]), shade
        if self._recipe.normalize:
            weights = abundances / lengths(self._endmembers)
            fitted = weights @ self._endmembers
            weights *= np.maximum(np.einsum("pb,pb->p", fitted, pixels) / lengths(fitted) ** 2, 0)[:, None]
            extras["brightness"] = weights @ self._endmembers.any(axis=1)
        return Estimate(abundances, weights, converged, spread, extras)

    def _transformed(self, spectra: np.ndarray) -> np.ndarray:
        if self._recipe.normalize:
            spectra = spectra / lengths(spectra)[:, None]
        if self._whitening is None:
            return spectra
        return spectra * self._whitening if self._whitening.ndim == 1 else spectra @ self._whitening

    def _mean_of_draws(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        count, draws = len(targets), self._recipe.draws
        mean, shade, converged = np.zeros((len(self._library), count)), np.zeros(count), np.ones(count, dtype=bool)
        squares = np.zeros((len(self._grouping.bands), count))
        for draw, problem in zip(draws, self._drawn or map(self._problem_of, draws), strict=True):
            abundances, shaded, done = problem.solve(_weighted(targets, draw))
            mean[draw.spectra] += abundances.T / len(draws)
            shade += shaded / len(draws)
            converged &= done
            grouping = Grouping(self._grouping.band_of_spectrum[draw.spectra])
            squares[np.searchsorted(self._grouping.bands, grouping.bands)] += grouping.total(abundances).T ** 2
        mean = np.ascontiguousarray(mean.T)
        variance = (squares.T - len(draws) * self._grouping.total(mean) ** 2) / max(len(draws) - 1, 1)
        if self._whole:
            mean = self._whole.solve(mean @ self._library)[0]
        return mean, shade, converged, np.sqrt(np.maximum(variance, 0))


class _Problem:
    """One library before the solver, with a spectrum of zeros added for shade."""

    def __init__(self, library: np.ndarray, settings: SolverSettings, shade: bool) -> None:
        self._library, self._shade, self._cap = library, shade, settings.max_endmembers
        if shade:
            library = np.vstack([library, np.zeros(library.shape[1])])
        self._solver = make_solver(library, settings)
        # Shade does not count towards the cap, so a pixel that uses it may have one spectrum more.
        self._roomier: Solver | None = None
        if shade and self._cap:
            self._roomier = make_solver(library, replace(settings, max_endmembers=self._cap + 1))

    def solve(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Abundances without shade, summing to one; the shade; and which pixels converged."""
        solution = (self._roomier or self._solver).run(targets)
        if not self._shade:
            return solution.abundances, np.zeros(len(targets)), solution.converged
        if self._roomier:
            over = np.count_nonzero(solution.abundances[:, :-1], axis=1) > self._cap
            again = self._solver.run(targets[over])
            solution.abundances[over], solution.converged[over] = again.abundances, again.converged
        lit, shade = solution.abundances[:, :-1].copy(), solution.abundances[:, -1]
        # With nothing but shade, the spectrum nearest in shape stands for the pixel.
        dark = np.flatnonzero(lit.sum(axis=1) < _ALL_SHADE)
        lit[dark] = 0
        lit[dark, (targets[dark] @ self._library.T / lengths(self._library)).argmax(axis=1)] = 1
        return lit / lit.sum(axis=1, keepdims=True), shade, solution.converged


def lengths(spectra: np.ndarray) -> np.ndarray:
    """Norms to divide by: that of an all-zero spectrum is given as one."""
    norms = np.sqrt(np.einsum("pb,pb->p", spectra, spectra))
    return np.where(norms > 0, norms, 1)


def _weighted(spectra: np.ndarray, draw: Draw) -> np.ndarray:
    return spectra if draw.band_weights is None else spectra * draw.band_weights


def _inverse_root(covariance: np.ndarray) -> np.ndarray:
    """Scaled to leave a typical residual as large as it was, so that a given λ keeps its meaning."""
    if covariance.ndim == 1:
        return np.sqrt(np.median(covariance) / covariance)
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.median(variances) / variances)) @ axes.T
