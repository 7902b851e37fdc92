"""Reads Wyvern's Dragonette GeoTIFFs, named by their image, their folder or their zip file."""

import re
from dataclasses import replace
from pathlib import Path

from unmix.errors import InputError
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.formats import gdal_raster
from unmix.readers.cubes.layers import FlagRule, RasterBands, RuleFlags
from unmix.readers.cubes.product_notes import RADIANCE, TOP_OF_ATMOSPHERE, not_surface_reflectance, with_missing_part
from unmix.readers.cubes.products.parts import ArchivedFile, DiskFile, Part, holds_parts, parts_at
from unmix.readers.cubes.products.unpacked_image import read_archived_image
from unmix.readers.cubes.quality import Flag, QualityLayer
from unmix.readers.cubes.request import Request
from unmix.readers.cubes.wyvern_scale import with_wyvern_scale
from unmix.readers.text.encodings import reading

_PART = re.compile(r"wyvern_.*\.tiff?", re.IGNORECASE)
_MASK_ENDINGS = ("_data_mask", "_pixel_quality_mask")
# The data mask's bands are clear, cloud, haze and cloud shadow.
_MASK_BANDS = {Flag.CLOUD: 2, Flag.CLOUD_SHADOW: 4}


def recognises(request: Request) -> bool:
    return bool(_files(request.path))


def read(request: Request) -> Cube:
    images = [part for part in _files(request.path) if not part.place.stem.lower().endswith(_MASK_ENDINGS)]
    if not images:
        raise InputError(f"{request.name}: has a Wyvern mask but no image. Give the .tiff whose name lacks '_mask'.")
    if len(images) > 1:
        raise InputError(f"{request.name}: is a folder of {len(images)} Wyvern images. Give the images instead.")
    if isinstance(image := images[0], ArchivedFile):
        return read_archived_image(request, image, read)
    cube, stem = gdal_raster.read(request.for_part(image.file)), image.file.stem.lower()
    if cube.wavelength_nm is None:
        return cube
    notes = []
    if "toa" in stem and "refl" in stem:
        notes.append(not_surface_reflectance(cube.name, "this Wyvern image", TOP_OF_ATMOSPHERE, "the L2A product"))
    elif "l1b" in stem or (cube.dtype.kind == "f" and re.search(r"t\d{6}_[\da-f]+$", stem)):
        # The first products had no level in their names, and were all radiance.
        notes.append(not_surface_reflectance(cube.name, "Wyvern L1B", RADIANCE, "the L2A product"))
    else:
        cube = with_wyvern_scale(cube)
    cube = replace(cube, format="Wyvern", notes=(*cube.notes, *notes))
    return cube if request.options.cloud_mask is False else _with_data_mask(cube, image.file)


def _files(path: Path) -> list[Part]:
    with reading(path):
        parts: list[Part] = parts_at(path) if holds_parts(path) else [DiskFile(path)]
    return [part for part in parts if _PART.fullmatch(part.place.name)]


def _with_data_mask(cube: Cube, image: Path) -> Cube:
    path = image.with_stem(image.stem + _MASK_ENDINGS[0]).absolute()
    if not path.is_file():
        return with_missing_part(cube, path.name, "clouds are not masked")
    with gdal_raster.opened_raster(str(path), path) as mask:
        if (mask.count, *mask.shape) != (4, cube.grid.height, cube.grid.width):
            return with_missing_part(cube, f"a {path.name} with four bands of its own size", "clouds are not masked")
    rules = tuple(FlagRule(flag, RasterBands(path, (band,))) for flag, band in _MASK_BANDS.items())
    return replace(cube, quality=QualityLayer(path.name, RuleFlags(rules), (path,)))
