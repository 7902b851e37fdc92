"""Offers each spectrum a little darker and a little brighter, and adds the two shares up."""

from dataclasses import replace

import numpy as np

from unmix.models.step import Estimate, Estimator, Place, Prepare, Problem, Step

# A wider range lets classes that differ mostly in brightness replace each other.
_RANGE = 0.06
# With one range for all spectra, their copies tie exactly in the solver, and rounding decides the fractions.
_UNEVENNESS = 0.2
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class BrightnessRange(Step):
    place = Place.VARIANTS

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        count = len(problem.endmembers)
        ranges = _RANGE * (1 + _UNEVENNESS * (2 * (_GOLDEN_RATIO * np.arange(count) % 1) - 1))
        darker, brighter = 1 - ranges, 1 + ranges
        offered = np.vstack([factors[:, None] * problem.endmembers for factors in (darker, brighter)])
        estimate_offered = inner(replace(problem.with_spectra(np.tile(np.arange(count), 2)), endmembers=offered))

        def estimate(pixels: np.ndarray) -> Estimate:
            found = estimate_offered(pixels)
            weights = darker * found.weights[:, :count] + brighter * found.weights[:, count:]
            return replace(found, abundances=found.abundances[:, :count] + found.abundances[:, count:], weights=weights)

        return estimate
