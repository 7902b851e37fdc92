"""Adapts the plan to a table of spectra, which is a cube one pixel wide whose rows are not neighbours."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from unmix.errors import InputError
from unmix.options import Options, flag
from unmix.plan.sampling.patches import SIDE
from unmix.plan.sampling.scene_pixels import ScenePixels
from unmix.readers.cubes.cube import Cube, Grid, PixelSource, Window
from unmix.readers.marks.marks import MarkedPlaces
from unmix.readers.marks.opening import EndmemberSource
from unmix.readers.signatures import ORDER, TABLE_SUFFIXES

_FOR_IMAGES = {"mask": "and remove the unwanted spectra from the table", "cog": "since the results are tables"}


def wrong_order(table: Cube) -> InputError:
    """Return the error for spectra that were given first, and followed by an image or by places on one."""
    path = Path(table.name)
    is_table = path.suffix.lower() in TABLE_SUFFIXES
    kind = "a folder" if path.is_dir() else "a table or text file" if is_table else "a spectral library"
    return InputError(f"{table.name}: is {kind}, not a cube. {ORDER}")


def refuse_what_needs_an_image(cube: Cube, source: EndmemberSource, options: Options) -> None:
    if isinstance(source, MarkedPlaces):
        raise wrong_order(cube)
    for name, remedy in _FOR_IMAGES.items():
        if getattr(options, name):
            raise InputError(f"{cube.name}: holds spectra, and {flag(name)} is for images. Leave it out, {remedy}.")


def spaced_apart(scene: ScenePixels) -> ScenePixels:
    """Return the spectra with nodata between them, so that each has a cell to itself and no mean blends two."""
    cube = scene.cube
    grid = Grid(cube.grid.height * SIDE, 1)
    dtype = np.result_type(cube.dtype, np.float32)
    return replace(scene, cube=replace(cube, grid=grid, dtype=dtype, source=_SpacedSource(cube.source, dtype)))


@dataclass(frozen=True)
class _SpacedSource:
    spectra: PixelSource
    dtype: np.dtype

    def read(self, window: Window) -> np.ndarray:
        first, last = window.row // SIDE, (window.row + window.height - 1) // SIDE
        spectra = self.spectra.read(Window(first, 0, last - first + 1, 1))
        spaced = np.full((len(spectra) * SIDE, *spectra.shape[1:]), np.nan, self.dtype)
        spaced[::SIDE] = spectra
        return spaced[window.row % SIDE :][: window.height]
