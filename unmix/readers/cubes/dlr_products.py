"""Reads what EnMAP and DESIS products share: a SPECTRAL_IMAGE raster, described by the METADATA.XML beside it."""

import re
from dataclasses import dataclass, replace
from pathlib import PurePath
from xml.etree import ElementTree

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.products.band_file import BandFile
from unmix.readers.cubes.products.flag_rules import Rule, RuleFlags
from unmix.readers.cubes.products.parts import DiskFile, Part, files_of, holds_parts, parse_xml, parts_at
from unmix.readers.cubes.products.unpacked_image import read_archived_image, read_image
from unmix.readers.cubes.quality import MissingLayer, QualityLayer
from unmix.readers.cubes.request import Request

_PART = re.compile(
    r"(?P<product>.*)-(SPECTRAL_IMAGE(?P<detector>_VNIR|_SWIR)?(_COG)?\.\w+|METADATA\.XML)", re.IGNORECASE
)
_QUALITY = re.compile(r"(?P<product>.*)-(?P<layer>QL_QUALITY(-2|_[A-Z]+))(_COG)?\.TIFF?", re.IGNORECASE)
_IMAGE_SUFFIXES = (".tif", ".tiff", ".bsq", ".bil", ".bip", ".jp2")


@dataclass(frozen=True)
class Product:
    """Holds the files of one product. Any of them may be missing."""

    stem: PurePath  # what the files' paths begin with
    images: tuple[Part, ...]
    metadata: Part | None
    quality_files: dict[str, Part]  # by the end of their names, such as QL_QUALITY_CLOUD


@dataclass(frozen=True)
class Mission:
    """Says where one mission's XML keeps the description of its bands, and what its quality files flag."""

    name: str
    band_path: str
    band_fields: tuple[str, str, str, str]  # the centre, width, gain and offset
    quality_rules: tuple[tuple[str, int, Rule], ...]  # the file, its band and the rule; the first is for cloud
    masks_by_default: bool


def find_product(request: Request) -> Product | None:
    """Return the product that is named by its image, its XML, its folder or its archive."""
    path = request.path
    named = None if holds_parts(path) else _PART.fullmatch(path.name)
    if not (holds_parts(path) or (named and path.exists())):
        return None
    parts = parts_at(path)
    stems = {
        part: part.place.parent / found["product"] for part in parts if (found := _PART.fullmatch(part.place.name))
    }
    with_images = {stem for part, stem in stems.items() if part.place.suffix.lower() in _IMAGE_SUFFIXES}
    candidates = {path.absolute().parent / named["product"]} if named else with_images or set(stems.values())
    if len(candidates) > 1:
        raise InputError(f"{request.name}: is a folder of {len(candidates)} products. Give their images instead.")
    if not candidates:
        return None
    (stem,) = candidates
    own = [part for part in stems if stems[part] == stem]
    images = [part for part in own if part.place.suffix.lower() in _IMAGE_SUFFIXES]
    quality_files = {
        found["layer"].upper(): part
        for part in parts
        if (found := _QUALITY.fullmatch(part.place.name)) and part.place.parent / found["product"] == stem
    }
    return Product(
        stem,
        (DiskFile(path.absolute()),) if named and path.suffix.lower() != ".xml" else tuple(images),
        next((part for part in own if part.place.suffix.lower() == ".xml"), None),
        quality_files,
    )


def read_product(request: Request, mission: Mission) -> Cube:
    product = find_product(request)
    assert product is not None
    if not product.images:
        raise InputError(f"{request.name}: the product's SPECTRAL_IMAGE file is missing. Put it beside the metadata.")
    image, root = product.images[0], parse_xml(product.metadata) if product.metadata else None
    radiance = _radiance_text(request.name, mission, image.place, root)
    one_detector = bool((part := _PART.fullmatch(image.place.name)) and part["detector"])
    if one_detector and image.place.name != request.path.name:
        raise InputError(radiance or f"{request.name}: has an image for each detector. Give the L2A product.")
    try:
        if isinstance(image, DiskFile):
            cube = read_image(request.for_part(image.file))
        else:
            cube = read_archived_image(request, image)
    except InputError as error:
        raise InputError(radiance or str(error)) from None
    if product.metadata and root is not None and not one_detector:
        cube = _with_metadata(cube, mission, product.metadata, root)
    elif not product.metadata and cube.wavelength_nm is None and not request.options.wavelengths:
        text = f"{request.name}: the product lacks {product.stem.name}-METADATA.XML, which gives its wavelengths."
        cube = replace(cube, notes=(*cube.notes, Note("product", text, warning=True)))
    cube = _with_quality(cube, mission, product)
    return replace(cube, notes=(*cube.notes, Note("product", radiance, warning=True))) if radiance else cube


def _with_quality(cube: Cube, mission: Mission, product: Product) -> Cube:
    """Add the quality files. They are opened only when they are read, so that an unused one can do no harm."""
    files, shape = product.quality_files, (cube.grid.height, cube.grid.width)
    wanted = list(dict.fromkeys(layer for layer, _, _ in mission.quality_rules))
    if absent := [layer for layer in wanted if layer not in files]:
        cube = replace(cube, missing_quality=MissingLayer(" and ".join(absent), mission.masks_by_default, warns=False))
    if wanted[0] not in files:
        return cube
    rules = (each for each in mission.quality_rules if each[0] in files)
    flags = RuleFlags(tuple((BandFile(files[layer], shape, band), (rule,)) for layer, band, rule in rules))
    found = files_of(files[layer] for layer in wanted if layer in files)
    name = wanted[0] if len(wanted) == 1 else "QL_QUALITY"
    return replace(cube, quality=QualityLayer(name, flags, found, mission.masks_by_default))


def _radiance_text(name: str, mission: Mission, image: PurePath, root: ElementTree.Element | None) -> str | None:
    """Return a message if the processing level, from the XML or else the file's name, is below reflectance."""
    stated = [] if root is None else [root.findtext(path) for path in ("base/level", ".//processingLevel")]
    for text in (*stated, image.name):
        if level := re.search(r"(?<![A-Z\d])L([012][ABC]?)(?![A-Z\d])", (text or "").upper()):
            if level[1].startswith("2"):
                return None
            return (
                f"{name}: is {mission.name} {level[0]}, which is radiance at the sensor and not surface reflectance. "
                "Use the L2A product with a reflectance library."
            )
    return None


def _with_metadata(cube: Cube, mission: Mission, path: Part, root: ElementTree.Element) -> Cube:
    try:
        bands = sorted(
            root.findall(mission.band_path),
            key=lambda band: int(band.get("number") or band.findtext("bandNumber") or 0),
        )
        values = np.array([[float(band.findtext(key, "")) for key in mission.band_fields] for band in bands])
        background = root.findtext("specific/backgroundValue")
        nodata = float(background) if background else cube.nodata
    except ValueError:
        raise InputError(
            f"{path}: does not give each band's {', '.join(mission.band_fields)} as {mission.name} metadata does. "
            "Use the product's own XML, or move this one away."
        ) from None
    if len(bands) != cube.band_count:
        raise InputError(
            f"{path}: describes {len(bands)} bands, and {cube.name} has {cube.band_count}. Use the image's "
            "own XML, or move this one away."
        )
    centres, widths, gain, offset = values.T
    kept = tuple(note for note in cube.notes if note.topic != "wavelengths")
    return replace(
        cube,
        format=mission.name,
        files=tuple(dict.fromkeys((*cube.files, path.file))),
        wavelength_nm=centres,
        fwhm_nm=widths,
        gain=gain,
        offset=offset if offset.any() else None,
        nodata=nodata,
        notes=(*kept, Note("wavelengths", f"Wavelengths, gains and nodata are from {path.place.name}.")),
    )
