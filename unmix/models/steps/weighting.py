"""Whitens pixels and spectra by the covariance of the errors, so that the fit trusts most what varies least."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unmix.models.step import Estimator, Place, Prepare, Problem, Step


@dataclass(frozen=True, eq=False)
class Weighting(Step):
    covariance: np.ndarray  # a matrix, or a variance for each band

    place = Place.WEIGHTING

    @cached_property
    def decomposition(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of a matrix. They take seconds to find for 2,000 bands, so they are kept."""
        return np.linalg.eigh(self.covariance)

    @cached_property
    def whitening(self) -> np.ndarray:
        """The inverse root, scaled to leave a typical residual as large as it was, so that λ keeps its meaning."""
        if self.covariance.ndim == 1:
            return np.sqrt(np.median(self.covariance) / self.covariance)
        variances, axes = self.decomposition
        return (axes * np.sqrt(np.median(variances) / variances)) @ axes.T

    def transform(self, spectra: np.ndarray) -> np.ndarray:
        return spectra * self.whitening if self.covariance.ndim == 1 else spectra @ self.whitening

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        own = self
        if len(problem.bands) < len(self.covariance):
            own = Weighting(self.covariance[np.ix_(*[problem.bands] * self.covariance.ndim)])
        estimate = inner(problem.transformed(own.transform))
        return lambda pixels: estimate(own.transform(pixels))

    def __getstate__(self) -> dict[str, np.ndarray]:
        """Leave out what is kept, as `Model` does its solvers."""
        return {"covariance": self.covariance}
