"""Small pixel sources from which a product's bands, coordinates and flags are put together."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rasterio.windows import Window as RasterWindow

from unmix.readers.cubes.cube import PixelSource, Window
from unmix.readers.cubes.quality import Flag
from unmix.readers.gdal import gdal_errors, open_dataset


@dataclass(frozen=True)
class BandStack:
    """Returns the bands of several sources, one after another, in a type that holds them all."""

    parts: tuple[PixelSource, ...]

    def read(self, window: Window) -> np.ndarray:
        return np.concatenate([part.read(window) for part in self.parts], axis=2)


@dataclass(frozen=True)
class SomeBands:
    source: PixelSource
    bands: tuple[int, ...]  # counted from zero

    def read(self, window: Window) -> np.ndarray:
        return self.source.read(window).take(self.bands, axis=2)


@dataclass(frozen=True)
class Unpacked:
    """Returns float64 with the scale and offset applied, and NaN for nodata."""

    source: PixelSource
    nodata: float | None
    gain: float = 1.0
    offset: float = 0.0

    def read(self, window: Window) -> np.ndarray:
        stored = self.source.read(window)
        return np.where(stored == self.nodata, np.nan, stored.astype(np.float64) * self.gain + self.offset)


@dataclass(frozen=True)
class RasterBands:
    """Returns bands of a GDAL raster as they are stored, without regard to its masks."""

    path: Path
    bands: tuple[int, ...]  # counted from one

    def read(self, window: Window) -> np.ndarray:
        with gdal_errors(self.path, "cannot be read", "Copy the file again."), open_dataset(self.path) as dataset:
            return dataset.read(self.bands, window=RasterWindow.from_slices(*window.slices)).transpose(1, 2, 0)


class FlagRule(NamedTuple):
    """Sets a flag where any band of a source equals `value`, or with `is_bits`, has any of its bits."""

    flag: Flag
    source: PixelSource
    value: int = 1
    is_bits: bool = False


@dataclass(frozen=True)
class RuleFlags:
    rules: tuple[FlagRule, ...]

    def read(self, window: Window) -> np.ndarray:
        flags = np.zeros((window.height, window.width), dtype=np.uint8)
        for rule in sorted(self.rules, key=lambda rule: -rule.flag):
            stored = rule.source.read(window)
            is_set = stored.astype(np.int64) & rule.value if rule.is_bits else stored == rule.value
            flags[is_set.any(axis=2)] = rule.flag
        return flags
