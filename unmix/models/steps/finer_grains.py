"""Offers each albedo spectrum at half its grain size too, and adds the two shares up.

Without finer grains, a mixture whose absorptions are weaker than the library's is explained by adding whichever
mineral is brightest and plainest.
"""

from dataclasses import replace

import numpy as np

from unmix.models.step import Estimate, Estimator, Place, Prepare, Problem, Step

_SIZE_RATIO = 0.5  # one sieve class


class FinerGrains(Step):
    place = Place.GRAIN_SIZE

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        albedo, count = problem.endmembers, len(problem.endmembers)
        # 1/w − 1 is proportional to the grain size.
        offered = np.vstack([albedo, albedo / (albedo + _SIZE_RATIO * (1 - albedo))])
        estimate_offered = inner(replace(problem.with_spectra(np.tile(np.arange(count), 2)), endmembers=offered))

        def estimate(pixels: np.ndarray) -> Estimate:
            found = estimate_offered(pixels)
            abundances, weights = (both[:, :count] + both[:, count:] for both in (found.abundances, found.weights))
            return replace(found, abundances=abundances, weights=weights, fitted=found.weights @ offered)

        return estimate
