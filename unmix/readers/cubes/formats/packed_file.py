"""Reads a product of one HDF5, netCDF or MATLAB file from the archive that it came in, as PRISMA's does."""

from unmix.errors import InputError
from unmix.notes import listed
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.products.archive import is_archive
from unmix.readers.cubes.products.parts import RASTER_SUFFIXES, ArchivedFile, Part, holds_parts, parts_at
from unmix.readers.cubes.products.unpacked_image import read_archived_image
from unmix.readers.cubes.request import Request
from unmix.readers.signatures import HDF5_SUFFIXES


def recognises(request: Request) -> bool:
    return holds_parts(request.path) and bool(_cube_files(request))


def read(request: Request) -> Cube:
    # The list of formats includes this one.
    from unmix.readers.cubes.opening import read_cube

    if len(files := _cube_files(request)) > 1:
        remedy = "Unpack it, and give" if is_archive(request.path) else "Give"
        names = listed((file.place.name for file in files), 3)
        raise InputError(f"{request.name}: holds {len(files)} data files ({names}). {remedy} the cube's own file.")
    if isinstance(file := files[0], ArchivedFile):
        return read_archived_image(request, file, read_cube)
    return read_cube(request.for_part(file.file))


def _cube_files(request: Request) -> list[Part]:
    """Return the files that may be the cube. Of those that come in a folder, only PRISMA's is alone there."""
    parts = parts_at(request.path)
    if any(part.place.suffix.lower() in RASTER_SUFFIXES for part in parts):
        return []
    suffixes = HDF5_SUFFIXES if is_archive(request.path) else (".he5",)
    return [part for part in parts if part.place.suffix.lower() in suffixes]
