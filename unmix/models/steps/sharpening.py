"""Corrects the bias of a mean of draws towards equal fractions, and sets absent classes to exactly zero."""

from dataclasses import dataclass, replace

import numpy as np

from unmix.models.grouping import Grouping
from unmix.models.step import Estimate, Estimator, Place, Prepare, Problem, Step


@dataclass(frozen=True, eq=False)
class Sharpening(Step):
    classes: Grouping  # not the output bands, so that bands for each spectrum add up to those for each class
    factor: float

    place = Place.AFTER_DRAWS

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        estimate_mean = inner(problem)

        def estimate(pixels: np.ndarray) -> Estimate:
            mean = estimate_mean(pixels)
            abundances = self.sharpened(mean.abundances)
            return replace(mean, abundances=abundances, weights=abundances * mean.weights.sum(axis=1, keepdims=True))

        return estimate

    def sharpened(self, abundances: np.ndarray) -> np.ndarray:
        """Project `factor` times the class fractions on the simplex. Spectra keep their shares of their class."""
        fractions = self.classes.total(abundances)
        ranked = -np.sort(-self.factor * fractions, axis=1)
        cut = np.max((ranked.cumsum(axis=1) - 1) / np.arange(1, ranked.shape[1] + 1), axis=1, keepdims=True)
        ratios = np.maximum(self.factor * fractions - cut, 0) / np.where(fractions > 0, fractions, 1)
        return abundances * ratios[:, self.classes.column_of_spectrum]
