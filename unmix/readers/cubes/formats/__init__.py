"""There is one module for each format of cube. A module imports a heavy library only when it meets its format."""

from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Protocol

from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.request import Request
from unmix.readers.signatures import has_several_images, is_hdf5, is_tiff


class Format(Protocol):
    def recognises(self, request: Request) -> bool:
        """Return whether the cube is in this format, without reading its pixels."""

    def read(self, request: Request) -> Cube:
        """Return what the cube declares, or raise InputError."""


def _anything(request: Request) -> bool:
    return True


def _not_tiff(request: Request) -> bool:
    return not is_tiff(request.head)


def _hdf5(request: Request) -> bool:
    return is_hdf5(request.head)


def _product_named(mark: str) -> Callable[[Request], bool]:
    """Return a test that a TIFF passes only with the mark in its name. Folders and other files all pass."""
    return lambda request: _not_tiff(request) or mark in request.path.name.lower()


def _may_have_pages(request: Request) -> bool:
    return _not_tiff(request) or has_several_images(request.path)


# The first to recognise a cube reads it, so a product comes before the general format that it is stored in.
# A format's module is imported only for a cube that passes the test beside its name.
FORMATS: dict[str, Callable[[Request], bool]] = {
    "remote": _anything,
    "zarr_store": _not_tiff,
    "matlab_spectra": _not_tiff,
    "matlab": _not_tiff,
    "wyvern": _product_named("wyvern_"),
    "packed_file": _not_tiff,
    "multispectral.landsat": _not_tiff,
    "multispectral.sentinel2": _not_tiff,
    "multispectral.band_folder": _not_tiff,
    "desis": _product_named("-spectral_image"),
    "enmap": _product_named("-spectral_image"),
    "pace": _hdf5,
    "emit_gridded": _hdf5,
    "emit": _hdf5,
    "prisma": _hdf5,
    "tanager": _hdf5,
    "aviris": _hdf5,
    "neon": _hdf5,
    "netcdf": _not_tiff,
    "esri_image": _not_tiff,
    "spectra_table": _not_tiff,
    "envi_image": _not_tiff,
    "tiff_pages": _may_have_pages,
    "gdal_raster": _anything,
}
# The names in `Cube.format` of those that choose their arrays by --variable.
TAKING_VARIABLE = ("netCDF", "HDF5", "Zarr", "MATLAB", "STAC", "Tanager", "AVIRIS", "PACE")


def possible_formats(request: Request) -> Iterator[Format]:
    """Yield the formats that the cube may be in, in the order in which to ask them."""
    for name, is_possible in FORMATS.items():
        if is_possible(request):
            yield import_module(f"{__name__}.{name}")
