"""Any xarray.DataArray as a `Cube`, so that it is planned like a file."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from affine import Affine

from unmix.errors import InputError
from unmix.readers.cubes.band_tags import BandTags
from unmix.readers.cubes.cube import Cube, Grid, Window, pixel_major
from unmix.readers.cubes.opening import read_cube

NAME = "the cube"
_BAND_DIMS = ("band", "bands", "wavelength", "wavelengths", "wl", "channel", "channels", "spectral", "lambda")
_ROW_DIMS = ("y", "lat", "latitude", "northing", "row", "rows", "line", "lines", "downtrack")
_COLUMN_DIMS = ("x", "lon", "longitude", "easting", "col", "cols", "column", "sample", "samples", "crosstrack")


class Axes(NamedTuple):
    """Names of dimensions. A list of points has fewer than two in `image`."""

    extra: tuple[Any, ...]
    image: tuple[Any, ...]
    band: Any


@dataclass(frozen=True)
class _ArraySource:
    values: Any  # (rows, cols, bands)

    def read(self, window: Window) -> np.ndarray:
        return pixel_major(np.asarray(self.values[window.slices]))


def find_axes(array: xr.DataArray, library_bands: int) -> Axes:
    if not isinstance(array, xr.DataArray) or array.dtype.kind not in "iuf" or not array.size:
        raise InputError(
            "The cube must be an xarray.DataArray of real numbers. Use open_cube for a file, pick one variable of a "
            "Dataset, or use solve for plain arrays."
        )

    def named(names: tuple[str, ...], among: Any) -> list[Any]:
        return [name for name in among if str(name).lower() in names]

    spectral = [array[name].dims[0] for name in named(_BAND_DIMS[2:4], array.coords) if array[name].ndim == 1]
    spatial = named(_ROW_DIMS, array.dims)[:1] + named(_COLUMN_DIMS, array.dims)[:1]
    by_size = [dim for dim in array.dims if array.sizes[dim] == library_bands and dim not in spatial]
    candidates = spectral[:1] or named(_BAND_DIMS, array.dims)[:1] or by_size
    if len(candidates) != 1:
        raise InputError(
            f"It is unclear which of the cube's dimensions {array.dims} holds the bands. Rename it 'band'."
        )
    others = [dim for dim in array.dims if dim != candidates[0]]
    image = spatial if len(spatial) == 2 else others[-2:]
    return Axes(tuple(dim for dim in others if dim not in image), tuple(image), candidates[0])


def describe_array(array: xr.DataArray, axes: Axes, image: Any) -> Cube:
    """`image` is one dask array (rows, cols, bands) of `array`."""
    height, width, bands = image.shape
    along_bands = {name: coord for name, coord in array.coords.items() if coord.dims == (axes.band,)}
    shared = array.attrs | {str(name): coord.values for name, coord in along_bands.items()}
    for name, coord in along_bands.items():
        if str(name).lower() in _BAND_DIMS[2:5] or (name == axes.band and coord.dtype.kind == "f"):
            shared |= {
                "wavelength": coord.values,
                "wavelength_units": coord.attrs.get("units") or shared.get("wavelength_units"),
            }
    tags = BandTags([{}] * bands, shared)
    descriptions = np.ravel(shared.get("long_name", ()))
    wavelengths = tags.wavelengths(NAME, list(map(str, descriptions)) if len(descriptions) == bands else [])

    gain, offset = (_per_band(array, bands, *keys) for keys in (("scales", "scale_factor"), ("offsets", "add_offset")))
    nodata = next(
        (array.attrs[key] for key in ("_FillValue", "nodata", "missing_value") if array.attrs.get(key) is not None),
        None,
    )
    cube = Cube(
        name=NAME,
        format="DataArray",
        files=(),
        grid=_grid(array, axes, height, width),
        band_count=bands,
        dtype=array.dtype.newbyteorder("="),
        block_shape=image.chunksize[:2],
        source=_ArraySource(image),
        wavelength_nm=wavelengths.centre_nm,
        fwhm_nm=wavelengths.fwhm_nm,
        good_bands=tags.good_bands(),
        gain=gain if gain is not None and (gain != 1).any() else None,
        offset=offset if offset is not None and offset.any() else None,
        nodata=None if nodata is None else float(nodata),
        notes=wavelengths.notes,
    )
    return _with_bands_of_source(cube, array)


def _with_bands_of_source(cube: Cube, array: xr.DataArray) -> Cube:
    """rioxarray keeps only the first band's tags, but says which file and which bands it opened."""
    if "source" not in array.encoding or "band" not in array.coords or array["band"].dtype.kind not in "iu":
        return cube
    with suppress(InputError, IndexError):
        file, bands = read_cube(array.encoding["source"]), array["band"].values - 1
        for field in ("wavelength_nm", "fwhm_nm", "good_bands"):
            if getattr(cube, field) is None and getattr(file, field) is not None and len(bands) == cube.band_count:
                cube = replace(cube, **{field: getattr(file, field)[bands]})
    return cube


def _per_band(array: xr.DataArray, bands: int, each_key: str, all_key: str) -> np.ndarray | None:
    values = np.ravel(array.attrs.get(each_key, array.attrs.get(all_key, []))).astype(np.float64)
    return np.broadcast_to(values, bands) if len(values) in (1, bands) else None


def _grid(array: xr.DataArray, axes: Axes, height: int, width: int) -> Grid:
    mapping = array.encoding.get("grid_mapping") or array.attrs.get("grid_mapping") or "spatial_ref"
    placement = array.coords[mapping].attrs if mapping in array.coords else {}
    if not placement or len(axes.image) < 2:
        return Grid(height, width)
    transform = (
        Affine.from_gdal(*map(float, placement["GeoTransform"].split())) if "GeoTransform" in placement else None
    )
    # After a selection the stored transform is stale, and the coordinates are not.
    if all(dim in array.coords for dim in axes.image) and min(height, width) > 1 and not (transform and transform.b):
        y, x = (array[dim].values for dim in axes.image)
        down, across = (y[-1] - y[0]) / (height - 1), (x[-1] - x[0]) / (width - 1)
        transform = Affine(across, 0, x[0] - across / 2, 0, down, y[0] - down / 2)
    transform = None if transform is None or transform.is_identity else transform
    return Grid(height, width, transform, placement.get("crs_wkt") or placement.get("spatial_ref"))
