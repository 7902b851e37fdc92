"""Sums a sample up as a few hundred landmarks: means of like pixels, spread over all that the scene holds."""

from typing import NamedTuple

import numpy as np

from unmix.models.step import lengths
from unmix.plan.extraction.mixing import squares, strongest_axes, thinned

_LANDMARKS = 700
_COORDINATES = 32
_PIXELS_PER_NEIGHBOUR, _MOST_NEIGHBOURS = 1000, 10
_DARK = 0.25  # of the typical brightness


class Landmarks(NamedTuple):
    spectra: np.ndarray  # (landmarks, bands)
    shares: np.ndarray  # of the sample, nearer to this landmark than to any other


def choose_landmarks(pixels: np.ndarray, normalize: bool, random: np.random.Generator) -> Landmarks:
    """Draw pixels far from those already drawn (as k-means++ does), and average each with its nearest neighbours."""
    if len(pixels) <= _LANDMARKS:
        return Landmarks(pixels, np.full(len(pixels), 1 / len(pixels)))
    points = pixels @ strongest_axes(thinned(pixels, 4000), _COORDINATES)
    if normalize:
        # The shape of a dark pixel is mostly noise, so dark pixels are drawn together instead of being stretched.
        brightness = lengths(points)
        points /= np.hypot(brightness, _DARK * brightness.mean())[:, None]
    points = (points - points.mean(axis=0)).astype(np.float32)
    own_squares = squares(points)
    neighbours = min(-(-len(pixels) // _PIXELS_PER_NEIGHBOUR), _MOST_NEIGHBOURS)

    nearest, owner = np.full(len(points), np.inf), np.zeros(len(points), dtype=int)
    spectra, drawn = np.zeros((_LANDMARKS, pixels.shape[1])), random.integers(len(points))
    for landmark in range(_LANDMARKS):
        distances = np.maximum(own_squares - 2 * (points @ points[drawn]) + own_squares[drawn], 0)
        spectra[landmark] = pixels[np.argpartition(distances, neighbours - 1)[:neighbours]].mean(axis=0)
        owner[distances < nearest] = landmark
        running = np.cumsum(np.minimum(nearest, distances, out=nearest))
        drawn = np.searchsorted(running, random.random() * running[-1])
    shares = np.bincount(owner, minlength=_LANDMARKS) / len(points)
    return Landmarks(spectra[shares > 0], shares[shares > 0])
