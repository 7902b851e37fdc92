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
        estimate_shapes = inner(replace(problem, endmembers=self.transform(endmembers)))

        def estimate(pixels: np.ndarray) -> Estimate:
            found = estimate_shapes(self.transform(pixels))
            # The mixture of shapes is scaled to the pixel by least squares.
            weights = found.abundances / lengths(endmembers)
            fitted = weights @ endmembers
            weights *= np.maximum(np.einsum("pb,pb->p", fitted, pixels) / lengths(fitted) ** 2, 0)[:, None]
            brightness = weights @ endmembers.any(axis=1)
            return replace(found, weights=weights, extras=found.extras | {"brightness": brightness})

        return estimate


class FreeBrightness(Normalizing):
    """Compares shapes too, but scales the fractions back to what they were shares of before normalising."""

    shares_of = None

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        estimate, factors = super().prepare(problem, inner), 1 / lengths(problem.endmembers)
        return lambda pixels: estimate(pixels).rescaled(factors, problem.grouping)
