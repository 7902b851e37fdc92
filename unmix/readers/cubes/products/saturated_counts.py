"""Handles the count that marks saturation in Sentinel-2's bands, wherever they come from."""

from dataclasses import dataclass, replace

import numpy as np

from unmix.readers.cubes.cube import Cube, PixelSource, Window
from unmix.readers.cubes.layers import SomeBands
from unmix.readers.cubes.missing_values import OneNodataSource
from unmix.readers.cubes.quality import Flag, FlagSource

_SATURATED = 65535


@dataclass(frozen=True)
class _WithSaturation:
    """Adds to the scene classes the pixels that hold the count for saturation in any band."""

    classes: FlagSource
    counts: PixelSource

    def read(self, window: Window) -> np.ndarray:
        flags = self.classes.read(window)
        if (clear := flags == Flag.CLEAR).any():
            flags[clear & (self.counts.read(window) == _SATURATED).any(axis=-1)] = Flag.SATURATED
        return flags


def with_saturation_flags(cube: Cube) -> Cube:
    """Add to the cube's quality layer the pixels that have a saturated band."""
    if cube.quality is None or cube.dtype != np.uint16 or cube.nodata == _SATURATED:
        return cube
    counts = cube.source
    if cube.good_bands is not None:
        counts = SomeBands(counts, tuple(np.flatnonzero(cube.good_bands).tolist()))
    return replace(cube, quality=replace(cube.quality, source=_WithSaturation(cube.quality.source, counts)))


def with_saturated_counts(cube: Cube) -> Cube:
    """Flag a product's saturated pixels. Without the cloud mask such a band is missing, and the others are unmixed."""
    if cube.dtype != np.uint16 or cube.nodata != 0:
        return cube
    # Zero cannot stand for both, because in a cube without an offset a single band's zero is taken as measured.
    return replace(
        with_saturation_flags(cube), source=OneNodataSource(cube.source, _SATURATED, (0,)), nodata=_SATURATED
    )
