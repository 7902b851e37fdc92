"""Gives weighting by a covariance matrix a form in which each pixel is whitened over its own bands."""

import numpy as np

from unmix.models.gaps.patterns import by_pattern
from unmix.models.step import Estimate, Estimator, joined
from unmix.models.steps.weighting import Weighting
from unmix.solvers.gaps.median_variance import MedianVariance
from unmix.solvers.gaps.whitened import Directions

_MOST_UNSORTED_GAPS = 16  # with more, it pays to put equal patterns side by side, where they share their factors


def coloured(step: Weighting, whitened: np.ndarray) -> np.ndarray:
    """Undo `step.transform`."""
    variances, axes = step.decomposition
    return (whitened @ axes * np.sqrt(variances / np.median(variances))) @ axes.T


def with_whitening(step: Weighting, directions: Directions, inner: Estimator, needs_scale: bool) -> Estimator:
    """Return an estimator for pixels with NaN. With `needs_scale`, the steps inside may call `relative_variance`."""
    median = MedianVariance(*step.decomposition) if needs_scale else None

    def estimate_in_order(pixels: np.ndarray, missing: np.ndarray) -> Estimate:
        scale = np.ones((len(pixels), 2))
        scale[:, 0] = median.relative(pixels) if median else 1.0
        return inner(directions.with_gaps(step.transform(np.where(missing, 0, pixels)), missing, scale))

    def estimate(pixels: np.ndarray) -> Estimate:
        missing = np.isnan(pixels)
        if np.count_nonzero(missing) <= _MOST_UNSORTED_GAPS * len(pixels):
            return estimate_in_order(pixels, missing)
        order = np.concatenate(by_pattern(missing, np.arange(len(pixels))))
        return joined([(order, estimate_in_order(pixels[order], missing[order]))], len(pixels))

    return estimate


def relative_variance(whitened: np.ndarray) -> np.ndarray:
    """Return each pixel's median variance as a multiple of that over all bands.

    It is costly, so it is found once and travels with the pixel. As a ratio, it survives a change of brightness.
    """
    return whitened[:, -2] / whitened[:, -1]
