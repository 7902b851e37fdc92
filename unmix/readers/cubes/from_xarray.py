"""Any xarray.DataArray as a `Cube`, so that it is planned like a file."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from unmix.errors import InputError
from unmix.readers.cubes.arrays.axes import BAND_DIMS, COLUMN_DIMS, ROW_DIMS, WAVELENGTH_NAME
from unmix.readers.cubes.arrays.bands import declared_fills, with_band_metadata
from unmix.readers.cubes.arrays.placement import crs_wkt_in, stored_transform, transform_from_centres
from unmix.readers.cubes.arrays.variable import Variable
from unmix.readers.cubes.cube import Cube, Grid, Window, pixel_major
from unmix.readers.cubes.opening import read_cube
from unmix.readers.cubes.request import Request
from unmix.readers.cubes.sensors.labelled import with_labelled_curves

NAME = "the cube"
# rioxarray keeps these for all the file's bands, whichever of them are selected afterwards.
_PER_BAND_ATTRIBUTES = ("long_name", "scales", "offsets")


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

    spectral = [
        array[name].dims[0] for name in array.coords if WAVELENGTH_NAME.fullmatch(str(name)) and array[name].ndim == 1
    ]
    spatial = named(ROW_DIMS, array.dims)[:1] + named(COLUMN_DIMS, array.dims)[:1]
    by_size = [dim for dim in array.dims if array.sizes[dim] == library_bands and dim not in spatial]
    candidates = spectral[:1] or named(BAND_DIMS, array.dims)[:1] or by_size
    if len(candidates) != 1:
        raise InputError(
            f"It is unclear which of the cube's dimensions {array.dims} holds the bands. Rename it 'band'."
        )
    others = [dim for dim in array.dims if dim != candidates[0]]
    image = spatial if len(spatial) == 2 else others[-2:]
    return Axes(tuple(dim for dim in others if dim not in image), tuple(image), candidates[0])


def describe_array(array: xr.DataArray, axes: Axes, image: Any) -> Cube:
    """Describe `image`, which is one dask array (rows, cols, bands) of `array`."""
    height, width, bands = image.shape
    cube = Cube(
        name=NAME,
        format="DataArray",
        files=(),
        grid=_grid(array, axes, height, width),
        band_count=bands,
        dtype=array.dtype.newbyteorder("="),
        block_shape=image.chunksize[:2],
        source=_ArraySource(image),
        nodata=next(iter(declared_fills(array.attrs)), None),
    )
    coordinates = [
        Variable(str(name), (str(axes.band),), coord.shape, coord.dtype, coord.attrs, coord.values)
        for name, coord in array.coords.items()
        if coord.dims == (axes.band,)
    ]
    attrs, selected = {str(key): value for key, value in array.attrs.items()}, _selected_bands(array, axes)
    for key in _PER_BAND_ATTRIBUTES:
        if selected is not None and np.size(attrs.get(key, ())) > selected.max():
            attrs[key] = np.ravel(attrs[key])[selected]
    cube = with_labelled_curves(with_band_metadata(cube, attrs, str(axes.band), coordinates), array.coords)
    return cube if selected is None or "source" not in array.encoding else _with_bands_of_source(cube, array, selected)


def _selected_bands(array: xr.DataArray, axes: Axes) -> np.ndarray | None:
    """Return which of a file's bands the array holds, counted from zero, if it numbers them as rioxarray does."""
    if axes.band != "band" or "band" not in array.coords or array["band"].dtype.kind not in "iu":
        return None
    numbers = array["band"].values
    return numbers - 1 if numbers.min() > 0 and len(set(numbers)) == len(numbers) else None


def _with_bands_of_source(cube: Cube, array: xr.DataArray, selected: np.ndarray) -> Cube:
    """Add what the array's file says about each band, since rioxarray keeps only the first band's tags."""
    with suppress(InputError, IndexError):
        file = read_cube(Request(NAME, Path(array.encoding["source"])))
        for field in ("wavelength_nm", "fwhm_nm", "good_bands"):
            if getattr(cube, field) is None and getattr(file, field) is not None:
                cube = replace(cube, **{field: getattr(file, field)[selected]})
        if file.band_nodata is not None and "scale_factor" not in array.encoding:
            cube = replace(cube, nodata=None, band_nodata=file.band_nodata[selected])
    return cube


def _grid(array: xr.DataArray, axes: Axes, height: int, width: int) -> Grid:
    name = array.encoding.get("grid_mapping") or array.attrs.get("grid_mapping") or "spatial_ref"
    mapping = array.coords[name].attrs if name in array.coords else {}
    if not mapping or len(axes.image) < 2:
        return Grid(height, width)
    transform = stored_transform(mapping)
    # After a selection the stored transform is stale, and the coordinates are not.
    if all(dim in array.coords for dim in axes.image) and min(height, width) > 1 and not (transform and transform.b):
        transform = transform_from_centres(*(array[dim].values for dim in axes.image))
    return Grid(height, width, None if transform is None or transform.is_identity else transform, crs_wkt_in(mapping))
