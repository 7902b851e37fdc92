"""Any netCDF or HDF5 file that holds an array with a band axis."""

from dataclasses import replace

from unmix.readers.cubes.arrays.listing import classic_variables, hdf5_variables
from unmix.readers.cubes.arrays.reading import choose_variable, possible_cubes, read_array_cube
from unmix.readers.cubes.arrays.variable import Variable
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.request import Request
from unmix.readers.signatures import is_classic_netcdf, is_hdf5


def recognises(request: Request) -> bool:
    return bool(possible_cubes(_variables(request)))


def read(request: Request) -> Cube:
    variables = _variables(request)
    data, notes = choose_variable(request, variables)
    cube = read_array_cube(request, "netCDF" if any(data.dims) else "HDF5", variables, data)
    return replace(cube, notes=(*notes, *cube.notes))


def _variables(request: Request) -> dict[str, Variable]:
    if is_hdf5(request.head):
        return hdf5_variables(request.path)
    return classic_variables(request.path) if is_classic_netcdf(request.head) else {}
