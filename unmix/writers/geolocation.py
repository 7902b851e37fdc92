"""Writes a swath's geolocation into the outputs, in the forms that gdalwarp reads."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS

from unmix.readers.cubes.cube import Grid, Window
from unmix.readers.cubes.geolocation import Geolocation

COORDINATES_LAYER = "geolocation"
UNKNOWN_COORDINATE = -9999.0  # GDAL's warper does not recognise NaN as nodata


def attach_geolocation(dataset: Any, geolocation: Geolocation, grid: Grid) -> None:
    """Give an open raster its control points and RPCs, or the name of the file that has its pixels' coordinates."""
    own = geolocation.counted_from(*_corner(grid))
    if own.control_points:
        points = [GroundControlPoint(*point, id=str(number)) for number, point in enumerate(own.control_points, 1)]
        dataset.gcps = points, CRS.from_wkt(own.crs_wkt) if own.crs_wkt else CRS()
    if own.rpcs:
        dataset.update_tags(ns="RPC", **own.rpcs)
    if own.coordinates:
        tags = {"SRS": own.crs_wkt, "GEOREFERENCING_CONVENTION": "PIXEL_CENTER"}
        for band, (axis, direction) in enumerate((("X", "PIXEL"), ("Y", "LINE")), start=1):
            tags |= {
                f"{axis}_DATASET": f"{COORDINATES_LAYER}.tif",
                f"{axis}_DATASET_RELATIVE_TO_SOURCE": "YES",  # so that the folder can be moved
                f"{axis}_BAND": str(band),
                f"{direction}_OFFSET": "0",
                f"{direction}_STEP": "1",
            }
        dataset.update_tags(ns="GEOLOCATION", **tags)


@dataclass(frozen=True)
class Coordinates:
    """Reads the x and y of each pixel's centre, which are its longitude and latitude in any geographic CRS."""

    geolocation: Geolocation
    grid: Grid

    @property
    def names(self) -> tuple[str, str]:
        return ("longitude", "latitude") if CRS.from_wkt(self.geolocation.crs_wkt).is_geographic else ("x", "y")

    def read(self, layer: str, bands: range, window: Window) -> np.ndarray:
        assert self.geolocation.coordinates is not None
        row, col = _corner(self.grid)
        values = self.geolocation.coordinates.read(window._replace(row=window.row + row, col=window.col + col))
        return np.where(np.isfinite(values).all(axis=2, keepdims=True), values, UNKNOWN_COORDINATE).transpose(2, 0, 1)


def _corner(grid: Grid) -> tuple[int, int]:
    return grid.cut_from[1] if grid.cut_from else (0, 0)
