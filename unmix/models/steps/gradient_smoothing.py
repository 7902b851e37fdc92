"""Removes noise from a scene that changes from pixel to pixel, where no neighbour is alike enough to be averaged.

In each coordinate, a pixel's detail is its difference from a weighted mean of its surroundings, which a gradient does
not change. The detail is shrunk by the share of its local variance that is noise (a Wiener filter). So weak
coordinates are smoothed, while strong ones, edges and texture stay as they are.
"""

import numpy as np

from unmix.models.steps.smoothing import Smoother

# The two windows together reach as far as the halo of a block.
_MEAN_WINDOW = np.array([1.0, 3.0, 4.0, 3.0, 1.0])
_VARIANCE_WINDOW = np.array([1.0, 2.0, 3.0, 3.0, 3.0, 2.0, 1.0])
_NOISE_MARGIN = 1.2
_OUTLIER = 4.0  # standard deviations; a larger detail is the pixel's own, however quiet its surroundings


class GradientSmoother(Smoother):
    def context(self, reflectance: np.ndarray, usable: np.ndarray) -> np.ndarray:
        coordinates = np.zeros((*usable.shape, len(self.axes)))
        coordinates[usable] = ((reflectance[usable] - self.centre) / self.noise) @ self.axes.T
        present = usable[..., None].astype(np.float64)
        total = np.maximum(_summed(present, _MEAN_WINDOW), 1)
        own_weight, mean_noise = _MEAN_WINDOW.max() ** 2 / total, _summed(present, _MEAN_WINDOW**2) / total**2
        detail = present * (coordinates - _summed(coordinates, _MEAN_WINDOW) / total)

        expected = _summed(present * (1 - 2 * own_weight + mean_noise), _VARIANCE_WINDOW)
        excess = _summed(detail**2, _VARIANCE_WINDOW) / np.maximum(expected, 1e-12)
        pull = _NOISE_MARGIN / np.maximum(excess, _NOISE_MARGIN)
        pull *= (_OUTLIER / np.maximum(np.abs(detail), _OUTLIER)) ** 4
        noise_left = (1 - pull) ** 2 + 2 * pull * (1 - pull) * own_weight + pull**2 * mean_noise
        return present * np.concatenate([coordinates - pull * detail, noise_left.mean(axis=-1, keepdims=True)], axis=-1)


def _summed(image: np.ndarray, window: np.ndarray) -> np.ndarray:
    """Return the weighted sum around each pixel, with zeros beyond the image."""
    from scipy.ndimage import correlate1d

    return correlate1d(correlate1d(image, window, axis=0, mode="constant"), window, axis=1, mode="constant")
