"""Writes a swath's geolocation into the outputs, in the forms that gdalwarp reads."""

from pathlib import Path
from typing import Any

import numpy as np
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.windows import Window as RasterWindow

from unmix.readers.cubes.cube import Grid
from unmix.readers.cubes.geolocation import Geolocation
from unmix.readers.gdal import open_dataset

COORDINATES_LAYER = "geolocation"
_UNKNOWN = -9999.0  # GDAL's warper does not recognise NaN as nodata
_PART_SHAPE = (256, 4096)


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


def write_coordinates(path: Path, geolocation: Geolocation, grid: Grid, layout: dict[str, Any]) -> None:
    """Write the x and y of each pixel's centre, which are its longitude and latitude in any geographic CRS."""
    assert geolocation.coordinates is not None
    row, col = _corner(grid)
    profile = layout | {"height": grid.height, "width": grid.width, "count": 2, "dtype": "float64", "predictor": 3}
    with open_dataset(path, "w", nodata=_UNKNOWN, **profile) as dataset:
        is_geographic = CRS.from_wkt(geolocation.crs_wkt).is_geographic
        dataset.descriptions = ("longitude", "latitude") if is_geographic else ("x", "y")
        for part in grid.window.split(*_PART_SHAPE):
            values = geolocation.coordinates.read(part._replace(row=part.row + row, col=part.col + col))
            values = np.where(np.isfinite(values).all(axis=2, keepdims=True), values, _UNKNOWN)
            dataset.write(values.transpose(2, 0, 1), window=RasterWindow.from_slices(*part.slices))


def _corner(grid: Grid) -> tuple[int, int]:
    return grid.cut_from[1] if grid.cut_from else (0, 0)
