"""Reads a one-band raster whose whole numbers mark classes. Zero and nodata mark nothing."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import rasterio.shutil
from rasterio.enums import Resampling
from rasterio.io import MemoryFile

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.cubes.aligned import AlignedRaster, align
from unmix.readers.cubes.aligned_files import RasterFile, open_raster_file, raster_files
from unmix.readers.cubes.cube import Grid, Window
from unmix.readers.cubes.request import Request
from unmix.readers.libraries.library_file import LibraryFile
from unmix.readers.marks.marks import Mark, MarkedPlaces
from unmix.readers.signatures import is_self_describing

_WINDOW_SIDE = 1024
_MOST_CLASSES = 255
_MOST_PIXELS = 400  # that are read for one class
_ENOUGH_PIXELS = 3
_SPECTRA_PER_CLASS = 15
_NAME_USAGE = "2"  # GDAL's code for the column of an attribute table that names each class


def recognises(file: LibraryFile) -> bool:
    header = file.envi_header
    if not (is_self_describing(file.head) or file.head.startswith(b"\x89PNG") or (header and not header.is_library)):
        return False
    with suppress(InputError), open_raster_file(Request(file.source, file.path)).opened() as dataset:
        # A spectral library whose header does not say so is also one band, but it has wavelengths.
        return bool(dataset.count == 1 and not (header and "wavelength" in header.fields))
    return False


def read(file: LibraryFile, class_column: str | None) -> MarkedPlaces:
    raster = open_raster_file(Request(file.source, file.path))
    locator = _LabelLocator(raster, _class_names(raster, class_column))
    return MarkedPlaces(file.source, raster_files(file.source) or (Path(file.source),), "classes", locator)


@dataclass(frozen=True, eq=False)
class _LabelLocator:
    file: RasterFile
    names: dict[int, str]

    def locate(self, grid: Grid) -> tuple[list[Mark], list[Note]]:
        raster = align(self.file, grid, Resampling.nearest)
        places: dict[tuple[int, bool], np.ndarray] = {}
        for window in grid.window.split(_WINDOW_SIDE, _WINDOW_SIDE):
            labels, is_inner = self._read(raster, window)
            for label in np.unique(labels[labels != 0]).tolist():
                for inner in (True, False):
                    rows, cols = np.nonzero((labels == label) & (is_inner == inner))
                    found = (rows + window.row) * grid.width + cols + window.col
                    places[label, inner] = _spread(np.append(places.get((label, inner), found[:0]), found))
            if len(places) > 2 * _MOST_CLASSES:
                raise self._not_labels(f"over {_MOST_CLASSES} different values")
        if not places:
            raise InputError(
                f"{self.file.name}: marks no pixel of the cube. Give each class a number above zero where it is pure."
            )
        marks = []
        for label in sorted({label for label, _ in places}):
            chosen = places[label, True]
            if len(chosen) < _ENOUGH_PIXELS:
                chosen = np.append(chosen, places[label, False])
            name = self.names.get(label, f"class {label}")
            marks.append(Mark(f"label {label}", name, *np.divmod(chosen, grid.width), _SPECTRA_PER_CLASS))
        return marks, list(raster.notes)

    def _read(self, raster: AlignedRaster, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Return the window's labels, and which pixels have the same label as all their neighbours."""
        outer = window.grown(1).clipped(raster.grid.window)
        values = np.nan_to_num(raster.read(outer)[..., 0], posinf=0, neginf=0)
        if (values != np.round(values)).any():
            raise self._not_labels("values that are not whole numbers")
        labels, around = np.maximum(values, 0).astype(np.int64), np.pad(values, 1, mode="edge")
        is_inner = np.ones(values.shape, dtype=bool)
        for row, col in np.ndindex(3, 3):
            is_inner &= around[row : row + outer.height, col : col + outer.width] == values
        return labels[window.inside(outer).slices], is_inner[window.inside(outer).slices]

    def _not_labels(self, cause: str) -> InputError:
        return InputError(
            f"{self.file.name}: is a one-band image with {cause}, so neither class labels nor a spectral library. "
            "Give the cube first, and last a library or a raster with a whole number for each class."
        )


def _spread(places: np.ndarray) -> np.ndarray:
    """Keep the places that come first in a fixed random order, which spreads them over the whole class."""
    rank = places.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return np.sort(places[np.argpartition(rank, _MOST_PIXELS)[:_MOST_PIXELS]]) if len(places) > _MOST_PIXELS else places


def _class_names(raster: RasterFile, column: str | None) -> dict[int, str]:
    """Return the category names, or a column of the attribute table. rasterio shows these only in a VRT's text."""
    with raster.opened() as dataset, MemoryFile(ext=".vrt") as copy:
        rasterio.shutil.copy(dataset, copy.name, driver="VRT")
        band = ElementTree.fromstring(copy.read())
    names = dict(enumerate(category.text for category in band.iter("Category")))
    fields = [(field.findtext("Name", "").casefold(), field) for field in band.iter("FieldDefn")]
    texts = [at for at, (_, field) in enumerate(fields) if field.findtext("Type") == "2"]
    asked = [at for at in texts if fields[at][0] == (column or "class").casefold()]
    if chosen := asked or (
        [] if names else sorted(texts, key=lambda at: fields[at][1].findtext("Usage") != _NAME_USAGE)
    ):
        value = next((at for at, (name, _) in enumerate(fields) if name == "value"), None)
        rows = [[cell.text for cell in row] for row in band.iter("Row")]
        names = {at if value is None else int(float(row[value] or 0)): row[chosen[0]] for at, row in enumerate(rows)}
    return {label: name.strip() for label, name in names.items() if name and name.strip()}
