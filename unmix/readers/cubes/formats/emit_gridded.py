"""Reads EMIT L3 reflectance, which is already on a grid of latitude and longitude."""

from dataclasses import replace

from unmix.errors import InputError
from unmix.readers.cubes.arrays.listing import hdf5_variables
from unmix.readers.cubes.arrays.reading import read_array_cube
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.emit_lookup import FILL
from unmix.readers.cubes.request import Request


def recognises(request: Request) -> bool:
    members = request.hdf5_members
    is_emit = not members.isdisjoint(("sensor_band_parameters", "observation_parameters"))
    return is_emit and "crs" in members and "location" not in members


def read(request: Request) -> Cube:
    variables = hdf5_variables(request.path)
    if "reflectance" not in variables or len(variables["reflectance"].shape) != 3:
        raise InputError(f"{request.name}: is an EMIT L3 product without reflectance. Give the L3_RFL file.")
    cube = read_array_cube(request, "EMIT L3", variables, variables["reflectance"], axes=(1, 2, 0))
    return replace(cube, nodata=FILL) if cube.nodata is None else cube
