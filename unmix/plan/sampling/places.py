"""Chooses where a scene is sampled, from its height and width alone.

A tiled file decodes a whole tile for one pixel, and a striped file a whole row. So the places are a few rows of a few
square regions: the regions bound the cost on tiles, and the rows bound it on strips.
"""

import math
from typing import NamedTuple

import numpy as np

from unmix.readers.cubes.cube import Window

REGION_SIDE = 256  # tiles of the usual sizes either divide a region or hold it whole
# Evenly spaced rows could fall in step with a pattern in the scene, and very uneven ones would read more of a file.
_JITTER = 0.125
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class Places(NamedTuple):
    """Holds the row segments in which the chosen rows cross the chosen regions."""

    regions: np.ndarray  # (regions down, regions across), True where chosen
    rows: np.ndarray  # a flag for each row of the scene

    def within(self, window: Window) -> np.ndarray:
        """Return (rows, cols), True at each chosen pixel."""
        rows, cols = (np.arange(span.start, span.stop) for span in window.slices)
        return (self.regions[rows // REGION_SIDE] & self.rows[rows, None])[:, cols // REGION_SIDE]

    @property
    def are_everywhere(self) -> bool:
        return bool(self.regions.all() and self.rows.all())


def count_regions(height: int, width: int) -> tuple[int, int]:
    """Return the number of regions down and across a scene."""
    return math.ceil(height / REGION_SIDE), math.ceil(width / REGION_SIDE)


def choose_places(height: int, width: int, regions: int, segments: float, seed: int) -> Places:
    """Spread about this many regions over the scene, and about this many row segments over those regions."""
    random = np.random.default_rng(seed)
    chosen = np.full(count_regions(height, width), regions >= math.prod(count_regions(height, width)))
    # This lattice has one point in each of `regions` even slices of the height, and likewise of the width.
    down = (np.arange(regions) + 0.5) / regions
    across = down[np.argsort(np.argsort((random.random() + _GOLDEN_RATIO * np.arange(regions)) % 1))]
    chosen[(down * height // REGION_SIDE).astype(int), (across * width // REGION_SIDE).astype(int)] = True

    heights, widths = (np.diff([*range(0, side, REGION_SIDE), side]) for side in (height, width))
    step = heights @ chosen @ widths / (segments * widths[0])
    rows = np.full(height, step <= 1)
    if step > 1:
        even = np.arange(step * random.random(), height, step)
        rows[(even + _JITTER * step * random.random(len(even))).astype(int) % height] = True
    return Places(chosen, rows)


def random_rank(places: np.ndarray, seed: int) -> np.ndarray:
    """Hash numbered places into a random order, in which no place's rank depends on which others are there."""
    mixed = (places.astype(np.uint64) + np.uint64(seed << 32)) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
