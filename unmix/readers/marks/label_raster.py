"""Reads a one-band raster whose whole numbers mark classes. Zero and nodata mark nothing."""

import itertools
import math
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
from unmix.readers.cubes.aligned_files import RasterFile, in_memory, open_raster_file, raster_files
from unmix.readers.cubes.cube import Grid, Window
from unmix.readers.cubes.geolocation import Geolocation
from unmix.readers.cubes.request import Request
from unmix.readers.gdal import grid_of
from unmix.readers.libraries.library_file import LibraryFile
from unmix.readers.marks.marks import Mark, MarkedPlaces
from unmix.readers.marks.placement import columns_and_rows, transformed
from unmix.readers.matlab import MatlabFile
from unmix.readers.signatures import is_matlab

_WINDOW_SIDE = 1024
_MOST_CLASSES = 255
_MOST_MATLAB_CLASSES = 40
_MOST_PIXELS = 400  # that are read for one class
_MOST_PIXELS_SEARCHED = 16_000_000  # of a raster on another grid, for labels that resampling loses
_BACKGROUNDS = (255, 65535)  # the usual values for "unlabelled", which files often do not declare
_ENOUGH_PIXELS = 3
_SPECTRA_PER_CLASS = 15
_NAME_USAGE = "2"  # GDAL's code for the column of an attribute table that names each class


def recognises(file: LibraryFile) -> bool:
    """Return whether a MATLAB file or a raster holds labels."""
    if is_matlab(file.head):
        return _matlab_labels(file) is not None
    header = file.envi_header
    with suppress(InputError), open_raster_file(Request(file.source, file.path)).opened() as dataset:
        # A spectral library whose header does not say so is also one band, but it has wavelengths.
        return bool(dataset.count == 1 and not (header and "wavelength" in header.fields))
    return False


def read(file: LibraryFile, class_column: str | None) -> MarkedPlaces:
    if is_matlab(file.head) and (labels := _matlab_labels(file)) is not None:
        locator = _LabelLocator(in_memory(file.source, labels[..., None], Grid(*labels.shape)), {})
        return MarkedPlaces(file.source, (file.path,), "label", locator)
    raster = open_raster_file(Request(file.source, file.path))
    locator = _LabelLocator(raster, _class_names(raster, class_column))
    return MarkedPlaces(file.source, raster_files(file.source) or (Path(file.source),), "label", locator)


def _matlab_labels(file: LibraryFile) -> np.ndarray | None:
    """Return a MATLAB file's only array if it is an image of a few small whole numbers, which no library is."""
    matlab = MatlabFile(file.source, file.path)
    if [len(shape) for shape in matlab.arrays.values()] != [2]:
        return None
    values = matlab.values(*matlab.arrays)
    distinct = np.unique(values)
    are_few = len(distinct) <= min(_MOST_MATLAB_CLASSES, *values.shape)
    return values.astype(np.uint8) if are_few and np.isin(distinct, range(256)).all() else None


@dataclass(frozen=True, eq=False)
class _LabelLocator:
    file: RasterFile
    names: dict[int, str]

    def locate(self, grid: Grid, geolocation: Geolocation | None = None) -> tuple[list[Mark], list[Note]]:
        raster = align(self.file, grid, Resampling.nearest)
        places, notes = self._places(raster), list(raster.notes)
        with self.file.opened() as dataset:
            own, nodata = grid_of(dataset), dataset.nodata
        is_other_grid = raster.corner is None or own.window != grid.window
        if is_other_grid and grid.transform and own.transform and own.height * own.width <= _MOST_PIXELS_SEARCHED:
            places = self._places_from_own_grid(own, grid) | places
        if len(places) > 1 and (background := max(places)) in _BACKGROUNDS and background not in self.names:
            del places[background]
            notes.append(Note("places", f"{self.file.name}: {background} is taken to mark nothing, as zero does."))
        if not any(map(len, places.values())):
            raise InputError(
                f"{self.file.name}: marks no pixel of the cube. Give each class a number above zero where it is pure."
            )
        if nodata and not math.isnan(nodata):
            notes.append(Note("places", f"{self.file.name}: zero marks nothing, though its nodata is {nodata:g}."))
        marks = [
            Mark(
                f"label {label}",
                self.names.get(label, f"class {label}"),
                pixels[:, 0],
                pixels[:, 1],
                _SPECTRA_PER_CLASS,
            )
            for label, pixels in sorted(places.items())
        ]
        return marks, notes

    def _places(self, raster: AlignedRaster) -> dict[int, np.ndarray]:
        """Return the row and column of some pixels of each label, away from its edges where there are enough."""
        grid = raster.grid
        places: dict[tuple[int, bool], np.ndarray] = {}
        for window in grid.window.split(_WINDOW_SIDE, _WINDOW_SIDE):
            labels, is_inner = self._read(raster, window)
            present = np.unique(labels[labels != 0]).tolist()
            if len({*present, *(label for label, _ in places)}) > _MOST_CLASSES:
                raise self._not_labels(f"over {_MOST_CLASSES} different values")
            for label, inner in itertools.product(present, (True, False)):
                rows, cols = np.nonzero((labels == label) & (is_inner == inner))
                found = (rows + window.row) * grid.width + cols + window.col
                places[label, inner] = _spread(np.append(places.get((label, inner), found[:0]), found))
        chosen = {
            label: found if len(found) >= _ENOUGH_PIXELS else np.append(found, places[label, False])
            for (label, inner), found in places.items()
            if inner
        }
        return {label: np.transpose(np.divmod(found, grid.width)) for label, found in chosen.items()}

    def _places_from_own_grid(self, own: Grid, grid: Grid) -> dict[int, np.ndarray]:
        """Return the cube's pixels under each label. Resampling loses those finer than a pixel, or off the scene."""
        assert own.transform is not None, "the caller has checked"
        places = {}
        for label, pixels in self._places(align(self.file, own, Resampling.nearest)).items():
            xy = transformed(pixels[:, ::-1] + 0.5, own.transform)
            moved = columns_and_rows(self.file.name, xy, own.crs_wkt, grid)[0][:, ::-1]
            is_on_grid = ((moved >= 0) & (moved < (grid.height, grid.width))).all(axis=1)
            places[label] = np.unique(moved[is_on_grid].astype(int), axis=0)
        return places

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
