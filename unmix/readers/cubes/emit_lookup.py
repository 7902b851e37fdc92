"""Presents an EMIT swath on the map grid of its geometric lookup table."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine

from unmix.readers.cubes.cube import Grid, Window
from unmix.readers.hdf5 import Hdf5Source, checked_shape, open_hdf5, text_of

FILL = -9999.0


@dataclass(frozen=True)
class LookupSource:
    swath: Hdf5Source
    shape: tuple[int, int, int]

    def read(self, window: Window) -> np.ndarray:
        with open_hdf5(self.swath.path) as file:
            rows, cols = (file[f"location/glt_{axis}"][window.slices].astype(np.int64) - 1 for axis in "yx")
        covered = (rows >= 0) & (cols >= 0) & (rows < self.shape[0]) & (cols < self.shape[1])
        image = np.full((window.height, window.width, self.shape[2]), FILL, dtype=np.float32)
        if covered.any():
            rows, cols = rows[covered], cols[covered]
            part = Window(rows.min(), cols.min(), np.ptp(rows) + 1, np.ptp(cols) + 1)
            image[covered] = self.swath.read(part)[rows - part.row, cols - part.col]
        return image


def mapped_variable(name: str, path: Path, file: Any, variable: str) -> tuple[Hdf5Source | LookupSource, Grid]:
    """Return a variable's source and grid: on the map if the file has a lookup table, or else as the swath."""
    shape, swath = checked_shape(name, file[variable]), Hdf5Source(path.absolute(), variable)
    if "location/glt_x" not in file or "geotransform" not in file.attrs:
        return swath, Grid(*shape[:2])
    height, width = file["location/glt_x"].shape
    transform = Affine.from_gdal(*np.ravel(file.attrs["geotransform"]).tolist())
    return LookupSource(swath, shape), Grid(height, width, transform, text_of(file.attrs["spatial_ref"]))
