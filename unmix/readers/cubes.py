"""Chooses the reader for a cube."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from unmix.errors import InputError
from unmix.options import Options
from unmix.readers.crop import crop_cube
from unmix.readers.cube import Cube
from unmix.readers.envi_cube import read_envi_cube
from unmix.readers.envi_header import find_envi_data, find_envi_header
from unmix.readers.kinds import ORDER, is_library_table, is_self_describing
from unmix.readers.raster_cube import read_raster_cube
from unmix.readers.text import first_bytes


def read_scene(path: str | os.PathLike[str], options: Options) -> Cube:
    cube = with_overrides(read_cube(path), options)
    return cube if options.bounds is None else crop_cube(cube, options.bounds)


def with_overrides(cube: Cube, options: Options) -> Cube:
    """An option beats what the file declares."""
    if options.nodata is not None:
        cube = replace(cube, nodata=options.nodata)
    if options.cube_scale:
        cube = replace(cube, gain=np.full(cube.band_count, 1 / options.cube_scale))
    return cube


def read_cube(path: str | os.PathLike[str]) -> Cube:
    name, file = os.fspath(path), Path(path)
    if file.is_dir():
        raise InputError(f"{name}: is a folder, not a cube. {ORDER}")
    head = first_bytes(file)
    if is_library_table(file, head):
        raise InputError(f"{name}: is a table or text file, not a cube. {ORDER}")
    if not is_self_describing(head) and (header := find_envi_header(file)):
        if header.is_library:
            raise InputError(f"{name}: is a spectral library, not a cube. {ORDER}")
        return read_envi_cube(name, find_envi_data(file, header), header)
    return read_raster_cube(name, file)
