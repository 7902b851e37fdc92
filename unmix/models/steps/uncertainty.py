"""Widens the spread of the draws into a standard deviation of the error."""

from dataclasses import dataclass, replace

import numpy as np

from unmix.models.step import Estimate, Estimator, Place, Prepare, Problem, Step

_MOST_VARIANCE = 0.25  # of anything between 0 and 1


@dataclass(frozen=True)
class Uncertainty(Step):
    spread_factor: float
    least_variance: float  # the draws can agree on a wrong answer
    variance_per_misfit: float

    place = Place.AFTER_DRAWS

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        estimate_mean = inner(problem)

        def estimate(pixels: np.ndarray) -> Estimate:
            mean = estimate_mean(pixels)
            assert mean.spread is not None and mean.misfit is not None, "the step inside is a mean of draws"
            floor = self.least_variance + self.variance_per_misfit * mean.misfit[:, None]
            return replace(
                mean, spread=np.sqrt(np.minimum((self.spread_factor * mean.spread) ** 2 + floor, _MOST_VARIANCE))
            )

        return estimate
