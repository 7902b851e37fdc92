"""Halves an image for the next overview, a window at a time.

A side of n pixels becomes ceil(n / 2) over the same ground. If n is odd, a new pixel is a little under two old ones
long, so it also takes in a part of the pixel before its pair.
"""

import math

import numpy as np

from unmix.readers.cubes.cube import Window
from unmix.writers.geotiff.tiles import TILE


def level_windows(whole: Window) -> list[Window]:
    """Return the whole of the image and of each overview, down to one that fits in a tile."""
    levels = [whole]
    while max(levels[-1]) > TILE:
        levels.append(halved(levels[-1]))
    return levels


def halved(window: Window) -> Window:
    """Return the part of the next overview that comes from a window with an even corner."""
    return Window(*(math.ceil(pixels / 2) for pixels in window))


def with_margin(window: Window, whole: Window) -> Window:
    """Return the pixels that are needed to halve a window."""
    above, left = min(window.row, whole.height % 2), min(window.col, whole.width % 2)
    return Window(window.row - above, window.col - left, window.height + above, window.width + left)


def halve(image: np.ndarray, window: Window, whole: Window, nearest: bool) -> np.ndarray:
    """Return float32 (bands, rows, cols) for `halved(window)`, from an image of `with_margin(window)`.

    A pixel is the mean by area of those under it that are not NaN, or the nearest one.
    """
    held, target = with_margin(window, whole), halved(window)
    down = _taps(target.row, target.height, whole.height, held.row)
    across = _taps(target.col, target.width, whole.width, held.col)
    if nearest:
        rows, cols = (places[1] for places, _ in (down, across))  # a new pixel's centre is in the first of its pair
        return image.take(rows, axis=1).take(cols, axis=2).astype(np.float32, copy=False)

    def sums(band: np.ndarray) -> np.ndarray:
        rows = sum(band[at] * weight[:, None] for at, weight in zip(*down, strict=True) if weight.any())
        return np.asarray(
            sum(np.take(rows, at, axis=1) * weight for at, weight in zip(*across, strict=True) if weight.any())
        )

    means = np.empty((len(image), target.height, target.width), np.float32)
    missing, areas = None, np.empty(0)
    for band, mean in zip(image, means, strict=True):
        gaps = np.isnan(band)
        if missing is None or not np.array_equal(gaps, missing):  # bands nearly always share their nodata
            missing, areas = gaps, sums((~gaps).astype(np.float32))
            areas[areas == 0] = np.nan
        np.divide(sums(np.where(gaps, 0, band) if gaps.any() else band), areas, out=mean)
    return means


def _taps(first: int, count: int, side: int, held_from: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the three old pixels under each new one along an axis, and the share of each that it covers."""
    new = np.arange(first, first + count)
    shift = side % 2 / math.ceil(side / 2)
    weights = np.array([new * shift, np.ones(count), 1 - (new + 1) * shift])
    weights[2, 2 * new + 1 >= side] = 0
    places = np.clip(2 * new + np.array([[-1], [0], [1]]), held_from, side - 1) - held_from
    return places, weights.astype(np.float32)
