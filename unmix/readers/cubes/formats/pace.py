"""PACE OCI products. The Level 2 surface reflectance is read as the swath that it is."""

from dataclasses import replace

from unmix.errors import InputError
from unmix.readers.cubes.arrays.listing import hdf5_variables
from unmix.readers.cubes.arrays.reading import read_array_cube
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.request import Request

_REFLECTANCE = "geophysical_data/rhos"
_WAVELENGTHS = "sensor_band_parameters/wavelength_3d"


def recognises(request: Request) -> bool:
    members = request.hdf5_members
    return "sensor_band_parameters" in members and not members.isdisjoint(("geophysical_data", "observation_data"))


def read(request: Request) -> Cube:
    variables = hdf5_variables(request.path)
    if _REFLECTANCE not in variables or len(variables[_REFLECTANCE].shape) != 3:
        is_level_1 = "observation_data" in request.hdf5_members
        kind = "of the top of the atmosphere (Level 1)" if is_level_1 else "without a cube of surface reflectance"
        raise InputError(f"{request.name}: is a PACE or other ocean colour product {kind}. Give OCI's L2 SFREFL file.")
    data = variables[_REFLECTANCE]
    # The group also describes all the instrument's bands, of which the cube has only some.
    kept = {name: each for name, each in variables.items() if name.startswith("navigation_data/")}
    if _WAVELENGTHS in variables:
        kept[_WAVELENGTHS] = replace(variables[_WAVELENGTHS], dims=data.dims[2:])
    return read_array_cube(request, "PACE", kept, data, axes=(0, 1, 2))
