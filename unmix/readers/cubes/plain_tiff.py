"""Reads a GeoTIFF whose pixels lie in the file as they do in memory, several times faster than GDAL does."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unmix.errors import InputError
from unmix.readers.cubes.cube import Window
from unmix.readers.text.encodings import first_bytes, reading

_NATIVE_ORDER = b"II" if sys.byteorder == "little" else b"MM"


@dataclass(frozen=True)
class PlainTiffSource:
    path: Path
    start: int  # the position of the first value
    width: int
    bands: int
    dtype: np.dtype

    def read(self, window: Window) -> np.ndarray:
        image = np.empty((window.height, window.width, self.bands), dtype=self.dtype)
        runs = image.view(np.uint8).reshape(1 if window.width == self.width else window.height, -1)
        with reading(self.path), self.path.open("rb") as file:
            for row, run in enumerate(runs, start=window.row):
                file.seek(self.start + (row * self.width + window.col) * self.bands * self.dtype.itemsize)
                if file.readinto(run.data) < len(run):
                    raise InputError(f"{self.path}: is truncated. Copy the file again.")
        return image


def plain_tiff_source(path: Path, dataset: Any) -> PlainTiffSource | None:
    """Return the source of an uncompressed, pixel-interleaved GeoTIFF, if its strips are all there and in order."""
    (strip_rows, strip_cols), dtype = dataset.block_shapes[0], np.dtype(dataset.dtypes[0])
    is_converted = dataset.tags(ns="IMAGE_STRUCTURE").keys() - {"INTERLEAVE"} or dataset.tags(1, "IMAGE_STRUCTURE")
    if is_converted or strip_cols != dataset.width or not first_bytes(path).startswith(_NATIVE_ORDER):
        return None

    def stated(item: str, strip: int) -> int:
        return int(dataset.get_tag_item(f"BLOCK_{item}_0_{strip}", "TIFF", bidx=1) or 0)

    start, row_bytes = stated("OFFSET", 0), dataset.width * dataset.count * dtype.itemsize
    if start + dataset.height * row_bytes > path.stat().st_size:
        return None
    for strip, top in enumerate(range(0, dataset.height, strip_rows)):
        rows = min(strip_rows, dataset.height - top)
        if stated("OFFSET", strip) != start + top * row_bytes or stated("SIZE", strip) < rows * row_bytes:
            return None
    return PlainTiffSource(path, start, dataset.width, dataset.count, dtype)
