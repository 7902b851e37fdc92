"""Lets each pixel be darker or brighter than its mixture, as slope and illumination make it."""

from dataclasses import replace

import numpy as np

from unmix.models.step import Estimate, Estimator, Place, Prepare, Problem, Step
from unmix.models.steps.shade import Shade

BRIGHTEST = 4.0  # a pixel may be this many times as bright as its mixture


class Illumination(Step):
    """Adds shade to a library that has been brightened. The fractions stay shares of area."""

    place = Place.SHADE
    diagnostics = ("brightness",)

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        estimate_shaded = Shade().prepare(replace(problem, endmembers=BRIGHTEST * problem.endmembers), inner)

        def estimate(pixels: np.ndarray) -> Estimate:
            found = estimate_shaded(pixels)
            weights = BRIGHTEST * found.weights
            return replace(found, weights=weights, extras={"brightness": weights.sum(axis=1)})

        return estimate


def with_free_brightness(spectra: np.ndarray) -> np.ndarray:
    """Return the spectra as the solver gets them from this step: brightened, and followed by black."""
    return np.vstack([BRIGHTEST * spectra, np.zeros(spectra.shape[1])])
