"""Makes a `Cube` of one array in a file, or of an array for each band."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note, listed
from unmix.readers.cubes.arrays.axes import TIME_DIMS, along, find_image_axes, find_plane_axes
from unmix.readers.cubes.arrays.bands import with_band_metadata, with_plane_metadata
from unmix.readers.cubes.arrays.choice import choose_variables, described
from unmix.readers.cubes.arrays.placement import find_placement
from unmix.readers.cubes.arrays.sources import native_block, stored_values
from unmix.readers.cubes.arrays.swaths import axes_in_layer
from unmix.readers.cubes.arrays.variable import Variable
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.layers import BandStack
from unmix.readers.cubes.missing_values import declared_nodata
from unmix.readers.cubes.product_notes import RADIANCE, TOP_OF_ATMOSPHERE, not_surface_reflectance
from unmix.readers.cubes.request import Request
from unmix.readers.limits import check_cube_size

# The first of these to occur in an array's name, or else in its description, says what it holds.
_QUANTITIES = {
    r"\b(rhot|(toa|top of (the )?atmosphere)\b.*\b(reflectance|refl|rfl)|reflectance toa)\b": TOP_OF_ATMOSPHERE,
    r"\b(reflectance|refl|rfl|rhos)\b": None,
    r"\b(radiances?|rdn)\b": RADIANCE,
}
# A read opens every band's array, so it should take many pixels from each.
_LEAST_PLANE_PIXELS = 32_768


def read_any_cube(request: Request, format_name: str, variables: Mapping[str, Variable]) -> tuple[Cube, list[Variable]]:
    """Return the cube in a file of no particular product, and the arrays that its pixels come from."""
    chosen, notes = choose_variables(request, variables)
    if len(chosen) == 1 and len(chosen[0].shape) > 2:
        cube = read_array_cube(request, format_name, variables, chosen[0])
    else:
        cube = _read_planes(request, format_name, variables, chosen)
    return replace(cube, notes=(*notes, *cube.notes, *_quantity_notes(request.name, chosen[0]))), chosen


def read_array_cube(
    request: Request,
    format_name: str,
    variables: Mapping[str, Variable],
    data: Variable,
    axes: tuple[int, int, int] | None = None,
) -> Cube:
    """Describe `data` by its attributes and the other variables. `axes` are its rows, columns and bands, if known."""
    others = [each for each in variables.values() if each.name != data.name]
    axes, notes = (axes, ()) if axes else find_image_axes(request, data, others)
    height, width, bands = (data.shape[axis] for axis in axes)
    check_cube_size(request.name, height, width, bands)
    if bands > 1 and data.dims[axes[2]].lower() in TIME_DIMS:
        text = f"{request.name}: '{data.name}' has no band axis, so its {bands} dates are read as bands."
        notes += (Note("bands", text, warning=True),)
    placement = find_placement(request, data, axes, others)
    stored = stored_values(data, axes, placement.bottom_up)
    cube = Cube(
        name=request.name,
        format=format_name,
        files=(request.path,),
        grid=placement.grid,
        band_count=bands,
        dtype=stored.dtype,
        block_shape=native_block(data, axes),
        source=stored.source,
        nodata=stored.nodata,
        geolocation=placement.geolocation,
        notes=(*notes, *placement.notes),
    )
    coordinates = [each for each in along(data, axes[2], others) if each.dtype.kind in "biufSOUT"]
    return with_band_metadata(cube, dict(data.attrs), data.dims[axes[2]], coordinates)


def _read_planes(
    request: Request, format_name: str, variables: Mapping[str, Variable], planes: Sequence[Variable]
) -> Cube:
    first, others = planes[0], [each for each in variables.values() if each not in planes]
    axes = find_plane_axes(first, others)
    placement = find_placement(request, first, axes, others)
    check_cube_size(request.name, placement.grid.height, placement.grid.width, len(planes))
    stored = []
    for plane in planes:
        if (own_axes := axes_in_layer(first, axes, plane)) is None:
            raise InputError(
                f"{request.name}: its bands differ in size: {described([first, plane])}. List bands of one size "
                "with --variable."
            )
        stored.append(stored_values(plane, own_axes, placement.bottom_up))
    nodata, band_nodata = declared_nodata([each.nodata for each in stored], [each.dtype for each in stored])
    rows, cols = native_block(first, axes)
    text = f"{request.name}: {len(planes)} arrays are read as its bands: {listed(each.name for each in planes)}."
    cube = Cube(
        name=request.name,
        format=format_name,
        files=(request.path,),
        grid=placement.grid,
        band_count=len(planes),
        dtype=np.result_type(*{each.dtype for each in stored}),
        block_shape=(rows * max(_LEAST_PLANE_PIXELS // (rows * cols), 1), cols),
        source=BandStack(tuple(each.source for each in stored)),
        nodata=nodata,
        band_nodata=band_nodata,
        geolocation=placement.geolocation,
        notes=(Note("bands", text), *placement.notes),
    )
    return with_plane_metadata(cube, planes)


def _quantity_notes(name: str, data: Variable) -> tuple[Note, ...]:
    """Return a warning if the array calls itself radiance or top-of-atmosphere reflectance."""
    descriptions = " ".join(str(data.attrs.get(key, "")) for key in ("standard_name", "long_name"))
    words = re.sub(r"[^a-z]+", " ", f"{data.short_name} {descriptions}".lower())
    quantity = next((quantity for pattern, quantity in _QUANTITIES.items() if re.search(pattern, words)), None)
    return (not_surface_reflectance(name, f"'{data.name}'", quantity),) if quantity else ()
