"""Wyvern's Dragonette GeoTIFFs, named by their image or their folder. They do not declare their scale."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.formats import gdal_raster
from unmix.readers.cubes.layers import FlagRule, RasterBands, RuleFlags
from unmix.readers.cubes.product_notes import RADIANCE, TOP_OF_ATMOSPHERE, not_surface_reflectance, with_missing_part
from unmix.readers.cubes.quality import Flag, QualityLayer
from unmix.readers.cubes.request import Request
from unmix.readers.text.encodings import reading

_PART = re.compile(r"wyvern_.*\.tiff?", re.IGNORECASE)
_MASK_ENDINGS = ("_data_mask", "_pixel_quality_mask")
_L2A_GAIN = 1e-4
# The data mask's bands are clear, cloud, haze and cloud shadow.
_MASK_BANDS = {Flag.CLOUD: 2, Flag.CLOUD_SHADOW: 4}


def recognises(request: Request) -> bool:
    return bool(_parts(request.path))


def read(request: Request) -> Cube:
    images = [path for path in _parts(request.path) if not path.stem.lower().endswith(_MASK_ENDINGS)]
    if not images:
        raise InputError(f"{request.name}: has a Wyvern mask but no image. Give the .tiff whose name lacks '_mask'.")
    if len(images) > 1:
        raise InputError(f"{request.name}: is a folder of {len(images)} Wyvern images. Give the images instead.")
    cube, stem = gdal_raster.read(request.for_part(images[0])), images[0].stem.lower()
    if cube.wavelength_nm is None:
        return cube
    notes = []
    if "toa" in stem and "refl" in stem:
        notes.append(not_surface_reflectance(cube.name, "this Wyvern image", TOP_OF_ATMOSPHERE, "the L2A product"))
    elif "l1b" in stem or (cube.dtype.kind == "f" and re.search(r"t\d{6}_[\da-f]+$", stem)):
        # The first products had no level in their names, and were all radiance.
        notes.append(not_surface_reflectance(cube.name, "Wyvern L1B", RADIANCE, "the L2A product"))
    elif cube.dtype == np.uint16 and cube.gain is None:
        cube = replace(cube, gain=np.full(cube.band_count, _L2A_GAIN))
        notes.append(Note("scale", f"{cube.name} is Wyvern L2A, which stores reflectance × 10,000."))
    cube = replace(cube, format="Wyvern", notes=(*cube.notes, *notes))
    return cube if request.options.cloud_mask is False else _with_data_mask(cube, images[0])


def _parts(path: Path) -> list[Path]:
    with reading(path):
        return [file for file in (sorted(path.iterdir()) if path.is_dir() else [path]) if _PART.fullmatch(file.name)]


def _with_data_mask(cube: Cube, image: Path) -> Cube:
    path = image.with_stem(image.stem + _MASK_ENDINGS[0]).absolute()
    if not path.is_file():
        return with_missing_part(cube, path.name, "clouds are not masked")
    with gdal_raster.opened_raster(str(path), path) as mask:
        if (mask.count, *mask.shape) != (4, cube.grid.height, cube.grid.width):
            return with_missing_part(cube, f"a {path.name} with four bands of its own size", "clouds are not masked")
    rules = tuple(FlagRule(flag, RasterBands(path, (band,))) for flag, band in _MASK_BANDS.items())
    return replace(cube, quality=QualityLayer(path.name, RuleFlags(rules), (path,)))
