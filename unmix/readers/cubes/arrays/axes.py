"""Finds which axes of an array are its rows, columns and bands."""

import re
from collections.abc import Sequence
from contextlib import suppress

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.cubes.arrays.variable import Variable
from unmix.readers.cubes.band_tags import items_in
from unmix.readers.cubes.request import Request
from unmix.readers.cubes.wavelength_file import read_wavelength_file

BAND_DIMS = ("band", "bands", "wavelength", "wavelengths", "wl", "channel", "channels", "spectral", "lambda")
ROW_DIMS = ("y", "lat", "latitude", "northing", "row", "rows", "line", "lines", "downtrack")
COLUMN_DIMS = ("x", "lon", "longitude", "easting", "col", "cols", "column", "sample", "samples", "crosstrack")
TIME_DIMS = ("time", "t", "date")
WAVELENGTH_NAME = re.compile(
    r"((band|cent(er|re|ral))[ _]?)?(wavelengths?|wl|wvl|lambda)([ _](3d|nm|um|cent(er|re)s?))?", re.IGNORECASE
)
_CF_AXES = {
    "Y": ("projection_y_coordinate", "latitude", "degrees_north"),
    "X": ("projection_x_coordinate", "longitude", "degrees_east"),
}


def along(data: Variable, axis: int, variables: Sequence[Variable]) -> list[Variable]:
    """Return the variables with one value, or one text, for each step along an axis. The nearest come last."""
    dim, group = data.dims[axis], data.name.rpartition("/")[0]
    found = [
        other
        for other in variables
        if other.shape[:1] == (data.shape[axis],)
        and (len(other.shape) == 1 or (len(other.shape) == 2 and other.dtype == "S1"))
        and (other.dims[0] == dim or not (dim and other.dims[0]))
    ]
    return sorted(found, key=lambda other: other.name.rpartition("/")[0] == group)


def holds_wavelengths(variable: Variable) -> bool:
    names = (variable.short_name, str(variable.attrs.get("long_name", "")))
    is_named = any(map(WAVELENGTH_NAME.fullmatch, names)) or "wavelength" in str(variable.attrs.get("standard_name"))
    return is_named and variable.dtype.kind in "iuf"


def find_image_axes(
    request: Request, data: Variable, variables: Sequence[Variable]
) -> tuple[tuple[int, int, int], tuple[Note, ...]]:
    """Return where the rows, columns and bands are, and a note if the array does not say which axis is the bands."""
    axes = list(range(len(data.shape)))
    rows, cols = (_spatial(data, variables, names, letter) for names, letter in ((ROW_DIMS, "Y"), (COLUMN_DIMS, "X")))
    # A single date, or the like, is no axis of the image.
    spare = [axis for axis in axes if data.shape[axis] == 1 and axis not in rows + cols]
    axes = [axis for axis in axes if axis not in spare[: len(axes) - 3]]
    if len(axes) > 3:
        sizes = ", ".join(f"{dim} {size}".strip() for dim, size in zip(data.dims, data.shape, strict=True))
        raise InputError(
            f"{request.name}: '{data.name}' has more axes than rows, columns and bands ({sizes}). Save one date "
            "alone, or open it with xarray and use unmix_cube."
        )
    free = [axis for axis in axes if axis not in rows + cols] or axes
    listed = [len(items_in(value)) for key, value in data.attrs.items() if WAVELENGTH_NAME.fullmatch(key)]
    for labelled in (
        [axis for axis in free if data.dims[axis].lower() in BAND_DIMS],
        [
            axis
            for axis in free
            if data.shape[axis] in listed or any(map(holds_wavelengths, along(data, axis, variables)))
        ],
    ):
        free = labelled or free
    band, notes = (free[0], ()) if len(free) == 1 else guess_band_axis(request, data.shape, free)
    first, second = (axis for axis in axes if axis != band)
    return ((second, first, band) if first in cols or second in rows else (first, second, band)), notes


def find_plane_axes(plane: Variable, variables: Sequence[Variable]) -> tuple[int, int]:
    """Return where the rows and columns are in an array of one band."""
    first, second = len(plane.shape) - 2, len(plane.shape) - 1
    is_turned = first in _spatial(plane, variables, COLUMN_DIMS, "X") or second in _spatial(
        plane, variables, ROW_DIMS, "Y"
    )
    return (second, first) if is_turned else (first, second)


def guess_band_axis(request: Request, shape: tuple[int, ...], axes: list[int]) -> tuple[int, tuple[Note, ...]]:
    """Choose among unlabelled axes by their lengths, or else take the first of `axes`."""
    position = "last" if axes[0] == len(shape) - 1 else "first"
    sizes = [shape[axis] for axis in axes]
    evidence = {
        "--wavelengths lists as many": [axis for axis in axes if _fits_wavelength_file(request, shape[axis])],
        "the library has as many": [axis for axis in axes if shape[axis] == request.library_bands],
        "the other two are equal": [
            axis for axis in axes if len(set(sizes)) == 2 < len(sizes) and sizes.count(shape[axis]) == 1
        ],
        f"it comes {position}; --wavelengths with one line for each band settles it": axes,
    }
    reason, fitting = next((reason, fitting) for reason, fitting in evidence.items() if fitting)
    text = (
        f"{request.name} is {' × '.join(map(str, shape))} and labels no band axis. Axis {fitting[0] + 1} is taken as "
        f"its {shape[fitting[0]]} bands, because {reason}."
    )
    return fitting[0], (Note("bands", text, warning=len(fitting) > 1),)


def _fits_wavelength_file(request: Request, bands: int) -> bool:
    with suppress(InputError):
        if request.options.wavelengths:
            return read_wavelength_file(request.options.wavelengths, bands).centre_nm is not None
    return False


def _spatial(data: Variable, variables: Sequence[Variable], names: tuple[str, ...], letter: str) -> list[int]:
    def is_marked(axis: int) -> bool:
        coordinates = [other for other in along(data, axis, variables) if other.short_name == data.dims[axis]]
        marks = {str(other.attrs.get(key)) for other in coordinates for key in ("axis", "standard_name", "units")}
        return data.dims[axis].lower() in names or not marks.isdisjoint((letter, *_CF_AXES[letter]))

    return list(filter(is_marked, range(len(data.shape))))[:1]
