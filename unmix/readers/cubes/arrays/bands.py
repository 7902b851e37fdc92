"""What an array's attributes and coordinates say about its bands."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from unmix.readers.cubes.arrays.axes import holds_wavelengths
from unmix.readers.cubes.arrays.variable import Variable
from unmix.readers.cubes.band_tags import BandTags, names_of
from unmix.readers.cubes.cube import Cube
from unmix.readers.hdf5 import widened
from unmix.readers.text.units import unit_in

# The coordinates and attributes that may hold the bands' names, in order of preference.
_NAME_KEYS = ("band_name", "band_names", "long_name", "band_description", "description", "descriptions", "common_name")


def with_band_metadata(cube: Cube, attrs: dict[str, Any], band_dim: str, coordinates: Sequence[Variable]) -> Cube:
    """Add the wavelengths, names, scale and offset from the attributes, and from the variables along the bands."""
    bands, values = cube.band_count, {coordinate: widened(coordinate.values()) for coordinate in coordinates}
    shared = attrs | {coordinate.short_name: values[coordinate] for coordinate in coordinates}
    of_dimension = [each for each in coordinates if each.short_name == band_dim and _may_be_wavelengths(each)]
    for coordinate in (*of_dimension, *filter(holds_wavelengths, coordinates))[-1:]:
        units = coordinate.attrs.get("units") or shared.get("wavelength_units") or unit_in(coordinate.short_name)
        shared |= {"wavelength": values[coordinate], "wavelength_units": units}
    texts = (np.ravel(shared[key]) for key in (band_dim, *_NAME_KEYS) if key in shared)
    names = next(filter(None, (names_of(each, bands) for each in texts if each.dtype.kind in "OUT")), None)

    tags = BandTags([{}] * bands, shared)
    wavelengths = tags.wavelengths(cube.name, names)
    gain, offset = (_per_band(attrs, bands, *keys) for keys in (("scales", "scale_factor"), ("offsets", "add_offset")))
    return replace(
        cube,
        wavelength_nm=wavelengths.centre_nm,
        fwhm_nm=wavelengths.fwhm_nm,
        good_bands=tags.good_bands(),
        gain=gain if gain is not None and (gain != 1).any() else None,
        offset=offset if offset is not None and offset.any() else None,
        band_names=names,
        notes=(*cube.notes, *wavelengths.notes),
    )


def with_plane_metadata(cube: Cube, planes: Sequence[Variable]) -> Cube:
    """Add the wavelengths, names, scales and offsets of a cube that has an array for each band."""
    names, tags = tuple(plane.short_name for plane in planes), BandTags([plane.attrs for plane in planes], {})
    wavelengths = tags.wavelengths(cube.name, names)
    gain, offset = (
        np.concatenate([widened(np.ravel(plane.attrs.get(key, usual)))[:1] for plane in planes]).astype(np.float64)
        for key, usual in (("scale_factor", 1), ("add_offset", 0))
    )
    return replace(
        cube,
        wavelength_nm=wavelengths.centre_nm,
        fwhm_nm=wavelengths.fwhm_nm,
        gain=gain if (gain != 1).any() else None,
        offset=offset if offset.any() else None,
        band_names=names,
        notes=(*cube.notes, *wavelengths.notes),
    )


def declared_fills(attrs: dict[str, Any]) -> list[float]:
    """Return the values that the attributes declare as missing, the main one first."""
    declared = (np.ravel(attrs[key]) for key in ("_FillValue", "nodata", "missing_value") if key in attrs)
    return list(dict.fromkeys(float(fill) for fills in declared if fills.dtype.kind in "iuf" for fill in fills))


def _may_be_wavelengths(coordinate: Variable) -> bool:
    if coordinate.dtype.kind in "iu" and (steps := coordinate.values()).min() >= 300 and steps.max() >= 700:
        return True  # no sensor numbers its bands so high
    return coordinate.dtype.kind == "f" or unit_in(str(coordinate.attrs.get("units", ""))) is not None


def _per_band(attrs: dict[str, Any], bands: int, each_key: str, all_key: str) -> np.ndarray | None:
    values = widened(np.ravel(attrs.get(each_key, attrs.get(all_key, [])))).astype(np.float64)
    return np.broadcast_to(values, bands) if len(values) in (1, bands) else None
