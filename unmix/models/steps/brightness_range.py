"""Offers each spectrum a little darker and a little brighter, and adds the two shares up."""

from dataclasses import replace

import numpy as np

from unmix.models.step import Estimate, Estimator, Place, Prepare, Problem, Step

# A wider range lets classes that differ mostly in brightness replace each other.
_FACTORS = (0.94, 1.06)


class BrightnessRange(Step):
    place = Place.VARIANTS

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        count, (darker, brighter) = len(problem.endmembers), _FACTORS
        offered = np.vstack([darker * problem.endmembers, brighter * problem.endmembers])
        estimate_offered = inner(replace(problem.with_spectra(np.tile(np.arange(count), 2)), endmembers=offered))

        def estimate(pixels: np.ndarray) -> Estimate:
            found = estimate_offered(pixels)
            weights = darker * found.weights[:, :count] + brighter * found.weights[:, count:]
            return replace(found, abundances=found.abundances[:, :count] + found.abundances[:, count:], weights=weights)

        return estimate
