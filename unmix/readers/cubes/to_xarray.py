"""`unmix.open_cube`: a cube file as a lazy xarray.DataArray."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from rasterio.crs import CRS

from unmix.errors import InputError
from unmix.notes import Note, announce
from unmix.options import parse_options
from unmix.readers.cubes.cloud_mask import leaving_out_note
from unmix.readers.cubes.cube import Cube, Grid, PixelSource, Window, reading_shape
from unmix.readers.cubes.opening import read_scene
from unmix.readers.cubes.quality import Flag
from unmix.readers.cubes.sensors.labelled import CURVE_COORDINATE
from unmix.readers.fill_values import LARGEST_MEASUREMENT, USUAL_FILL

SAMPLE_DIMENSION = "sample"
_CHUNK_PIXELS = 32768
_SAMPLED_ROWS = 9
# A scene's bright values lie below this reflectance.
_BRIGHTEST = 1.5


def open_cube(
    path: str | os.PathLike[str],
    *,
    wavelengths: str | os.PathLike[str] | None = None,
    cube_scale: float | None = None,
    cube_offset: float | None = None,
    nodata: float | None = None,
    bounds: Sequence[float] | None = None,
    sensor: str | None = None,
    variable: str | None = None,
    cloud_mask: bool | None = None,
) -> xr.DataArray:
    """Open any supported cube as (band, y, x), without reading its pixels.

    The scale and offset, declared or given, are applied, and nodata becomes NaN, as do the pixels that the cloud mask
    leaves out. The coordinates `wavelength` and `fwhm` (in nm), `band_name`, `good_band` and `response_curve` are there
    when the file or the sensor has them. The CRS is in `spatial_ref`; a swath has each pixel's `longitude` and
    `latitude` instead. With `sensor`, layers that are not its reflectance bands are left out. A table or folder of
    spectra opens as (band, sample), with their names in `sample`.
    """
    options = parse_options(
        {
            "wavelengths": wavelengths,
            "cube_scale": cube_scale,
            "cube_offset": cube_offset,
            "nodata": nodata,
            "bounds": bounds,
            "sensor": sensor,
            "variable": variable,
            "cloud_mask": cloud_mask,
        }
    )
    cube = read_scene(path, options)
    if options.cube_offset and not options.cube_scale and (cube.gain is None or (cube.gain == 1).all()):
        cube = _with_evident_scale(cube)
    announce([*cube.notes, leaving_out_note(cube.quality)] if cube.quality else cube.notes)
    # Scaling in float64 gives the very numbers that the command solves.
    dtype = np.result_type(cube.dtype, np.float32 if cube.gain is None and cube.offset is None else np.float64)
    shape = (cube.band_count, cube.grid.height, cube.grid.width)
    chunks = da.core.normalize_chunks((-1, *reading_shape(cube, _CHUNK_PIXELS)), shape)
    values = da.map_blocks(_ChunkReader(cube, dtype), chunks=chunks, meta=np.empty((0, 0, 0), dtype))

    coords = {"band": np.arange(1, cube.band_count + 1), **_grid_coordinates(cube.grid)}
    coords |= _swath_coordinates(cube, chunks[1:])
    for name, per_band in (("wavelength", cube.wavelength_nm), ("fwhm", cube.fwhm_nm)):
        if per_band is not None:
            coords[name] = ("band", per_band, {"units": "nm"})
    if cube.good_bands is not None:
        coords["good_band"] = ("band", cube.good_bands)
    if cube.band_names is not None:
        coords["band_name"] = ("band", list(cube.band_names))
    if cube.responses is not None:
        # Text is the one form in which a whole curve stays with its band through a selection, and in a netCDF file.
        curves = [curve.as_text() if curve else "" for curve in cube.responses]
        coords[CURVE_COORDINATE] = ("band", np.array(curves, dtype=object))
    array = xr.DataArray(values, dims=("band", "y", "x"), coords=coords, name="reflectance")
    if cube.sample_names is not None:
        names = np.array(cube.sample_names, dtype=object)
        array = array.squeeze("x").rename(y=SAMPLE_DIMENSION).assign_coords({SAMPLE_DIMENSION: names})
    if "spatial_ref" in coords:
        array.encoding["grid_mapping"] = "spatial_ref"
    if cube.responses is not None and not all(cube.responses):
        return array.isel(band=[band for band, curve in enumerate(cube.responses) if curve])
    return array


class _ChunkReader:
    def __init__(self, cube: Cube, dtype: np.dtype) -> None:
        self._cube, self._dtype = cube, dtype

    def __call__(self, block_info: Any = None) -> np.ndarray:
        cube, (_, (top, bottom), (left, right)) = self._cube, block_info[None]["array-location"]
        stored = cube.source.read(window := Window(top, left, bottom - top, right - left))
        values = stored.astype(self._dtype)
        values[_is_missing(cube, stored)] = np.nan
        if cube.quality is not None:
            values[cube.quality.source.read(window) != Flag.CLEAR] = np.nan
        if cube.gain is not None:
            values *= cube.gain
        if cube.offset is not None:
            values += cube.offset
        return values.transpose(2, 0, 1)


def _is_missing(cube: Cube, stored: np.ndarray) -> np.ndarray:
    """Return where the stored values are nodata. Zero is also a reflectance, unless the band has an offset."""
    if cube.band_nodata is None and cube.nodata is None:
        return np.zeros(stored.shape, dtype=bool)
    nodata: Any = cube.stored_nodata if cube.band_nodata is None else cube.band_nodata
    marked = stored == nodata
    may_be_measured = np.equal(nodata, 0) & np.equal(0 if cube.offset is None else cube.offset, 0)
    if may_be_measured.any():
        marked &= ~may_be_measured | (marked | (stored == 0)).all(axis=-1, keepdims=True)
    return marked


def _with_evident_scale(cube: Cube) -> Cube:
    """Settle an undeclared scale, which an offset in reflectance needs, if the values leave no doubt about it."""
    rows = np.unique(np.linspace(0, cube.grid.height - 1, _SAMPLED_ROWS).astype(int))
    stored = np.concatenate([cube.source.read(Window(int(row), 0, 1, cube.grid.width)) for row in rows])
    measured = stored[~_is_missing(cube, stored) & (stored > 0) & ~np.isin(stored, USUAL_FILL)]
    measured = measured[measured < np.float64(LARGEST_MEASUREMENT)]
    bright = np.percentile(measured, 90) if measured.size else np.nan
    if bright < _BRIGHTEST:
        return cube
    if not 1000 * _BRIGHTEST < bright < 10_000 * _BRIGHTEST:
        raise InputError(
            f"{cube.name}: declares no scale, and cube_offset is added after scaling. Give cube_scale too."
        )
    note = Note("scale", "Cube values are divided by 10000 (inferred from the values; cube_scale overrides it).")
    return replace(cube, gain=np.full(cube.band_count, 1e-4), notes=(*cube.notes, note))


def _grid_coordinates(grid: Grid) -> dict[str, Any]:
    """Return the coordinates in rioxarray's convention. A rotated grid has no x and y axes, only its transform."""
    coords: dict[str, Any] = {}
    placement = {"crs_wkt": grid.crs_wkt, "spatial_ref": grid.crs_wkt} if grid.crs_wkt else {}
    if (transform := grid.transform) is not None:
        placement["GeoTransform"] = " ".join(map(str, transform.to_gdal()))
        if not (transform.b or transform.d):
            coords["y"] = transform.f + transform.e * (np.arange(grid.height) + 0.5)
            coords["x"] = transform.c + transform.a * (np.arange(grid.width) + 0.5)
    return coords | ({"spatial_ref": ((), 0, placement)} if placement else {})


def _swath_coordinates(cube: Cube, chunks: tuple[tuple[int, ...], ...]) -> dict[str, Any]:
    """Return each pixel's longitude and latitude as lazy arrays, if the cube is placed by them."""
    swath = cube.geolocation
    if not (swath and swath.coordinates and swath.crs_wkt and CRS.from_wkt(swath.crs_wkt).is_geographic):
        return {}
    read = partial(_read_degrees, swath.coordinates, cube.grid.cut_from[1] if cube.grid.cut_from else (0, 0))
    degrees = da.map_blocks(read, chunks=(*chunks, (2,)), meta=np.empty((0, 0, 0), np.float64))
    return {
        "longitude": (("y", "x"), degrees[..., 0], {"units": "degrees_east"}),
        "latitude": (("y", "x"), degrees[..., 1], {"units": "degrees_north"}),
    }


def _read_degrees(source: PixelSource, corner: tuple[int, int], block_info: Any = None) -> np.ndarray:
    (top, bottom), (left, right), _ = block_info[None]["array-location"]
    return source.read(Window(corner[0] + top, corner[1] + left, bottom - top, right - left)).astype(np.float64)
