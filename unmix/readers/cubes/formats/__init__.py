"""There is one module for each format of cube. A module imports a heavy library only when it meets its format."""

from typing import Protocol

from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.formats import (
    aviris,
    desis,
    emit,
    emit_gridded,
    enmap,
    envi_image,
    esri_image,
    gdal_raster,
    matlab,
    matlab_spectra,
    multispectral,
    neon,
    netcdf,
    pace,
    packed_file,
    prisma,
    remote,
    spectra_table,
    tanager,
    tiff_pages,
    wyvern,
    zarr_store,
)
from unmix.readers.cubes.request import Request


class Format(Protocol):
    def recognises(self, request: Request) -> bool:
        """Return whether the cube is in this format, without reading its pixels."""

    def read(self, request: Request) -> Cube:
        """Return what the cube declares, or raise InputError."""


# The first to recognise a cube reads it, so a product comes before the general format that it is stored in.
FORMATS: tuple[Format, ...] = (
    remote,
    zarr_store,
    matlab_spectra,
    matlab,
    wyvern,
    packed_file,
    *multispectral.FORMATS,
    desis,
    enmap,
    pace,
    emit_gridded,
    emit,
    prisma,
    tanager,
    aviris,
    neon,
    netcdf,
    esri_image,
    spectra_table,
    envi_image,
    tiff_pages,
    gdal_raster,
)
# The names in `Cube.format` of those that choose their arrays by --variable.
TAKING_VARIABLE = ("netCDF", "HDF5", "Zarr", "MATLAB", "STAC", "Tanager", "AVIRIS", "PACE")
