"""Where an array lies on the map, by the CF conventions and GDAL's additions to them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.cubes.arrays.axes import COLUMN_DIMS, ROW_DIMS, along
from unmix.readers.cubes.arrays.swaths import find_swath
from unmix.readers.cubes.arrays.variable import Variable
from unmix.readers.cubes.band_tags import items_in
from unmix.readers.cubes.cube import Grid
from unmix.readers.cubes.geolocation import Geolocation
from unmix.readers.cubes.request import Request
from unmix.readers.cubes.transforms import compose
from unmix.readers.gdal import gdal_errors, open_dataset

_MAPPING_NAMES = ("spatial_ref", "crs", "transverse_mercator", "projection")
_METRES_PER_UNIT = {"km": 1000.0}


class Placement(NamedTuple):
    grid: Grid
    bottom_up: bool  # the file's first row is the grid's last
    notes: tuple[Note, ...]
    geolocation: Geolocation | None = None


def find_placement(request: Request, data: Variable, axes: tuple[int, ...], variables: Sequence[Variable]) -> Placement:
    """Return the array's grid, turned north-up as GDAL would show it, or else its pixels' latitudes and longitudes."""
    placement = _on_grid(request, data, axes, variables)
    transform = placement.grid.transform
    # A swath that has been through rioxarray has a CRS, and a transform that only counts its pixels.
    is_mapped = transform is not None and not (transform.a == abs(transform.e) == 1 and abs(transform.c) <= 0.5)
    if is_mapped or (swath := find_swath(data, axes, variables)) is None:
        return placement
    return Placement(Grid(placement.grid.height, placement.grid.width), False, (swath.note(request.name),), swath)


def _on_grid(request: Request, data: Variable, axes: tuple[int, ...], variables: Sequence[Variable]) -> Placement:
    height, width = (data.shape[axis] for axis in axes[:2])
    names = (str(data.attrs.get("grid_mapping", "")).partition(":")[0].rpartition("/")[2], *_MAPPING_NAMES)
    mapping = next((each.attrs for name in names for each in variables if each.short_name == name), {})
    y, x = (
        _coordinate(data, axis, variables, known) for axis, known in zip(axes, (ROW_DIMS, COLUMN_DIMS), strict=False)
    )
    crs_wkt = crs_wkt_in(mapping) or (_crs_from_gdal(request, data) if mapping else None)
    if isinstance(in_zarr := data.attrs.get("_CRS"), dict):  # as GDAL writes it
        crs_wkt = crs_wkt or in_zarr.get("wkt")
    transform, notes = stored_transform(mapping), []
    if y and x and min(height, width) > 1 and not (transform and transform.b):
        centres = [each.values() * _METRES_PER_UNIT.get(str(each.attrs.get("units")), 1) for each in (y, x)]
        if not all(map(_is_evenly_spaced, centres)):
            text = f"{request.name}: its coordinates are not evenly spaced, so the outputs are not mapped."
            return Placement(Grid(height, width), False, (Note("grid", text, warning=True),))
        if crs_wkt or not all(map(_counts_pixels, centres)):
            from_centres = transform_from_centres(*centres)
            # Coordinates may be float32, so the stored transform is the more exact one where they agree.
            transform = transform if transform and _agree(transform, from_centres, height, width) else from_centres
        if not crs_wkt and (x.short_name.lower().startswith("lon") or x.attrs.get("units") == "degrees_east"):
            crs_wkt = CRS.from_epsg(4326).to_wkt()
            notes.append(
                Note("grid", f"{request.name} names no CRS; its latitudes and longitudes are taken as WGS 84.")
            )
    if transform is None or transform.is_identity or transform.is_degenerate:
        return Placement(Grid(height, width), False, tuple(notes))
    bottom_up = transform.e > 0 and not transform.b
    if bottom_up:
        transform = compose(transform, Affine(1, 0, 0, 0, -1, height))
    return Placement(Grid(height, width, transform, crs_wkt), bottom_up, tuple(notes))


def stored_transform(mapping: Mapping[str, Any]) -> Affine | None:
    with suppress(KeyError, ValueError, TypeError):
        return Affine.from_gdal(*map(float, items_in(mapping["GeoTransform"])))
    return None


def crs_wkt_in(mapping: Mapping[str, Any]) -> str | None:
    return mapping.get("crs_wkt") or mapping.get("spatial_ref")


def transform_from_centres(y: np.ndarray, x: np.ndarray) -> Affine:
    """Return the transform of evenly spaced pixel centres."""
    down, across = ((float(centres[-1]) - float(centres[0])) / (len(centres) - 1) for centres in (y, x))
    return Affine(across, 0, float(x[0]) - across / 2, 0, down, float(y[0]) - down / 2)


def _coordinate(data: Variable, axis: int, variables: Sequence[Variable], names: tuple[str, ...]) -> Variable | None:
    numeric = [each for each in along(data, axis, variables) if each.dtype.kind in "iuf"]
    own = [each for each in numeric if each.short_name == data.dims[axis]]
    return next(reversed(own or [each for each in numeric if each.short_name.lower() in names]), None)


def _is_evenly_spaced(centres: np.ndarray) -> bool:
    even, step = np.linspace(float(centres[0]), float(centres[-1]), len(centres), retstep=True)
    rounding = 2 * np.spacing(np.float32(np.abs(even).max()))
    return bool(step != 0 and np.abs(centres - even).max() <= max(0.1 * abs(step), rounding))


def _counts_pixels(centres: np.ndarray) -> bool:
    return bool(centres[0] in (0, 0.5, 1) and (np.diff(centres) == 1).all())


def _agree(stored: Affine, found: Affine, height: int, width: int) -> bool:
    """Return whether two transforms put the image's corners within a tenth of a pixel of each other."""
    if stored.is_degenerate:
        return False
    error = np.subtract(tuple(compose(~stored, found))[:6], tuple(Affine.identity())[:6])
    return bool((np.abs(error) * (width, height, 1, width, height, 1) < 0.1).all())


def _crs_from_gdal(request: Request, data: Variable) -> str | None:
    """Return the CRS of a grid mapping that has CF's parameters and no WKT."""
    variable = f'NETCDF:"{request.path}":/{data.name}' if "/" in data.name else f'NETCDF:"{request.path}":{data.name}'
    with suppress(InputError), gdal_errors(request.name, "", ""), open_dataset(variable) as dataset:
        return dataset.crs.to_wkt() if dataset.crs else None
    return None
