"""Holds the formats that keep each band in a file of its own."""

from typing import Any

from unmix.readers.cubes.formats.multispectral import band_folder, landsat, sentinel2

FORMATS: tuple[Any, ...] = (landsat, sentinel2, band_folder)
