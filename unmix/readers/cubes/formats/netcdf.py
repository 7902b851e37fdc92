"""Any netCDF or HDF5 file that holds an array with a band axis, or an array for each band."""

from unmix.readers.cubes.arrays.choice import is_plane, possible_cubes
from unmix.readers.cubes.arrays.listing import classic_variables, hdf5_variables
from unmix.readers.cubes.arrays.reading import read_any_cube
from unmix.readers.cubes.arrays.variable import Variable
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.request import Request
from unmix.readers.signatures import is_classic_netcdf, is_hdf5


def recognises(request: Request) -> bool:
    variables = _variables(request)
    # A file of one image is left to GDAL.
    is_chosen = variables and request.options.variable
    return bool(is_chosen or possible_cubes(variables) or sum(map(is_plane, variables.values())) > 1)


def read(request: Request) -> Cube:
    variables = _variables(request)
    has_dimensions = any(any(each.dims) for each in variables.values())
    return read_any_cube(request, "netCDF" if has_dimensions else "HDF5", variables)[0]


def _variables(request: Request) -> dict[str, Variable]:
    if is_hdf5(request.head):
        return hdf5_variables(request.path)
    return classic_variables(request.path) if is_classic_netcdf(request.head) else {}
