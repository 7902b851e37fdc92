"""Reads the control points, RPCs or geolocation arrays of a GDAL raster that is on no map grid."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from rasterio.crs import CRS

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.cubes.cube import Cube, Window
from unmix.readers.cubes.geolocation import ControlPoint, Geolocation
from unmix.readers.gdal import files_behind, gdal_errors, open_dataset

_ONE_FOR_EACH_PIXEL = {"PIXEL_OFFSET": 0, "LINE_OFFSET": 0, "PIXEL_STEP": 1, "LINE_STEP": 1}


def with_raster_geolocation(cube: Cube, dataset: Any) -> Cube:
    """Add the dataset's geolocation to a cube that has no transform."""
    if cube.grid.transform is not None:
        return cube
    (points, crs), rpcs = dataset.gcps, dataset.tags(ns="RPC")
    rpcs = rpcs if {"LINE_OFF", "SAMP_OFF"} <= rpcs.keys() else {}
    if points or rpcs:
        # ENVI's "geo points" are latitudes and longitudes, for which GDAL names no CRS.
        crs = crs or (CRS.from_epsg(4326) if dataset.driver == "ENVI" else dataset.crs)
        kept = tuple(ControlPoint(point.row, point.col, point.x, point.y, point.z or 0.0) for point in points)
        found = Geolocation(crs.to_wkt() if crs else None, control_points=kept, rpcs=rpcs)
        return replace(cube, geolocation=found, notes=(*cube.notes, found.note(cube.name)))
    if not (tags := dataset.tags(ns="GEOLOCATION")):
        return cube
    with suppress(InputError, LookupError, ValueError):
        return _with_arrays(cube, tags, Path(dataset.name).absolute().parent)
    text = (
        f"{cube.name}: its geolocation arrays ({tags.get('X_DATASET')}) are missing, or are not rasters with a value "
        "for each pixel, so the outputs are not mapped."
    )
    return replace(cube, notes=(*cube.notes, Note("grid", text, warning=True)))


def _with_arrays(cube: Cube, tags: dict[str, str], folder: Path) -> Cube:
    """Add the arrays that GDAL's GEOLOCATION metadata names. Raise ValueError unless they match the cube's pixels."""
    from unmix.readers.cubes.layers import BandStack, RasterBands, Unpacked

    if any(float(tags[key]) != value for key, value in _ONE_FOR_EACH_PIXEL.items()):
        raise ValueError("the arrays are on a coarser grid")
    parts, files = [], list(cube.files)
    for axis in "XY":
        path, band = folder / tags[f"{axis}_DATASET"], int(tags[f"{axis}_BAND"])
        with gdal_errors(path, "", ""), open_dataset(path) as array:
            if Window(0, 0, *array.shape) != cube.grid.window:
                raise ValueError("the arrays have another size")
            parts.append(Unpacked(RasterBands(path, (band,)), array.nodatavals[band - 1]))
        files += files_behind(path)
    found = Geolocation(CRS.from_user_input(tags.get("SRS", "EPSG:4326")).to_wkt(), BandStack(tuple(parts)))
    return replace(
        cube,
        files=tuple(dict.fromkeys(files)),
        geolocation=found,
        notes=(*cube.notes, found.note(cube.name)),
    )
