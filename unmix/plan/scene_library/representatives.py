"""Chooses a few real pixels that stand for many."""

import numpy as np

_ROUNDS = 10
_OUTLIER_DISTANCE = 4.0  # times the median distance from the median spectrum


def without_outliers(pixels: np.ndarray) -> np.ndarray:
    """Return the indices of the pixels that resemble most others, leaving out a shed in a field or a spike."""
    distances = np.linalg.norm(pixels - np.median(pixels, axis=0), axis=1)
    return np.flatnonzero(distances <= _OUTLIER_DISTANCE * np.median(distances))


def representatives(pixels: np.ndarray, most: int, pixels_each: int = 4) -> np.ndarray:
    """Return the indices of at most `most` pixels, each the nearest to the centre of a k-means cluster."""
    count = int(np.clip(len(pixels) // pixels_each, 1, most))
    centred = pixels - pixels.mean(axis=0)
    # Equal slices along the main axis start the clusters, so the choice needs no seed.
    main_axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    cluster = np.argsort(np.argsort(centred @ main_axis, kind="stable")) * count // len(pixels)
    for _ in range(_ROUNDS):
        centres = np.array([centred[cluster == number].mean(axis=0) for number in np.unique(cluster)])
        distances = np.sum(centres**2, axis=1) - 2 * centred @ centres.T
        cluster = distances.argmin(axis=1)
    return np.unique((distances + np.sum(centred**2, axis=1, keepdims=True)).argmin(axis=0))
