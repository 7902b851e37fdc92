"""MATLAB cubes: an array with three axes, or a matrix of bands by pixels as the unmixing benchmarks have."""

import math
from dataclasses import dataclass, replace

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note, listed
from unmix.readers.cubes.arrays.axes import guess_band_axis
from unmix.readers.cubes.arrays.variable import ArrayReader, ArraySource
from unmix.readers.cubes.cube import Cube, Grid, PixelSource, Window, pixel_major
from unmix.readers.cubes.request import Request
from unmix.readers.limits import check_cube_size
from unmix.readers.matlab import MOST_BYTES_READ_WHOLE, Flattening, MatlabFile
from unmix.readers.signatures import ORDER, is_matlab

_CUBE_NAMES = ("y", "v", "cube", "data", "hsi", "image", "img", "reflectance", "x")
# Benchmarks keep abundances, endmembers and their names beside the cube.
_OTHER_NAMES = ("a", "xt", "s", "s_gt", "abundances", "m", "m1", "e", "ee", "d", "gt", "endmembers", "datalib", "names")
_BRIGHTEST_REFLECTANCE = 2
_PIXELS_AT_ONCE = 8192
_NOTED_BYTES = 200_000_000


@dataclass(frozen=True)
class FlatSource:
    """Reads windows from a matrix that lists an image's pixels along one axis."""

    reader: ArrayReader | np.ndarray
    pixel_axis: int
    order: Flattening

    def read(self, window: Window) -> np.ndarray:
        rows, cols = window.slices
        height, width, by_column = self.order
        lines, within, length = (cols, rows, height) if by_column else (rows, cols, width)
        step, parts = max(_PIXELS_AT_ONCE // length, 1), []
        # A window may cut across every line, so only its own part of each few lines is kept.
        for first in range(lines.start, lines.stop, step):
            pixels = slice(first * length, min(first + step, lines.stop) * length)
            stored = self.reader[slice(None), pixels].T if self.pixel_axis else self.reader[pixels, slice(None)]
            parts.append(stored.reshape(-1, length, stored.shape[1])[:, within].copy())
        image = np.concatenate(parts)
        return pixel_major(image.transpose(1, 0, 2) if by_column else image)


def recognises(request: Request) -> bool:
    return request.path.is_file() and is_matlab(request.head)


def read(request: Request) -> Cube:
    file = MatlabFile(request.name, request.path)
    name, notes = _choose(request, file)
    notes += _check_memory(request, file, name)
    shape = file.arrays[name]
    # Version 5 may store doubles as small integers, so the type is that of the values as they are read.
    corner = file.real(name, file.reader(name)[(slice(0, 256),) * 2 + (slice(0, 1),) * (len(shape) - 2)])
    dtype = corner.dtype.newbyteorder("=")
    cube = (_from_matrix if len(shape) == 2 else _from_array)(request, file, name, dtype)
    check_cube_size(request.name, cube.grid.height, cube.grid.width, cube.band_count)
    found = file.wavelengths(cube.band_count)
    cube, notes = replace(cube, wavelength_nm=found.centre_nm, fwhm_nm=found.fwhm_nm), notes + found.notes
    # Some copies of the benchmarks are already divided by maxValue, and still hold it.
    holds_counts = dtype.kind in "iu" or (corner > _BRIGHTEST_REFLECTANCE).any()
    if holds_counts and (scale := file.number("maxvalue")) and 0 < scale < np.inf:
        cube = replace(cube, gain=np.full(cube.band_count, 1 / scale))
    return replace(cube, notes=(*notes, *cube.notes))


def _whole_columns(height: int) -> tuple[int, int]:
    """Return the block for an image whose columns lie together in the file."""
    return height, max(_PIXELS_AT_ONCE // height, 1)


def _choose(request: Request, file: MatlabFile) -> tuple[str, tuple[Note, ...]]:
    """Return the variable that is the cube, and a note if others might have been."""
    images = {name: shape for name, shape in file.arrays.items() if len(shape) in (2, 3) and sorted(shape)[-2] > 1}
    if wanted := request.options.variable:
        if wanted not in images:
            raise InputError(f"{file.name}: has no cube '{wanted}'; it has {file.contents}. Correct --variable.")
        return wanted, ()
    pixels = file.flattening and file.flattening.height * file.flattening.width
    solid = [name for name, shape in images.items() if len(shape) == 3]
    flat = [name for name, shape in images.items() if len(shape) == 2 and pixels in shape]
    for pool in (solid + flat, list(images)):
        if found := [name for name in pool if name.lower() not in _OTHER_NAMES]:
            break
    if not (found := found or solid):
        raise InputError(f"{file.name}: holds no cube; it has {file.contents}. {ORDER} --variable names any array.")
    if len(found) == 1:
        return found[0], ()
    if len(usual := [name for name in found if name.lower() in _CUBE_NAMES]) != 1:
        raise InputError(f"{file.name}: holds several cubes ({listed(found)}). Choose one with --variable.")
    text = f"{file.name} holds several cubes ({listed(found)}); {usual[0]} is used. --variable chooses another."
    return usual[0], (Note("product", text),)


def _check_memory(request: Request, file: MatlabFile, name: str) -> tuple[Note, ...]:
    """Refuse a version 5 cube that is too large to hold, and note one that is large."""
    size = file.bytes_of(name)
    if file.is_hdf5 or size < _NOTED_BYTES:
        return ()
    text = f"{file.name}: '{name}' takes up to {size / 1e9:.1f} GB, and this MATLAB format can only be read whole"
    if size > max(MOST_BYTES_READ_WHOLE, (request.options.memory or 0) / 2):
        raise InputError(f"{text}. Save it with -v7.3, which is streamed, or give a --memory of twice its size.")
    return (Note("memory", f"{text}, in addition to the memory budget. A file saved with -v7.3 is streamed."),)


def _from_array(request: Request, file: MatlabFile, name: str, dtype: np.dtype) -> Cube:
    shape, size = file.arrays[name], file.flattening and file.flattening[:2]
    axes = [axis for axis in (2, 0, 1) if shape[:axis] + shape[axis + 1 :] == size][:1]
    axes = axes or [axis for axis in (2, 0, 1) if shape[axis] in file.wavelength_vectors] or [2, 0, 1]
    band, notes = (axes[0], ()) if len(axes) == 1 else guess_band_axis(request, shape, axes)
    rows, cols = (axis for axis in range(3) if axis != band)
    chunks = file.entries[name].chunks
    block = (chunks[rows], chunks[cols]) if chunks else _whole_columns(shape[rows])
    source = ArraySource(file.reader(name), shape, (rows, cols, band), dtype)
    return _cube(request, Grid(shape[rows], shape[cols]), shape[band], dtype, block, source, notes)


def _from_matrix(request: Request, file: MatlabFile, name: str, dtype: np.dtype) -> Cube:
    shape, order = file.arrays[name], file.flattening
    pixels = order.height * order.width if order else max(shape)
    if pixels not in shape:
        raise InputError(
            f"{file.name}: states an image of {pixels:,} pixels, and '{name}' is {shape[0]} × {shape[1]}. Correct the "
            "size, or choose another array with --variable."
        )
    is_unknown = order is None and math.isqrt(pixels) ** 2 != pixels
    basis = "" if order else " The file gives no nRow and nCol, so that shape is a guess."
    order = order or (Flattening(pixels, 1) if is_unknown else Flattening(math.isqrt(pixels), math.isqrt(pixels)))
    direction = "column by column" if order.by_column else "row by row"
    text = f"{file.name}: '{name}' is read as {order.height} × {order.width} pixels, listed {direction}.{basis}"
    axis, block = int(shape[1] == pixels), _whole_columns(order.height) if order.by_column else (1, order.width)
    if is_unknown:
        order, block = order._replace(by_column=False), (1, 1)
    source, notes = FlatSource(file.reader(name), axis, order), (Note("grid", text, warning=is_unknown),)
    return _cube(request, Grid(order.height, order.width), shape[1 - axis], dtype, block, source, notes)


def _cube(
    request: Request,
    grid: Grid,
    bands: int,
    dtype: np.dtype,
    block: tuple[int, int],
    source: PixelSource,
    notes: tuple[Note, ...],
) -> Cube:
    return Cube(request.name, "MATLAB", (request.path,), grid, bands, dtype, block, source, notes=notes)
