"""Makes a pixel source of an array, with its unsigned type, fill values and valid range honoured."""

from typing import NamedTuple

import numpy as np

from unmix.readers.cubes.arrays.bands import declared_fills
from unmix.readers.cubes.arrays.variable import ArraySource, Variable
from unmix.readers.cubes.cube import PixelSource
from unmix.readers.cubes.missing_values import OneNodataSource, can_hold


class Stored(NamedTuple):
    source: PixelSource
    dtype: np.dtype
    nodata: float | None


def stored_values(data: Variable, axes: tuple[int, ...], bottom_up: bool = False) -> Stored:
    """Return the source of an array whose rows, columns and (if it has any) bands are at `axes`."""
    dtype = data.dtype.newbyteorder("=")
    # Classic netCDF has no unsigned types, and marks them with this attribute.
    is_unsigned = dtype.kind == "i" and str(data.attrs.get("_Unsigned")).lower() == "true"
    dtype = np.dtype(f"u{dtype.itemsize}") if is_unsigned else dtype
    source: PixelSource = ArraySource(data.reader, data.shape, axes, dtype, bottom_up)

    def as_read(value: float) -> float:
        return value % 2 ** (8 * dtype.itemsize) if is_unsigned and np.isfinite(value) else value

    # Zero comes last, because it is also a reflectance and so cannot stand for the others.
    fills = sorted(map(as_read, declared_fills(dict(data.attrs))), key=lambda fill: fill == 0)
    if dtype.kind == "b" or not (fills := [fill for fill in fills if can_hold(dtype, fill)]):
        return Stored(source, dtype, None)
    limits = np.ravel(data.attrs.get("valid_range", [data.attrs.get(f"valid_{end}") for end in ("min", "max")]))
    # A range of floats on packed integers is in unpacked units, against the conventions, and is left aside.
    has_range = len(limits) == 2 and limits.dtype.kind in ("iuf" if dtype.kind == "f" else "iu")
    if len(fills) > 1 or has_range:
        valid = (as_read(float(limits[0])), as_read(float(limits[1]))) if has_range else (-np.inf, np.inf)
        source = OneNodataSource(source, fills[0], tuple(fills[1:]), valid)
    return Stored(source, dtype, fills[0])


def native_block(data: Variable, axes: tuple[int, ...]) -> tuple[int, int]:
    """Return the rows and columns of a chunk, or else of the lines that lie together in the file."""
    if data.chunks:
        return data.chunks[axes[0]], data.chunks[axes[1]]
    height, width = (data.shape[axis] for axis in axes[:2])
    return (1, width) if axes[0] < axes[1] else (height, min(width, 64))
