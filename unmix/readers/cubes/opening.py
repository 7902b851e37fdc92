"""Chooses the reader for a cube."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from unmix.errors import InputError
from unmix.options import Options
from unmix.readers.cubes.crop import crop_cube
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.formats.enmap import enmap_image, with_enmap_metadata
from unmix.readers.cubes.formats.envi_image import read_envi_cube
from unmix.readers.cubes.formats.gdal_raster import read_raster_cube
from unmix.readers.cubes.wavelength_file import read_wavelength_file
from unmix.readers.envi_header import find_envi_data, find_envi_header
from unmix.readers.signatures import ORDER, is_hdf5, is_library_table, is_self_describing
from unmix.readers.text.encodings import first_bytes


def read_scene(path: str | os.PathLike[str], options: Options) -> Cube:
    cube = with_overrides(read_cube(path), options)
    return cube if options.bounds is None else crop_cube(cube, options.bounds)


def with_overrides(cube: Cube, options: Options) -> Cube:
    """An option beats what the file declares."""
    if options.nodata is not None:
        cube = replace(cube, nodata=options.nodata)
    if options.cube_scale:
        cube = replace(cube, gain=np.full(cube.band_count, 1 / options.cube_scale))
    if options.wavelengths:
        given = read_wavelength_file(options.wavelengths, cube.band_count)
        notes = (*(note for note in cube.notes if note.topic != "wavelengths"), *given.notes)
        fwhm_nm = cube.fwhm_nm if given.fwhm_nm is None else given.fwhm_nm
        cube = replace(cube, wavelength_nm=given.centre_nm, fwhm_nm=fwhm_nm, notes=notes)
    return cube


def read_cube(path: str | os.PathLike[str]) -> Cube:
    name, file = os.fspath(path), enmap_image(Path(path))
    if file.is_dir():
        raise InputError(f"{name}: is a folder, not a cube. {ORDER}")
    head = first_bytes(file)
    if is_library_table(file, head):
        raise InputError(f"{name}: is a table or text file, not a cube. {ORDER}")
    if is_hdf5(head) and (product := _read_hdf5_product(name, file)):
        return product
    if not is_self_describing(head) and (header := find_envi_header(file)):
        if header.is_library:
            raise InputError(f"{name}: is a spectral library, not a cube. {ORDER}")
        return with_enmap_metadata(read_envi_cube(name, find_envi_data(file, header), header), file)
    return with_enmap_metadata(read_raster_cube(name, file), file)


def _read_hdf5_product(name: str, path: Path) -> Cube | None:
    # Imported here because h5py takes a tenth of a second, which other formats need not wait for.
    from unmix.readers import hdf5
    from unmix.readers.cubes.formats import emit, neon

    with hdf5.open_hdf5(path) as file:
        if emit.is_emit(file):
            return emit.read_emit_cube(name, path, file)
        site = neon.neon_site(file)
        return neon.read_neon_cube(name, path, file, site) if site else None
