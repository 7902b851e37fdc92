"""Divides each pixel and spectrum by its norm, so that only shapes are compared (`--normalize brightness`)."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from unmix.models.step import Estimate, Estimator, Place, Prepare, Problem, Step, lengths


class Normalizing(Step):
    place = Place.BRIGHTNESS
    diagnostics = ("brightness",)
    shares_of: ClassVar[str | None] = "signal"

    def transform(self, spectra: np.ndarray) -> np.ndarray:
        return spectra / lengths(spectra)[:, None]

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        endmembers = problem.endmembers
        estimate_shapes = inner(problem.transformed(self.transform))

        def estimate(pixels: np.ndarray) -> Estimate:
            found = estimate_shapes(self.transform(pixels))
            return scaled_to_pixels(found, found.abundances / lengths(endmembers), endmembers, pixels)

        return estimate


class FreeBrightness(Normalizing):
    """Compares shapes too, but scales the fractions back to what they were shares of before normalising."""

    shares_of = None

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        estimate, factors = super().prepare(problem, inner), 1 / lengths(problem.endmembers)
        return lambda pixels: estimate(pixels).rescaled(factors, problem.grouping)


def scaled_to_pixels(found: Estimate, weights: np.ndarray, endmembers: np.ndarray, pixels: np.ndarray) -> Estimate:
    """Return the estimate with the mixtures `weights` scaled to the pixels by least squares, and that brightness."""
    fitted = weights @ endmembers
    weights = weights * np.maximum(np.einsum("pb,pb->p", fitted, pixels) / lengths(fitted) ** 2, 0)[:, None]
    return replace(found, weights=weights, extras=found.extras | {"brightness": weights @ endmembers.any(axis=1)})
