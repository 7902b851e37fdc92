"""Finds the faulty pixels of a sample (spikes, dropouts, saturation, glint), which would pass for pure materials."""

import numpy as np

from unmix.models.step import lengths

_FEWEST_PIXELS = 200  # in a smaller sample, a lone spectrum may well be a material
_FITTED_PIXELS = 5000
_ORDINARY = 0.95  # the share of pixels that defines what is ordinary
_UNUSUAL = 3.0  # times the squared Mahalanobis distance of the last ordinary pixel
_RIDGE = 1e-5  # of the mean square signal, so that a scene without noise has an inverse covariance
_FEWEST_ALIKE, _LEAST_SHARE_ALIKE = 4, 0.001
_ALIKE_COSINE = 0.8
_FEWEST_BANDS_FOR_SPIKES = 16  # with fewer, a real material can stand out in one band


def sound_pixels(pixels: np.ndarray, fewest: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return the pixels that may serve as endmembers (at least `fewest`) as float64, and their indices."""
    pixels = np.asarray(pixels, dtype=np.float64)
    indices = np.flatnonzero(pixels.any(axis=1))
    if len(indices) >= _FEWEST_PIXELS:
        indices = np.delete(indices, _faulty(pixels[indices]))
    if len(indices) < max(fewest, 1):
        indices = np.arange(len(pixels))
    return pixels[indices], indices


def _faulty(pixels: np.ndarray) -> np.ndarray:
    """Return the indices of the faulty pixels.

    A pixel far from the rest is faulty if it is clipped, is brighter than white, stands out in one band alone, or
    has too few others that stand out in the same way. A rare material and its mixtures pass all four tests.
    """
    impossible = _clipped(pixels) | (pixels.mean(axis=1) > 1)
    # Where many are so, that is the habit of the product, such as water clipped at zero.
    centre, whitening = _ordinary_spread(pixels if impossible.mean() > 1 - _ORDINARY else pixels[~impossible])
    whitened = (pixels - centre) @ whitening
    distances = lengths(whitened) ** 2
    unusual = np.flatnonzero(distances > _UNUSUAL * np.quantile(distances, _ORDINARY))

    directions = whitened[unusual] / lengths(whitened[unusual])[:, None]
    alike = np.count_nonzero(directions @ directions.T > _ALIKE_COSINE, axis=1)
    faulty = impossible[unusual] | (alike < max(_FEWEST_ALIKE, _LEAST_SHARE_ALIKE * len(pixels)))
    if pixels.shape[1] >= _FEWEST_BANDS_FOR_SPIKES:
        single_bands = whitening / lengths(whitening)[:, None]
        faulty |= np.abs(directions @ single_bands.T).max(axis=1) > _ALIKE_COSINE
    return unusual[faulty]


def _clipped(pixels: np.ndarray) -> np.ndarray:
    """Return whether several bands of each pixel hold exactly its highest or its lowest value."""
    ties = [np.count_nonzero(pixels == end(pixels, axis=1, keepdims=True), axis=1) for end in (np.min, np.max)]
    return np.maximum(*ties) >= max(3, pixels.shape[1] // 40)


def _ordinary_spread(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the whitening matrix of the pixels, with the most distant left out in rounds."""
    pixels = pixels[:: -(-len(pixels) // _FITTED_PIXELS)]
    distances = lengths(pixels - np.median(pixels, axis=0))
    ordinary = np.ones(len(pixels), dtype=bool)
    for _ in range(3):
        ordinary &= distances <= np.quantile(distances[ordinary], _ORDINARY ** (1 / 3))
        centre = pixels[ordinary].mean(axis=0)
        centred = pixels[ordinary] - centre
        variances, axes = np.linalg.eigh(centred.T @ centred / len(centred))
        # A sample with few pixels for its bands underestimates the weak directions.
        floor = _RIDGE * np.mean(centre**2) + np.median(variances[-len(centred) :])
        whitening = axes / np.sqrt(np.maximum(variances, floor + 1e-30))
        distances = lengths((pixels - centre) @ whitening)
    return centre, whitening
