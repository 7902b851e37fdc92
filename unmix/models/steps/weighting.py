"""Whitens pixels and spectra by the covariance of the errors, so that the fit trusts most what varies least."""

from dataclasses import dataclass, replace

import numpy as np

from unmix.models.step import Estimator, Place, Prepare, Problem, Step


@dataclass(frozen=True, eq=False)
class Weighting(Step):
    covariance: np.ndarray  # a matrix, or a variance for each band

    place = Place.WEIGHTING

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        whitening = _inverse_root(self.covariance[np.ix_(*[problem.bands] * self.covariance.ndim)])
        whiten = np.multiply if whitening.ndim == 1 else np.matmul
        estimate = inner(replace(problem, endmembers=whiten(problem.endmembers, whitening)))
        return lambda pixels: estimate(whiten(pixels, whitening))


def _inverse_root(covariance: np.ndarray) -> np.ndarray:
    """Return the whitening, scaled to leave a typical residual as large as it was, so that λ keeps its meaning."""
    if covariance.ndim == 1:
        return np.sqrt(np.median(covariance) / covariance)
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.median(variances) / variances)) @ axes.T
