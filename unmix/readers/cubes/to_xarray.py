"""`unmix.open_cube`: a cube file as a lazy xarray.DataArray."""

import os
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from unmix.notes import announce
from unmix.options import parse_options
from unmix.readers.cubes.cube import Cube, Grid, Window, reading_shape
from unmix.readers.cubes.opening import read_scene

_CHUNK_PIXELS = 32768


def open_cube(
    path: str | os.PathLike[str],
    *,
    wavelengths: str | os.PathLike[str] | None = None,
    cube_scale: float | None = None,
    nodata: float | None = None,
    bounds: Sequence[float] | None = None,
) -> xr.DataArray:
    """Open any supported cube as (band, y, x), without reading its pixels.

    A declared scale and offset are applied, and nodata becomes NaN. The coordinates `wavelength` and `fwhm`
    (in nm) and `good_band` are there when the file has them, and the CRS is in `spatial_ref`.
    """
    options = parse_options({"wavelengths": wavelengths, "cube_scale": cube_scale, "nodata": nodata, "bounds": bounds})
    cube = read_scene(path, options)
    announce(cube.notes)
    # Scaling in float64 gives the very numbers that the command solves.
    dtype = np.result_type(cube.dtype, np.float32 if cube.gain is None and cube.offset is None else np.float64)
    shape = (cube.band_count, cube.grid.height, cube.grid.width)
    chunks = da.core.normalize_chunks((-1, *reading_shape(cube, _CHUNK_PIXELS)), shape)
    values = da.map_blocks(_ChunkReader(cube, dtype), chunks=chunks, meta=np.empty((0, 0, 0), dtype))

    coords = {"band": np.arange(1, cube.band_count + 1), **_grid_coordinates(cube.grid)}
    for name, per_band in (("wavelength", cube.wavelength_nm), ("fwhm", cube.fwhm_nm)):
        if per_band is not None:
            coords[name] = ("band", per_band, {"units": "nm"})
    if cube.good_bands is not None:
        coords["good_band"] = ("band", cube.good_bands)
    array = xr.DataArray(values, dims=("band", "y", "x"), coords=coords, name="reflectance")
    if "spatial_ref" in coords:
        array.encoding["grid_mapping"] = "spatial_ref"
    return array


class _ChunkReader:
    def __init__(self, cube: Cube, dtype: np.dtype) -> None:
        self._cube, self._dtype = cube, dtype

    def __call__(self, block_info: Any = None) -> np.ndarray:
        cube, (_, (top, bottom), (left, right)) = self._cube, block_info[None]["array-location"]
        stored = cube.source.read(Window(top, left, bottom - top, right - left))
        values = stored.astype(self._dtype)
        if cube.nodata == 0:  # zero is also a reflectance
            values[~stored.any(axis=-1)] = np.nan
        elif cube.nodata is not None:
            values[stored == cube.stored_nodata] = np.nan
        if cube.gain is not None:
            values *= cube.gain
        if cube.offset is not None:
            values += cube.offset
        return values.transpose(2, 0, 1)


def _grid_coordinates(grid: Grid) -> dict[str, Any]:
    """In rioxarray's convention. A rotated grid has no x and y axes, only its transform."""
    coords: dict[str, Any] = {}
    placement = {"crs_wkt": grid.crs_wkt, "spatial_ref": grid.crs_wkt} if grid.crs_wkt else {}
    if (transform := grid.transform) is not None:
        placement["GeoTransform"] = " ".join(map(str, transform.to_gdal()))
        if not (transform.b or transform.d):
            coords["y"] = transform.f + transform.e * (np.arange(grid.height) + 0.5)
            coords["x"] = transform.c + transform.a * (np.arange(grid.width) + 0.5)
    return coords | ({"spatial_ref": ((), 0, placement)} if placement else {})
