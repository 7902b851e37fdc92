"""Cuts a cube down to `--bounds`."""

import math
from dataclasses import dataclass, replace

import numpy as np
from affine import Affine

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.cubes.cube import Cube, Grid, PixelSource, Window
from unmix.readers.cubes.quality import FlagSource
from unmix.readers.cubes.transforms import compose, transform_point

_SLACK = 1e-6  # of a pixel, so that bounds on a pixel's edge do not take in its neighbour


@dataclass(frozen=True)
class _CroppedSource:
    whole: PixelSource | FlagSource
    part: Window

    def read(self, window: Window) -> np.ndarray:
        return self.whole.read(window._replace(row=window.row + self.part.row, col=window.col + self.part.col))


def crop_cube(cube: Cube, bounds: tuple[float, float, float, float]) -> Cube:
    """Return the smallest rectangle of pixels that covers the bounds. Without georeferencing they count pixels."""
    grid, transform = cube.grid, cube.grid.transform or Affine.identity()
    left, top, right, bottom = _envelope(~transform, bounds)
    row, col = math.floor(top + _SLACK), math.floor(left + _SLACK)
    part = Window(row, col, math.ceil(bottom - _SLACK) - row, math.ceil(right - _SLACK) - col).clipped(grid.window)
    if not (part.height and part.width):
        extent = ",".join(f"{edge:.10g}" for edge in _envelope(transform, (0, 0, grid.width, grid.height)))
        raise InputError(f"{cube.name}: --bounds lie outside the cube, which spans {extent}. Use its coordinates.")

    moved = None if grid.transform is None else compose(transform, Affine.translation(part.col, part.row))
    units = "" if grid.transform else " (counted in pixels, as the cube is on no map grid)"
    text = f"--bounds{units} cover {part.height} × {part.width} pixels from row {part.row}, column {part.col}."
    return replace(
        cube,
        grid=Grid(part.height, part.width, moved, grid.crs_wkt, ((grid.height, grid.width), (part.row, part.col))),
        source=_CroppedSource(cube.source, part),
        quality=cube.quality and replace(cube.quality, source=_CroppedSource(cube.quality.source, part)),
        notes=(*cube.notes, Note("bounds", text)),
    )


def _envelope(transform: Affine, box: tuple[float, float, float, float]) -> tuple[float, float, float, float]:
    xs, ys = zip(*(transform_point(transform, x, y) for x in box[::2] for y in box[1::2]), strict=True)
    return min(xs), min(ys), max(xs), max(ys)
