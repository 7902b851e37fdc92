"""Opens a cube with the format that recognises it, and applies the options that overrule the file."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note
from unmix.options import Options
from unmix.readers.addresses import address_of, public_name, require_local
from unmix.readers.cubes.cloud_mask import with_cloud_mask
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.formats import TAKING_VARIABLE, possible_formats
from unmix.readers.cubes.request import Request
from unmix.readers.signatures import ORDER


def read_scene(path: str | os.PathLike[str], options: Options, library_bands: int | None = None) -> Cube:
    """Return the cube as the options describe and crop it."""
    name = public_name(path)
    cube = read_cube(Request(name, Path(name), options, library_bands, address_of(path)))
    if options.variable and cube.format not in TAKING_VARIABLE:
        text = f"--variable is not used: {name} is read as {cube.format}, which has no choice of arrays."
        cube = replace(cube, notes=(*cube.notes, Note("product", text, warning=True)))
    if options.bounds is not None:
        from unmix.readers.cubes.crop import crop_cube

        cube = crop_cube(cube, options.bounds)
    return with_cloud_mask(with_overrides(cube, options), options.cloud_mask)


def read_cube(request: Request) -> Cube:
    """Return the cube as its files describe it."""
    for cube_format in possible_formats(request):
        if cube_format.recognises(request):
            return cube_format.read(request)
    kind = "a folder" if request.path.is_dir() else "a table or text file"
    raise InputError(f"{request.name}: is {kind}, not a cube. {ORDER}")


def with_overrides(cube: Cube, options: Options) -> Cube:
    """Replace what the file declares with what the options say."""
    if options.nodata is not None:
        cube = replace(cube, nodata=options.nodata, band_nodata=None)
    if options.wavelengths:
        from unmix.readers.cubes.wavelength_file import read_wavelength_file

        require_local(options.wavelengths, "--wavelengths")
        given = read_wavelength_file(options.wavelengths, cube.band_count)
        notes = (*(note for note in cube.notes if note.topic != "wavelengths"), *given.notes)
        fwhm_nm = cube.fwhm_nm if given.fwhm_nm is None else given.fwhm_nm
        cube = replace(cube, wavelength_nm=given.centre_nm, fwhm_nm=fwhm_nm, responses=None, notes=notes)
    if options.sensor:
        from unmix.readers.cubes.sensors.stack import with_sensor

        cube = with_sensor(cube, options.sensor, options)
    if options.cube_scale:
        gain = np.full(cube.band_count, 1 / options.cube_scale)
        cube = replace(cube, gain=gain, offset=cube.offset * gain if cube.offset_is_in_counts else cube.offset)
    if options.cube_offset is not None:
        cube = replace(cube, offset=np.full(cube.band_count, options.cube_offset) if options.cube_offset else None)
    return cube
