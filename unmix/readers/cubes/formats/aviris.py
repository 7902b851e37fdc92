"""JPL's airborne netCDF products (AVIRIS-3 and AVIRIS-5), which keep the cube in a group of the same name."""

from dataclasses import replace

from unmix.errors import InputError
from unmix.readers.cubes.arrays.listing import hdf5_variables
from unmix.readers.cubes.arrays.reading import read_array_cube
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.product_notes import (
    RADIANCE,
    expecting_wavelengths,
    not_surface_reflectance,
    with_missing_part,
)
from unmix.readers.cubes.request import Request
from unmix.readers.hdf5 import open_hdf5

_MAPPINGS = ("transverse_mercator", "projection")
_LOOKUP_TABLE = "geolocation_lookup_table"


def recognises(request: Request) -> bool:
    return _group(request) is not None


def read(request: Request) -> Cube:
    group, variables = _group(request), hdf5_variables(request.path)
    data = variables.get(f"{group}/{group}")
    if data is None or len(data.shape) != 3:
        raise InputError(f"{request.name}: this AVIRIS product lacks its cube, {group}/{group}. Download it again.")
    table = variables.get(f"{_LOOKUP_TABLE}/line")
    if table and "northing" not in data.dims:
        # The cube is the raw swath, and the grid mapping belongs to the lookup table.
        variables = {name: each for name, each in variables.items() if not name.startswith((*_MAPPINGS, _LOOKUP_TABLE))}
    cube = expecting_wavelengths(read_array_cube(request, "AVIRIS", variables, data), f"{group}/wavelength")
    if cube.grid.crs_wkt is None and cube.geolocation is None:
        cube = with_missing_part(cube, "lat and lon" if table else _MAPPINGS[0], "the outputs are not mapped", "grid")
    if group == "radiance":
        note = not_surface_reflectance(request.name, "AVIRIS L1B", RADIANCE, "the RFL_ORT file")
        return replace(cube, notes=(*cube.notes, note))
    return cube


def _group(request: Request) -> str | None:
    """Return the name of the group that holds the cube, unless `--variable` asks for another array."""
    group = next((name for name in ("reflectance", "radiance") if name in request.hdf5_members), None)
    is_placed = not request.hdf5_members.isdisjoint((*_MAPPINGS, _LOOKUP_TABLE, "easting"))
    if not group or not is_placed or (request.options.variable or group).rpartition("/")[2] != group:
        return None
    with open_hdf5(request.path) as file:
        if not hasattr(file[group], "keys"):
            return None
        has_other_cube = any(getattr(item, "ndim", 0) > 2 for item in file[group].values())
        return group if group in file[group] or not has_other_cube else None
