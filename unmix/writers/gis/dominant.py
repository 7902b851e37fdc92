"""Writes dominant.tif, the number of each pixel's largest abundance band, with its colours and category names."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from unmix.readers.cubes.cube import Window
from unmix.writers.gis.styles import write_xml
from unmix.writers.rasters import Raster, write_raster
from unmix.writers.store import BlockStore, band_groups

DOMINANT = "dominant.tif"
_MOST_TAGS = 1000  # the time that GDAL takes to open a file grows with the square of a band's tags
# The name, type and usage of each column of the attribute table, in GDAL's codes.
_COLUMNS = (("Value", 0, 5), ("Count", 1, 1), ("Class", 2, 2), ("Red", 0, 6), ("Green", 0, 7), ("Blue", 0, 8))


def write_dominant(
    folder: Path, abundances: Raster, cover: Sequence[dict[str, Any]], store: BlockStore, threads: int, cog: bool
) -> np.ndarray:
    """Write the raster and its side file, and return the number of pixels that each band dominates."""
    colours = {number: tuple(bytes.fromhex(band["colour"][1:])) for number, band in enumerate(cover, start=1)}
    # A GeoTIFF has no place for category names, so tags keep them should the side file be lost.
    tags = {f"CLASS_{number}": band["name"] for number, band in enumerate(cover, start=1)}
    tags = tags if len(tags) <= _MOST_TAGS else {}
    reader = _LargestBand(store, [bool(band["mean"]) for band in cover])
    raster = replace(
        abundances,
        layer="dominant",
        descriptions=("dominant",),
        band_tags=[tags],
        dtype=reader.dtype.name,
        nodata=0,
        holds_codes=True,
        colour_table={0: (0, 0, 0, 0)} | colours if reader.dtype.itemsize <= 2 else None,
    )
    write_raster(folder / DOMINANT, raster, reader, threads, cog)
    rows = [(number, reader.counts[number], cover[number - 1]["name"], *rgb) for number, rgb in colours.items()]
    write_xml(folder / f"{DOMINANT}.aux.xml", _side_file([band["name"] for band in cover], rows))
    return reader.counts[1:]


class _LargestBand:
    """Reads the stored abundances as one band of numbers. Of equal abundances, the first wins."""

    def __init__(self, store: BlockStore, is_present: list[bool]) -> None:
        self._store, self._is_present = store, is_present
        self.dtype = np.min_scalar_type(len(is_present))
        self.counts = np.zeros(len(is_present) + 1, dtype=np.int64)

    def read(self, layer: str, bands: range, window: Window) -> np.ndarray:
        largest = np.full((window.height, window.width), -1, dtype=np.float32)
        numbers = np.zeros(largest.shape, dtype=self.dtype)
        for group in band_groups(len(self._is_present)):
            if present := [band for band in group if self._is_present[band]]:
                image = self._store.read("abundances", group, window)
                for band in present:
                    values = image[band - group.start]
                    # Numbers only rise, so a maximum does what a slower masked assignment would.
                    np.maximum(numbers, (values > largest) * self.dtype.type(band + 1), out=numbers)
                    np.fmax(largest, values, out=largest)
        self.counts += np.bincount(numbers.ravel(), minlength=len(self.counts))
        return numbers[None]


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
