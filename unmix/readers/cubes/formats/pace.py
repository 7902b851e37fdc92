"""PACE OCI products. The Level 2 surface reflectance is read as the swath that it is."""

from dataclasses import replace

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.cubes.arrays.listing import hdf5_variables
from unmix.readers.cubes.arrays.reading import read_array_cube
from unmix.readers.cubes.arrays.variable import ArraySource, Variable
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.layers import FlagRule, RuleFlags
from unmix.readers.cubes.product_notes import expecting_wavelengths, with_missing_part
from unmix.readers.cubes.quality import Flag, QualityLayer
from unmix.readers.cubes.request import Request

_REFLECTANCE = "geophysical_data/rhos"
_WAVELENGTHS = "sensor_band_parameters/wavelength_3d"
_FLAGS = "geophysical_data/l2_flags"
# Level 2 gives no widths. These are OCI's: 5 nm in its spectrometers, and Level 1B's SWIR_bandpass beyond them.
_SPECTROMETER_END_NM, _SPECTROMETER_FWHM_NM = 900, 5.0
_SWIR_FWHM_NM = {940: 45.0, 1038: 80.0, 1249: 30.0, 1378: 15.0, 1619: 75.0, 2131: 50.0, 2258: 75.0}


def recognises(request: Request) -> bool:
    members = request.hdf5_members
    if (request.options.variable or "rhos").rpartition("/")[2] != "rhos":
        return False
    if "sensor_band_parameters" not in members or members.isdisjoint(("geophysical_data", "observation_data")):
        return False
    # The multispectral sensors of the same archive have an array for each band, which is read as any netCDF is.
    return not any(name.startswith(f"{_REFLECTANCE}_") and name[-1].isdigit() for name in hdf5_variables(request.path))


def read(request: Request) -> Cube:
    variables = hdf5_variables(request.path)
    if _REFLECTANCE not in variables or len(variables[_REFLECTANCE].shape) != 3:
        is_level_1 = "observation_data" in request.hdf5_members
        kind = "of top-of-atmosphere reflectance (Level 1)" if is_level_1 else f"that lacks the cube {_REFLECTANCE}"
        raise InputError(f"{request.name}: is a PACE or other ocean colour product {kind}. Give OCI's L2 SFREFL file.")
    data = variables[_REFLECTANCE]
    # The group also describes all the instrument's bands, of which the cube has only some.
    kept = {name: each for name, each in variables.items() if not name.startswith("sensor_band_parameters/")}
    if _WAVELENGTHS in variables:
        kept[_WAVELENGTHS] = replace(variables[_WAVELENGTHS], dims=data.dims[2:])
    cube = expecting_wavelengths(read_array_cube(request, "PACE", kept, data, axes=(0, 1, 2)), _WAVELENGTHS)
    if cube.geolocation is None:
        cube = with_missing_part(cube, "navigation_data/latitude or longitude", "the swath is not mapped", "grid")
    return _with_cloud_flag(_with_widths(cube), variables.get(_FLAGS))


def _with_widths(cube: Cube) -> Cube:
    if cube.wavelength_nm is None or cube.fwhm_nm is not None:
        return cube
    widths = np.where(cube.wavelength_nm < _SPECTROMETER_END_NM, _SPECTROMETER_FWHM_NM, np.nan)
    for centre, width in _SWIR_FWHM_NM.items():
        widths[np.abs(cube.wavelength_nm - centre) < 5] = width
    if np.isnan(widths).any():
        return cube
    note = Note("wavelengths", f"{cube.name} gives no band widths; OCI's nominal ones are used.")
    return replace(cube, fwhm_nm=widths, notes=(*cube.notes, note))


def _with_cloud_flag(cube: Cube, flags: Variable | None) -> Cube:
    meanings = str(flags.attrs.get("flag_meanings", "")).split() if flags else []
    if flags is None or "CLDICE" not in meanings or flags.shape != (cube.grid.height, cube.grid.width):
        return with_missing_part(cube, f"the CLDICE flag of {_FLAGS}", "clouds are not masked")
    masks, position = np.ravel(flags.attrs.get("flag_masks", [])), meanings.index("CLDICE")
    bit = int(masks[position]) if len(masks) == len(meanings) else 1 << position
    source = ArraySource(flags.reader, flags.shape, (0, 1), flags.dtype.newbyteorder("="))
    return replace(cube, quality=QualityLayer("l2_flags", RuleFlags((FlagRule(Flag.CLOUD, source, bit, True),))))
