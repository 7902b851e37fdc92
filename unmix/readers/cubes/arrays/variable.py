"""One array of a file, described in the same way whichever library reads it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from unmix.readers.cubes.cube import Window, pixel_major

Index = tuple[int | slice, ...]


class ArrayReader(Protocol):
    """Pickles as its arguments, and holds no open file between calls."""

    def __getitem__(self, index: Index, /) -> Any:
        """Return a part of the array."""


@dataclass(frozen=True, eq=False)
class Variable:
    name: str  # with its groups, such as "geophysical_data/rhos"
    dims: tuple[str, ...]  # a dimension without a name has an empty one
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: Mapping[str, Any]  # texts are decoded
    reader: ArrayReader
    chunks: tuple[int, ...] | None = None

    @property
    def short_name(self) -> str:
        return self.name.rpartition("/")[2]

    def values(self) -> np.ndarray:
        """Read the whole array, with its scale and offset applied and its texts decoded."""
        values = np.asarray(self.reader[(slice(None),) * len(self.shape)])
        if values.dtype.kind in "SOUT":
            # Classic netCDF keeps each text as a row of single characters.
            texts = [b"".join(row) for row in values] if values.ndim == 2 else values
            return np.array([decoded(text) for text in texts], dtype=str)
        if "scale_factor" in self.attrs or "add_offset" in self.attrs:
            return values * self.attrs.get("scale_factor", 1.0) + self.attrs.get("add_offset", 0.0)
        return values


@dataclass(frozen=True)
class ArraySource:
    """Reads windows from an array whose axes are in any order. Any further axis has a length of one."""

    reader: ArrayReader
    shape: tuple[int, ...]
    axes: tuple[int, ...]  # where the rows, columns and bands are; an array of one band has no third
    dtype: np.dtype
    bottom_up: bool = False

    def read(self, window: Window) -> np.ndarray:
        if self.bottom_up:
            window = window._replace(row=self.shape[self.axes[0]] - window.row - window.height)
        parts = dict(zip(self.axes, (*window.slices, slice(None)), strict=False))
        stored = np.asarray(self.reader[tuple(parts.get(axis, 0) for axis in range(len(self.shape)))])
        image = stored.transpose([sorted(self.axes).index(axis) for axis in self.axes])
        image = image if image.ndim == 3 else image[..., None]
        return pixel_major(image[::-1] if self.bottom_up else image).view(self.dtype)


def decoded(value: Any) -> Any:
    """Return an attribute's value with bytes as text, and an array of one value as that value."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.ravel()[0]
    if isinstance(value, np.ndarray) and value.dtype.kind in "SO":
        return [decoded(item) for item in value.ravel()]
    return value.decode(errors="replace") if isinstance(value, bytes) else value
