"""Reads Landsat 4 to 9 Collection 2 products, named by their folder, their MTL file or their tar file."""

import math
import re
from dataclasses import replace
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.formats.multispectral.landsat_metadata import read_groups
from unmix.readers.cubes.products.band_stack import describe_product_band, stack_bands
from unmix.readers.cubes.products.parts import Part, files_of, holds_parts, missing_parts, only_product, parts_at
from unmix.readers.cubes.products.quality_files import with_quality_files
from unmix.readers.cubes.quality import MissingLayer
from unmix.readers.cubes.request import Request
from unmix.readers.cubes.sensors.catalogue import LANDSAT_GAIN, LANDSAT_OFFSET, OLI, SENSORS, Sensor, with_curves

_METADATA = re.compile(r"(?P<product>.*?)_?(?<![a-z\d])MTL\.(txt|xml|json)", re.IGNORECASE)
_LEVEL_2_BAND = re.compile(r"(?P<product>L[CETO]0[45789]_L2S[PR]_\w+_02_\w\w)_SR_B\d\.TIFF?", re.IGNORECASE)
_PRODUCT_NAME = re.compile(r"L[CETO]0(?P<satellite>[45789])_(?P<level>L2S[PR])_")
_QUALITY_KEYS = {"QA_PIXEL": "FILE_NAME_QUALITY_L1_PIXEL", "QA_RADSAT": "FILE_NAME_QUALITY_L1_RADIOMETRIC_SATURATION"}


class _Description(NamedTuple):
    sensor: Sensor
    level: str
    file_names: dict[str, str]  # of each band and quality layer
    coding: dict[str, tuple[float, float]]  # each band's gain and offset


def recognises(request: Request) -> bool:
    if holds_parts(request.path):
        return any(_product_of(part) for part in parts_at(request.path))
    return bool(_METADATA.fullmatch(request.path.name)) and request.path.is_file()


def read(request: Request) -> Cube:
    name, parts = request.name, parts_at(request.path)
    named = [part for part in parts if holds_parts(request.path) or part.place.name == request.path.name]
    metadata_files = [part for part in named if _METADATA.fullmatch(part.place.name)]
    # The three forms of a product's MTL file count as one product, as do its bands.
    bands_alone = [part for part in named if _LEVEL_2_BAND.fullmatch(part.place.name)]
    only_product(name, map(_product_of, bands_alone or metadata_files))
    product = only_product(name, map(_product_of, metadata_files or bands_alone))
    # The text form is preferred, since every product has it.
    metadata = min(metadata_files, key=lambda part: part.place.suffix.lower() != ".txt", default=None)
    described = _from_metadata(metadata) if metadata else _from_name(product.name)
    beside = {part.place.name.upper(): part for part in parts if part.place.parent == product.parent}
    found = {key: part for key, file in described.file_names.items() if (part := beside.get(file.upper()))}

    sensor, notes = described.sensor, []
    # The coastal band is often not downloaded, and the others serve without it.
    optional = ["B1"] if sensor.instrument is OLI else []
    lacking = [band for band in described.coding if band not in found]
    if lacking not in ([], optional):
        raise missing_parts(name, (described.file_names[band] for band in lacking))
    if lacking:
        notes.append(Note("bands", f"{name}: lacks {described.file_names['B1']}; the other bands are used.", True))
    if metadata is None:
        text = f"{name}: lacks {product.name}_MTL.txt, so the usual scale and offset of Collection 2 Level 2 are used."
        notes.append(Note("product", text, warning=True))
    if described.level.startswith("L1"):
        text = (
            f"{name}: is Landsat Level 1 ({described.level}), read as top-of-atmosphere reflectance and not surface "
            "reflectance. Use the Level 2 product with a reflectance library."
        )
        notes.append(Note("product", text, warning=True))

    bands = [band for band in described.coding if band in found]
    cube = stack_bands(name, "Landsat", [describe_product_band(found[band]) for band in bands], bands)
    gain, offset = np.array([described.coding[band] for band in bands]).T
    absent = " and ".join(described.file_names[layer] for layer in _QUALITY_KEYS if layer not in found)
    read_as = Note("product", f"{name} is {sensor.name} {described.level}; its bands {', '.join(bands)} are read.")
    cube = replace(
        with_curves(cube, [sensor.curves[band] for band in bands]),
        files=tuple(dict.fromkeys((*cube.files, *files_of([metadata] if metadata else [])))),
        gain=gain,
        offset=offset,
        nodata=0,
        missing_quality=MissingLayer(absent) if absent else None,
        notes=(read_as, *cube.notes, *notes),
    )
    return with_quality_files(cube, (found[layer] for layer in _QUALITY_KEYS if layer in found), request.options)


def _product_of(part: Part) -> PurePath | None:
    found = _METADATA.fullmatch(part.place.name) or _LEVEL_2_BAND.fullmatch(part.place.name)
    return part.place.parent / (found["product"] or "MTL") if found else None


def _from_name(product: str) -> _Description:
    sensor = SENSORS[f"landsat{product[3]}"]
    bands = sensor.instrument.surface_bands
    files = {band: f"{product}_SR_{band}.TIF" for band in bands}
    files |= {layer: f"{product}_{layer}.TIF" for layer in _QUALITY_KEYS}
    return _Description(sensor, product[5:9].upper(), files, dict.fromkeys(bands, (LANDSAT_GAIN, LANDSAT_OFFSET)))


def _from_metadata(part: Part) -> _Description:
    groups = read_groups(part)
    if "PRODUCT_METADATA" in groups:
        raise InputError(
            f"{part}: describes Landsat Level 1 from before Collection 2, which is top-of-atmosphere and not surface "
            "reflectance. Use the Collection 2 Level 2 product."
        )

    def text(group: str, key: str) -> str:
        if key not in groups.get(group, {}):
            raise InputError(f"{part}: lacks {key} in its group {group}. Download the product's MTL file again.")
        return groups[group][key]

    def number(group: str, key: str) -> float:
        value = text(group, key)
        try:
            return float(value)
        except ValueError:
            raise InputError(f"{part}: its {key} is not a number. Download the product's MTL file again.") from None

    # The product's name says the same as these keys, and serves where the file was trimmed.
    if named := _PRODUCT_NAME.match(part.place.name.upper()):
        groups.setdefault("PRODUCT_CONTENTS", {}).setdefault("PROCESSING_LEVEL", named["level"])
        groups.setdefault("IMAGE_ATTRIBUTES", {}).setdefault("SPACECRAFT_ID", f"LANDSAT_{named['satellite']}")
    level, satellite = text("PRODUCT_CONTENTS", "PROCESSING_LEVEL"), text("IMAGE_ATTRIBUTES", "SPACECRAFT_ID")
    sensor, instrument = SENSORS.get(f"landsat{satellite[-1:]}"), groups["IMAGE_ATTRIBUTES"].get("SENSOR_ID")
    if sensor is None or instrument in ("MSS", "TIRS"):
        raise InputError(
            f"{part}: describes {satellite} {instrument} {level}, which has no surface reflectance. Use a Level 2 "
            "product of TM, ETM+ or OLI."
        )
    group, sun = "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS", 1.0
    if level.startswith("L1"):
        group, sun = "LEVEL1_RADIOMETRIC_RESCALING", math.sin(math.radians(number("IMAGE_ATTRIBUTES", "SUN_ELEVATION")))
        if not sun > 0:
            raise InputError(f"{part}: describes a Level 1 scene at night, which has no reflectance. Use another.")
    bands, product = sensor.instrument.surface_bands, part.place.name[: part.place.name.upper().rindex("MTL")]
    files = {band: text("PRODUCT_CONTENTS", f"FILE_NAME_BAND_{band[1]}") for band in bands}
    for layer, key in _QUALITY_KEYS.items():
        files[layer] = groups["PRODUCT_CONTENTS"].get(key, f"{product}{layer}.TIF")
    coding = {
        band: (
            number(group, f"REFLECTANCE_MULT_BAND_{band[1]}") / sun,
            number(group, f"REFLECTANCE_ADD_BAND_{band[1]}") / sun,
        )
        for band in bands
    }
    return _Description(sensor, level, files, coding)
