"""Opens the file given to `--noise`: a raster on the cube's grid, a table like the cube's, or a list by band."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from unmix.errors import InputError
from unmix.readers.cubes.aligned import corner_in
from unmix.readers.cubes.cube import Cube, Window
from unmix.readers.cubes.noise_list import read_noise_list
from unmix.readers.cubes.opening import read_cube
from unmix.readers.cubes.request import Request
from unmix.readers.libraries.library import folded
from unmix.readers.tables.grid_of_cells import is_table
from unmix.readers.text.pairing import pair_in_turn

_SAME_WAVELENGTH = 2e-3  # relative


@dataclass(frozen=True, eq=False)
class NoiseImage:
    image: Cube
    corner: tuple[int, int]  # the image's row and column at the cube's corner
    bands: np.ndarray  # the image's band for each of the cube's

    def read(self, window: Window) -> np.ndarray:
        """Return the stored values, on the image's own bands."""
        row, col = self.corner
        return self.image.source.read(window._replace(row=window.row + row, col=window.col + col))


def open_noise(path: str, cube: Cube) -> NoiseImage | np.ndarray:
    """Return each pixel's noise, or one value for each of the cube's bands."""
    request = Request(path, Path(path), library_bands=cube.band_count)
    if is_table(path):
        if cube.sample_names is None or (image := _table_like(request, cube)) is None:
            return read_noise_list(path, cube.band_count, cube.wavelength_nm)
    else:
        from unmix.readers.cubes.formats import emit

        image = emit.read_uncertainty(request, cube) if emit.recognises(request) else read_cube(request)
    if (corner := corner_in(path, image.grid, cube.grid)) is None:
        raise InputError(
            f"{path}: is not on the cube's grid, or does not cover it. Noise is not resampled, because averaging "
            "changes it. Give the noise of this very scene."
        )
    return NoiseImage(image, corner, _bands_for(image, cube))


def _table_like(request: Request, cube: Cube) -> Cube | None:
    """Return a table that has a row of noise for each of the cube's spectra, or None if the file is not one."""
    from unmix.readers.cubes.formats import spectra_table

    with suppress(InputError):
        table = spectra_table.read(request)
        if table.grid.height != cube.grid.height or table.grid.height == 1:
            return None
        rows = pair_in_turn(cube.sample_names or (), table.sample_names or (), folded)
        if (rows < 0).all():
            return table
        values = np.where(rows[:, None, None] < 0, np.nan, table.source.read(table.grid.window)[rows])
        return replace(table, source=spectra_table.SpectraSource(values))
    return None


def _bands_for(image: Cube, cube: Cube) -> np.ndarray:
    if image.band_count == 1:
        return np.zeros(cube.band_count, dtype=int)
    if image.wavelength_nm is not None and cube.wavelength_nm is not None:
        own, wanted = image.wavelength_nm, cube.wavelength_nm
        if len(own) == len(wanted) and np.allclose(own, wanted, rtol=_SAME_WAVELENGTH):
            return np.arange(len(own))
        nearest = np.abs(own - wanted[:, None]).argmin(axis=1)
        if np.allclose(own[nearest], wanted, rtol=_SAME_WAVELENGTH):
            return nearest
        raise InputError(f"{image.name}: its wavelengths are not the cube's. Give the noise of this very scene.")
    if image.band_count != cube.band_count:
        raise InputError(
            f"{image.name}: has {image.band_count} bands and the cube {cube.band_count}. Give the noise of each band."
        )
    return np.arange(cube.band_count)
