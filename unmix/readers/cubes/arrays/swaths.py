"""Finds the arrays that give each pixel of a swath its latitude and longitude."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from rasterio.crs import CRS

from unmix.readers.cubes.arrays.sources import stored_values
from unmix.readers.cubes.arrays.variable import Variable
from unmix.readers.cubes.cube import PixelSource, Window
from unmix.readers.cubes.geolocation import Geolocation
from unmix.readers.cubes.layers import Unpacked

_LONGITUDE = re.compile(r"(nav_)?(lons?|long|longitudes?)(_vnir)?|degrees?_?e(ast)?", re.IGNORECASE)
_LATITUDE = re.compile(r"(nav_)?(lats?|latitudes?)(_vnir)?|degrees?_?n(orth)?", re.IGNORECASE)


@dataclass(frozen=True)
class _DegreesSource:
    longitude: PixelSource
    latitude: PixelSource

    def read(self, window: Window) -> np.ndarray:
        lon, lat = self.longitude.read(window), self.latitude.read(window)
        # Fill values such as -999 are not always declared.
        known = (np.abs(lon) <= 360) & (np.abs(lat) <= 90)
        return np.where(known, np.concatenate([np.where(lon > 180, lon - 360, lon), lat], axis=2), np.nan)


def find_swath(data: Variable, axes: tuple[int, ...], variables: Sequence[Variable]) -> Geolocation | None:
    """Return the geolocation of an array, if two of the variables hold it."""
    lon, lat = (_degrees(data, axes, variables, marks) for marks in (_LONGITUDE, _LATITUDE))
    return Geolocation(CRS.from_epsg(4326).to_wkt(), _DegreesSource(lon, lat)) if lon and lat else None


def axes_in_layer(data: Variable, axes: tuple[int, ...], layer: Variable) -> tuple[int, int] | None:
    """Return where the rows and columns of `data` are in an array with one value for each pixel, or else None."""
    size, dims = [data.shape[axis] for axis in axes[:2]], [data.dims[axis] for axis in axes[:2]]
    last = len(layer.shape) - 1
    if last < 1 or np.prod(layer.shape[:-2]) != 1 or layer.dtype.kind not in "biuf":
        return None
    if all(dims) and len(set(dims)) == 2 and set(dims) == set(layer.dims[-2:]):
        found = layer.dims.index(dims[0]), layer.dims.index(dims[1])
    else:
        found = (last - 1, last) if axes[0] < axes[1] else (last, last - 1)
    return found if [layer.shape[axis] for axis in found] == size else None


def _degrees(
    data: Variable, axes: tuple[int, ...], variables: Sequence[Variable], marks: re.Pattern[str]
) -> PixelSource | None:
    """Return the coordinate that the array names as its own, or else the one in the nearest group."""
    own = [name.rpartition("/")[2] for name in str(data.attrs.get("coordinates", "")).split()]

    def nearness(each: Variable) -> tuple[bool, bool, int]:
        shared = sum(mine == its for mine, its in zip(data.name.split("/")[:-1], each.name.split("/"), strict=False))
        return each.short_name in own, bool(marks.fullmatch(each.short_name)), shared

    for each in sorted(variables, key=nearness, reverse=True):
        labels = (each.short_name, each.attrs.get("standard_name"), each.attrs.get("units"))
        if any(marks.fullmatch(str(label)) for label in labels) and (found := axes_in_layer(data, axes, each)):
            stored = stored_values(each, found)
            gain, offset = float(each.attrs.get("scale_factor", 1)), float(each.attrs.get("add_offset", 0))
            return Unpacked(stored.source, stored.nodata, gain, offset)
    return None
