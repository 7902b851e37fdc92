"""Reads one band of a product's file on the cube's grid, which may be coarser or finer than the file's own."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from rasterio.windows import Window as RasterWindow

from unmix.errors import InputError
from unmix.readers.cubes.cube import Window
from unmix.readers.cubes.products.decoded_tiles import decoded_tile
from unmix.readers.cubes.products.parts import Part
from unmix.readers.gdal import gdal_errors, open_dataset
from unmix.readers.text.encodings import reading

DAMAGED = "The file is damaged or incomplete: download it again."
# Workers already share the cores. The pixels need neither the file's georeferencing nor a listing of its folder.
_FOR_PIXELS = {"GDAL_NUM_THREADS": "1", "GDAL_GEOREF_SOURCES": "NONE", "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE"}


@contextmanager
def opened_part(part: Part, **settings: Any) -> Iterator[Any]:
    name = part.gdal_name()
    try:
        with gdal_errors(part, "cannot be read", DAMAGED, **settings), open_dataset(name) as dataset:
            yield dataset
    except InputError as error:
        raise InputError(str(error).replace(name, str(part))) from None


@dataclass(frozen=True)
class BandFile:
    part: Part
    shape: tuple[int, int]  # the file's own
    band: int = 1
    finer: int = 1  # this many of its pixels across are averaged into one of the cube's
    coarser: int = 1  # each of its pixels is repeated over this many of the cube's
    nodata: float | None = None
    tile_shape: tuple[int, int] | None = None  # set where tiles are slow to decode

    def read(self, window: Window) -> np.ndarray:
        """Return (rows, cols). An average over a pixel that is nodata is nodata."""
        fine = self.read_unaveraged(window)
        if self.finer == 1:
            return fine[:, 0, :, 0]
        mean = fine.mean(axis=(1, 3), dtype=np.float64)
        if self.nodata is not None:
            mean[(fine == self.nodata).any(axis=(1, 3))] = self.nodata
        with np.errstate(over="ignore"):
            return (mean if fine.dtype.kind == "f" else np.rint(mean)).astype(fine.dtype)

    def read_unaveraged(self, window: Window) -> np.ndarray:
        """Return (rows, finer, cols, finer): the file's values within each of the cube's pixels."""
        if self.coarser > 1:
            rows, cols = (np.arange(span.start, span.stop) // self.coarser for span in window.slices)
            own = Window(int(rows[0]), int(cols[0]), int(np.ptp(rows)) + 1, int(np.ptp(cols)) + 1)
            values = self._read_own(own)[np.ix_(rows - own.row, cols - own.col)]
        else:
            values = self._read_own(Window(*(self.finer * int(side) for side in window)))
        return values.reshape(window.height, self.finer, window.width, self.finer)

    def _read_own(self, window: Window) -> np.ndarray:
        if self.tile_shape is None:
            return self._decode(window)
        with reading(self.part):
            status = self.part.file.stat()
        (height, width), image = self.tile_shape, None
        above, left = window.row % height, window.col % width
        for corner in Window(window.row - above, window.col - left, window.height + above, window.width + left).split(
            height, width
        ):
            tile = corner._replace(height=height, width=width).clipped(Window(0, 0, *self.shape))
            key = str(self.part), status.st_size, status.st_mtime_ns, self.band, tile
            values, shared = decoded_tile(key, partial(self._decode, tile)), tile.clipped(window)
            image = np.empty(window[2:], values.dtype) if image is None else image
            image[shared.inside(window).slices] = values[shared.inside(tile).slices]
        assert image is not None
        return image

    def _decode(self, window: Window) -> np.ndarray:
        with opened_part(self.part, **_FOR_PIXELS) as dataset:
            if dataset.shape != self.shape or dataset.count < self.band:
                raise InputError(
                    f"{self.part}: has {dataset.height} × {dataset.width} pixels in {dataset.count} bands, and band "
                    f"{self.band} of {self.shape[0]} × {self.shape[1]} pixels is needed. Use the product's own file."
                )
            return dataset.read(self.band, window=RasterWindow.from_slices(*window.slices))
