"""Whitens pixels and spectra by the covariance of the errors, so that the fit trusts most what varies least."""

from dataclasses import dataclass

import numpy as np

from unmix.models.step import Estimator, Place, Prepare, Problem, Step


@dataclass(frozen=True, eq=False)
class Weighting(Step):
    covariance: np.ndarray  # a matrix, or a variance for each band

    place = Place.WEIGHTING

    def transform(self, spectra: np.ndarray) -> np.ndarray:
        return _whitened(spectra, _inverse_root(self.covariance))

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        whitening = _inverse_root(self.covariance[np.ix_(*[problem.bands] * self.covariance.ndim)])
        estimate = inner(problem.transformed(lambda spectra: _whitened(spectra, whitening)))
        return lambda pixels: estimate(_whitened(pixels, whitening))


def _whitened(spectra: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    return spectra * whitening if whitening.ndim == 1 else spectra @ whitening


def _inverse_root(covariance: np.ndarray) -> np.ndarray:
    """Return the whitening, scaled to leave a typical residual as large as it was, so that λ keeps its meaning."""
    if covariance.ndim == 1:
        return np.sqrt(np.median(covariance) / covariance)
    return whitening_along(*np.linalg.eigh(covariance))


def whitening_along(variances: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return the symmetric whitening for a covariance with these eigenvalues and eigenvectors."""
    return (axes * np.sqrt(np.median(variances) / variances)) @ axes.T
