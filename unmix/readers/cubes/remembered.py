"""Keeps the pixels of a small scene, most of which the plan's sample reads, so that they are decoded only once."""

from dataclasses import replace
from typing import Any

import numpy as np

from unmix.readers.cubes.cube import Cube, PixelSource, Window, pixel_major

_MOST_BYTES = 16_000_000


def is_small(cube: Cube) -> bool:
    return cube.grid.height * cube.grid.width * cube.band_count * cube.dtype.itemsize <= _MOST_BYTES


def remembering(cube: Cube) -> Cube:
    """Return the cube with a source that serves later reads from memory, once most of it was asked for."""
    return replace(cube, source=_RememberingSource(cube.source, cube.grid.window)) if is_small(cube) else cube


class _RememberingSource:
    def __init__(self, source: PixelSource, whole: Window) -> None:
        self._source, self._whole = source, whole
        self._image: np.ndarray | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _RememberingSource, (self._source, self._whole)

    def read(self, window: Window) -> np.ndarray:
        if self._image is None:
            if 2 * window.height * window.width < self._whole.height * self._whole.width:
                return self._source.read(window)
            self._image = pixel_major(self._source.read(self._whole))
        return self._image[window.slices].copy()  # callers may write to what they read
