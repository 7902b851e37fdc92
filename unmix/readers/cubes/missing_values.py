"""Gives one nodata value to a file that marks missing values in several ways."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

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


def declared_nodata(values: Sequence[float | None], dtypes: Sequence[Any]) -> tuple[float | None, np.ndarray | None]:
    """Return the nodata value that all bands share, or else each band's own, as `Cube` holds them."""
    if len(set(map(str, values))) == 1 and (values[0] is None or len(set(dtypes)) == 1):
        return values[0], None
    with np.errstate(over="ignore"):
        each = [
            np.nan if value is None else float(np.float32(value)) if dtype == "float32" else value
            for value, dtype in zip(values, dtypes, strict=True)
        ]
    return (each[0], None) if len(set(map(str, each))) == 1 else (None, np.array(each))


def can_hold(dtype: np.dtype, value: float) -> bool:
    """Return whether the value can occur in an array of this type."""
    return dtype.kind == "f" or (float(value).is_integer() and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max)
