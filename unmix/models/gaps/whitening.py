"""Gives weighting by a covariance matrix a form in which each pixel is whitened over its own bands."""

import numpy as np

from unmix.models.gaps.patterns import by_pattern
from unmix.models.step import Estimate, Estimator, joined
from unmix.models.steps.weighting import whitening_along
from unmix.solvers.gaps.median_variance import MedianVariance
from unmix.solvers.gaps.whitened import Directions

_MOST_UNSORTED_GAPS = 16  # with more, it pays to put equal patterns side by side, where they share their factors


class GapWhitening:
    def __init__(self, covariance: np.ndarray) -> None:
        self._variances, self._axes = np.linalg.eigh(covariance)
        self.directions = Directions.of(whitening_along(self._variances, self._axes))

    def whitened(self, spectra: np.ndarray) -> np.ndarray:
        return spectra @ self.directions.vectors[:, : len(self._axes)]

    def coloured(self, whitened: np.ndarray) -> np.ndarray:
        """Undo `whitened`."""
        return (whitened @ self._axes * np.sqrt(self._variances / np.median(self._variances))) @ self._axes.T

    def around(self, estimate_whitened: Estimator, needs_scale: bool) -> Estimator:
        """Return an estimator for pixels with NaN. With `needs_scale`, steps inside may call `relative_variance`."""
        median = MedianVariance(self._variances, self._axes) if needs_scale else None

        def estimate_in_order(pixels: np.ndarray, missing: np.ndarray) -> Estimate:
            scale = np.ones((len(pixels), 2))
            scale[:, 0] = median.relative(pixels) if median else 1.0
            whitened = self.whitened(np.where(missing, 0, pixels))
            return estimate_whitened(self.directions.with_gaps(whitened, missing, scale))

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
