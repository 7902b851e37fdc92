"""Gives the steps that divide by a spectrum's norm a form in which each pixel's norms are over its own bands."""

from dataclasses import replace

import numpy as np

from unmix.models.step import Estimate, Estimator, Prepare, Problem, lengths
from unmix.models.steps.levelling import Levelling
from unmix.models.steps.normalizing import FreeBrightness, Normalizing


def prepare_brightness(step: Normalizing | Levelling, problem: Problem, inner: Prepare) -> Estimator:
    """Do what `step.prepare` does, for pixels with NaN. The solver corrects the library's norms for each pixel."""
    endmembers, estimate_shapes = problem.endmembers, inner(problem.transformed(step.transform))
    squares, is_lit = endmembers.T**2, endmembers.any(axis=1)

    def estimate(pixels: np.ndarray) -> Estimate:
        missing, pixels = np.isnan(pixels), pixels.copy()
        gaps = np.flatnonzero(missing)
        pixels.put(gaps, 0)
        shapes = step.transform(pixels)
        shapes.put(gaps, np.nan)
        found = estimate_shapes(shapes)
        weights = found.abundances
        if isinstance(step, Normalizing):
            norms = np.sqrt(~missing @ squares)
            factors = 1 / np.where(norms > 0, norms, 1)
            weights = weights * factors
            found = found.rescaled(factors, problem.grouping) if isinstance(step, FreeBrightness) else found
        fitted = weights @ endmembers
        fitted.put(gaps, 0)
        weights = weights * np.maximum(np.einsum("pb,pb->p", fitted, pixels) / lengths(fitted) ** 2, 0)[:, None]
        return replace(found, weights=weights, extras=found.extras | {"brightness": weights @ is_lit})

    return estimate
