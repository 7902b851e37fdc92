"""Gives one nodata value to a file that marks missing values in several ways."""

from dataclasses import dataclass

import numpy as np

from unmix.readers.cubes.cube import PixelSource, Window


@dataclass(frozen=True)
class OneNodataSource:
    """Returns `nodata` in place of the other fill values, and of values outside the valid range."""

    source: PixelSource
    nodata: float
    other_fills: tuple[float, ...] = ()
    valid_range: tuple[float, float] = (-np.inf, np.inf)

    def read(self, window: Window) -> np.ndarray:
        stored = self.source.read(window)
        with np.errstate(over="ignore"):
            missing = (stored < self.valid_range[0]) | (stored > self.valid_range[1])
            for fill in self.other_fills:
                missing |= stored == fill
            return np.where(missing, stored.dtype.type(self.nodata), stored)


def can_hold(dtype: np.dtype, value: float) -> bool:
    """Return whether the value can occur in an array of this type."""
    return dtype.kind == "f" or (float(value).is_integer() and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max)
