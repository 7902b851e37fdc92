"""Makes dominant.tif, the number of each pixel's largest abundance band, with its colours and category names."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from unmix.readers.cubes.cube import Window
from unmix.writers.geotiff.parts import Place
from unmix.writers.gis.styles import write_xml
from unmix.writers.rasters import Raster

_LAYER = "dominant"
DOMINANT = f"{_LAYER}.tif"
_MOST_TAGS = 1000  # the time that GDAL takes to open a file grows with the square of a band's tags
# The name, type and usage of each column of the attribute table, in GDAL's codes.
_COLUMNS = (("Value", 0, 5), ("Count", 1, 1), ("Class", 2, 2), ("Red", 0, 6), ("Green", 0, 7), ("Blue", 0, 8))


class DominantMap:
    """Derives the raster from the parts of the abundances, and counts the pixels that each band dominates."""

    layer = "abundances"

    def __init__(self, cover: Sequence[dict[str, Any]]) -> None:
        self._cover, self._dtype = cover, np.min_scalar_type(len(cover))
        self._colours = {number: tuple(bytes.fromhex(band["colour"][1:])) for number, band in enumerate(cover, start=1)}
        self._so_far: _LargestBand | None = None
        self.counts = np.zeros(len(cover), dtype=np.int64)

    def raster(self, abundances: Raster) -> Raster:
        # A GeoTIFF has no place for category names, so tags keep them should the side file be lost.
        tags = {f"CLASS_{number}": band["name"] for number, band in enumerate(self._cover, start=1)}
        return replace(
            abundances,
            layer=_LAYER,
            descriptions=("dominant",),
            band_tags=[tags if len(tags) <= _MOST_TAGS else {}],
            dtype=self._dtype.name,
            nodata=0,
            holds_codes=True,
            colour_table={0: (0, 0, 0, 0)} | self._colours if self._dtype.itemsize <= 2 else None,
            derived_from=self.layer,
        )

    def observer(self, place: Place) -> "_LargestBand":
        present = {band for band in place.bands if self._cover[band]["mean"]}
        return _LargestBand(present, len(self._cover), self._dtype)

    def collect(self, place: Place, observer: "_LargestBand") -> "_LargestBand | None":
        if self._so_far:
            observer.add_earlier(self._so_far)
        if place.bands.stop < len(self._cover):
            self._so_far = observer
            return None
        self._so_far = None
        self.counts += observer.counts(place)
        return observer

    def write_side_file(self, folder: Path) -> None:
        names = [band["name"] for band in self._cover]
        rows = [(number, self.counts[number - 1], names[number - 1], *rgb) for number, rgb in self._colours.items()]
        write_xml(folder / f"{DOMINANT}.aux.xml", _side_file(names, rows))


class _LargestBand:
    """Finds the number of each pixel's largest band among those of a part. Of equal abundances, the first wins."""

    def __init__(self, present: set[int], band_count: int, dtype: np.dtype) -> None:
        self._present, self._band_count = present, band_count
        self.numbers: np.ndarray = np.empty(0, dtype)
        self._largest: np.ndarray = np.empty(0, np.float32)
        self._counts: np.ndarray | None = None

    def see(self, place: Place, bands: range, image: np.ndarray) -> None:
        if bands.start == place.bands.start:
            self.numbers = np.zeros(image.shape[1:], self.numbers.dtype)
            self._largest = np.full(image.shape[1:], -1, np.float32)
        for band, values in zip(bands, image, strict=True):
            if band in self._present:
                # Numbers only rise, so a maximum does what a slower masked assignment would.
                np.maximum(self.numbers, (values > self._largest) * self.numbers.dtype.type(band + 1), out=self.numbers)
                np.fmax(self._largest, values, out=self._largest)
        if bands.stop == len(place.bands) == self._band_count:
            self._largest = np.empty(0, np.float32)  # no other part has these pixels, so it need not travel back
            self.counts(place)  # now, so that a worker counts them and the command need not

    def counts(self, place: Place) -> np.ndarray:
        """Return how many of the window's pixels each band dominates, once all bands are taken in."""
        if self._counts is None:
            numbers = self.numbers[place.window.inside(place.held).slices]
            self._counts = np.bincount(numbers.ravel(), minlength=self._band_count + 1)[1:]
        return self._counts

    def add_earlier(self, earlier: "_LargestBand") -> None:
        """Take in what was found among the lower bands of the same pixels."""
        np.maximum(earlier.numbers, (self._largest > earlier._largest) * self.numbers, out=self.numbers)
        np.fmax(self._largest, earlier._largest, out=self._largest)

    def read(self, layer: str, bands: range, window: Window) -> np.ndarray:
        return self.numbers[None]


def _side_file(names: list[str], rows: Sequence[tuple[object, ...]]) -> Element:
    """Return GDAL's description of the classes: category names, and an attribute table for programs that want one."""
    root = Element("PAMDataset")
    band = SubElement(root, "PAMRasterBand", band="1")
    categories = SubElement(band, "CategoryNames")
    for name in ("", *names):
        SubElement(categories, "Category").text = name
    table = SubElement(band, "GDALRasterAttributeTable", tableType="thematic")
    for index, column in enumerate(_COLUMNS):
        definition = SubElement(table, "FieldDefn", index=str(index))
        for tag, value in zip(("Name", "Type", "Usage"), column, strict=True):
            SubElement(definition, tag).text = str(value)
    for index, cells in enumerate(rows):
        row = SubElement(table, "Row", index=str(index))
        for cell in cells:
            SubElement(row, "F").text = str(cell)
    return root
