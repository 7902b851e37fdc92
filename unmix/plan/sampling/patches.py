"""Samples small squares of pixels, chosen by their place or content and never by the file's layout."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unmix.plan.matching.decoding import PixelState
from unmix.plan.sampling.places import random_rank
from unmix.plan.sampling.scene_pixels import ScenePixels, decode, read_keep
from unmix.readers.cubes.cube import Window, pixel_major, reading_shape

SIDE = 4
_DECODED_PIXELS = 8192


class Cells(NamedTuple):
    pixels: np.ndarray  # (cells, SIDE², bands) in reflectance; zero where not usable
    usable: np.ndarray  # (cells, SIDE²)
    places: np.ndarray  # each cell's number in the scene

    def take(self, cells: np.ndarray) -> "Cells":
        return Cells(*(values[cells] for values in self))

    @property
    def counts(self) -> np.ndarray:
        return self.usable.sum(axis=1)

    @property
    def means(self) -> np.ndarray:
        return self.pixels.sum(axis=1) / self.counts[:, None]


def random_cells(scene: ScenePixels, count: int, seed: int) -> Cells:
    """Return cells drawn at random from all that have a complete pixel."""
    return best_cells(scene, lambda cells: random_rank(cells.places, seed), count)


def best_cells(scene: ScenePixels, score: Callable[[Cells], np.ndarray], count: int) -> Cells:
    """Return the cells that score highest, best first, from one pass over the scene."""
    grid = scene.cube.grid
    rows, cols = (SIDE * math.ceil(side / SIDE) for side in reading_shape(scene.cube, _DECODED_PIXELS))
    kept: list[tuple[Cells, np.ndarray]] = []
    cutoff = None
    for window in grid.window.split(rows, cols):
        stored, keep = scene.cube.source.read(window), read_keep(scene.mask, window)
        for part in window.split(SIDE * max(min(rows, 64) // SIDE, 1), _DECODED_PIXELS // min(rows, 64) // SIDE * SIDE):
            inner = part.inside(window).slices
            cells = _into_cells(
                *decode(scene.decoding, pixel_major(stored[inner]), None if keep is None else keep[inner]),
                part,
                grid.width,
            )
            scores = score(cells)
            candidates = np.arange(len(scores)) if cutoff is None else np.flatnonzero(scores >= cutoff)
            kept.append((cells.take(candidates), scores[candidates]))
            if sum(len(scores) for _, scores in kept) > 1.25 * count:
                kept = [_top(kept, count)]
                cutoff = kept[0][1][-1]
    return _top(kept, count)[0]


def _top(parts: list[tuple[Cells, np.ndarray]], count: int) -> tuple[Cells, np.ndarray]:
    cells = Cells(*map(np.concatenate, zip(*(cells for cells, _ in parts), strict=True)))
    scores = np.concatenate([scores for _, scores in parts])
    best = np.lexsort((cells.places, scores))[::-1][:count]
    return cells.take(best), scores[best]


def _into_cells(reflectance: np.ndarray, state: np.ndarray, window: Window, scene_width: int) -> Cells:
    down, across = math.ceil(window.height / SIDE), math.ceil(window.width / SIDE)

    def by_cell(image: np.ndarray) -> np.ndarray:
        if image.shape[:2] != (down * SIDE, across * SIDE):
            image = np.pad(image, ((0, down * SIDE - window.height), (0, across * SIDE - window.width), (0, 0)))
        return image.reshape(down, SIDE, across, SIDE, -1).swapaxes(1, 2).reshape(down * across, SIDE**2, -1)

    complete = state == PixelState.COMPLETE
    reflectance[~complete] = 0
    usable = by_cell(complete[..., None])[..., 0]
    places = (window.row // SIDE + np.arange(down))[:, None] * scene_width + window.col // SIDE + np.arange(across)
    cells = Cells(by_cell(reflectance), usable, places.ravel())
    return cells if complete.all() else cells.take(np.flatnonzero(usable.any(axis=1)))
