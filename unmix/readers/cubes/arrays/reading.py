"""Makes a `Cube` of one array in a file."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note, listed
from unmix.readers.cubes.arrays.axes import along, find_image_axes
from unmix.readers.cubes.arrays.bands import declared_fills, with_band_metadata
from unmix.readers.cubes.arrays.placement import find_placement
from unmix.readers.cubes.arrays.variable import ArraySource, Variable
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.missing_values import OneNodataSource, can_hold
from unmix.readers.cubes.request import Request
from unmix.readers.limits import check_cube_size

_REFLECTANCE_NAME = re.compile(r"(surface_?)?(reflectance|refl|rfl)(_?data)?|sr|rhos?", re.IGNORECASE)


def possible_cubes(variables: Mapping[str, Variable]) -> list[Variable]:
    """Return the arrays of numbers that have enough axes to be a cube."""
    return [
        each for each in variables.values() if len(each.shape) >= 3 and all(each.shape) and each.dtype.kind in "iuf"
    ]


def choose_variable(request: Request, variables: Mapping[str, Variable]) -> tuple[Variable, tuple[Note, ...]]:
    """Return the file's only cube, or else the one that is called reflectance, with a note that says so."""
    cubes = possible_cubes(variables)
    if len(cubes) == 1:
        return cubes[0], ()
    names = listed(each.name for each in cubes)
    named = [each for each in cubes if _REFLECTANCE_NAME.fullmatch(each.short_name)]
    if len(named) != 1:
        raise InputError(
            f"{request.name}: holds several cubes ({names}). Save the reflectance alone, or open it with xarray and "
            "use unmix_cube."
        )
    return named[0], (Note("product", f"{request.name} holds several cubes ({names}); {named[0].name} is used."),)


def read_array_cube(
    request: Request,
    format_name: str,
    variables: Mapping[str, Variable],
    data: Variable,
    axes: tuple[int, int, int] | None = None,
) -> Cube:
    """Describe `data` by its attributes and the other variables. `axes` are its rows, columns and bands, if known."""
    others = [each for each in variables.values() if each is not data]
    axes, notes = (axes, ()) if axes else find_image_axes(request, data, others)
    height, width, bands = (data.shape[axis] for axis in axes)
    check_cube_size(request.name, height, width, bands)
    placement = find_placement(request, data, axes, others)
    stored = data.dtype.newbyteorder("=")
    # Classic netCDF has no unsigned types, and marks them with this attribute.
    is_unsigned = stored.kind == "i" and str(data.attrs.get("_Unsigned")).lower() == "true"
    dtype = np.dtype(f"u{stored.itemsize}") if is_unsigned else stored
    whole_lines = (1, width) if axes[0] < axes[1] else (height, min(width, 64))
    cube = Cube(
        name=request.name,
        format=format_name,
        files=(request.path,),
        grid=placement.grid,
        band_count=bands,
        dtype=dtype,
        block_shape=(data.chunks[axes[0]], data.chunks[axes[1]]) if data.chunks else whole_lines,
        source=ArraySource(data.reader, data.shape, axes, dtype, placement.bottom_up),
        notes=(*notes, *placement.notes),
    )
    coordinates = [each for each in along(data, axes[2], others) if each.dtype.kind in "biufSOU"]
    cube = with_band_metadata(cube, dict(data.attrs), data.dims[axes[2]], coordinates)
    return _with_missing_values(cube, data, 2 ** (8 * dtype.itemsize) if is_unsigned else None)


def _with_missing_values(cube: Cube, data: Variable, modulus: int | None) -> Cube:
    """Apply the fill values and the valid range. `modulus` turns signed attributes into unsigned ones."""

    def as_read(value: float) -> float:
        return value % modulus if modulus and np.isfinite(value) else value

    # Zero comes last, because it is also a reflectance and so cannot stand for the others.
    fills = sorted(map(as_read, declared_fills(dict(data.attrs))), key=lambda fill: fill == 0)
    if not (fills := [fill for fill in fills if can_hold(cube.dtype, fill)]):
        return cube
    limits = np.ravel(data.attrs.get("valid_range", [data.attrs.get(f"valid_{end}") for end in ("min", "max")]))
    # A range of floats on packed integers is in unpacked units, against the conventions, and is left aside.
    has_range = len(limits) == 2 and limits.dtype.kind in ("iuf" if cube.dtype.kind == "f" else "iu")
    if len(fills) > 1 or has_range:
        valid = (as_read(float(limits[0])), as_read(float(limits[1]))) if has_range else (-np.inf, np.inf)
        cube = replace(cube, source=OneNodataSource(cube.source, fills[0], tuple(fills[1:]), valid))
    return replace(cube, nodata=fills[0])
