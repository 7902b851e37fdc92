"""What EnMAP and DESIS products share: a SPECTRAL_IMAGE raster, described by the METADATA.XML beside it."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.formats import envi_image, gdal_raster
from unmix.readers.cubes.request import Request
from unmix.readers.text.encodings import reading

_PART = re.compile(
    r"(?P<product>.*)-(SPECTRAL_IMAGE(?P<detector>_VNIR|_SWIR)?(_COG)?\.\w+|METADATA\.XML)", re.IGNORECASE
)
_IMAGE_SUFFIXES = (".tif", ".tiff", ".bsq", ".bil", ".bip", ".jp2")


@dataclass(frozen=True)
class Product:
    """The files of one product. Either part may be missing."""

    images: tuple[Path, ...]
    metadata: Path | None


@dataclass(frozen=True)
class Mission:
    """Where one mission's XML keeps the description of its bands."""

    name: str
    band_path: str
    band_fields: tuple[str, str, str, str]  # the centre, width, gain and offset


def find_product(request: Request) -> Product | None:
    """Return the product that is named by its image, its XML or its folder."""
    path, named = request.path, None if request.path.is_dir() else _PART.fullmatch(request.path.name)
    if not (path.is_dir() or (named and path.exists())):
        return None
    with reading(path):
        parts = {file: _PART.fullmatch(file.name) for file in sorted((path.parent if named else path).iterdir())}
    products = {file: part["product"] for file, part in parts.items() if part}
    names = {named["product"]} if named else set(products.values())
    if len(names) > 1:
        with_images = {name for file, name in products.items() if file.suffix.lower() in _IMAGE_SUFFIXES}
        if len(names := with_images) > 1:
            raise InputError(f"{request.name}: is a folder of {len(names)} products. Give their images instead.")
    if not (files := [file for file, name in products.items() if name in names]):
        return None
    metadata = next((file for file in files if file.suffix.lower() == ".xml"), None)
    if named and path.suffix.lower() != ".xml":
        return Product((path,), metadata)
    return Product(tuple(file for file in files if file.suffix.lower() in _IMAGE_SUFFIXES), metadata)


def read_product(request: Request, mission: Mission) -> Cube:
    product = find_product(request)
    assert product is not None
    if not product.images:
        raise InputError(f"{request.name}: the product's SPECTRAL_IMAGE file is missing. Put it beside the metadata.")
    root = _parsed(product.metadata) if product.metadata else None
    radiance = _radiance_text(request.name, mission, product.images[0], root)
    image = request.for_part(product.images[0])
    one_detector = bool((part := _PART.fullmatch(image.path.name)) and part["detector"])
    if one_detector and image.path != request.path:
        raise InputError(radiance or f"{request.name}: has an image for each detector. Give the L2A product.")
    try:
        cube = (envi_image if envi_image.recognises(image) else gdal_raster).read(image)
    except InputError as error:
        raise InputError(radiance or str(error)) from None
    if product.metadata and root is not None and not one_detector:
        cube = _with_metadata(cube, mission, product.metadata, root)
    return replace(cube, notes=(*cube.notes, Note("product", radiance, warning=True))) if radiance else cube


def _parsed(path: Path) -> ElementTree.Element:
    try:
        with reading(path):
            return ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, LookupError) as error:
        raise InputError(f"{path}: this metadata is damaged ({error}). Download it again.") from None


def _radiance_text(name: str, mission: Mission, image: Path, root: ElementTree.Element | None) -> str | None:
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


def _with_metadata(cube: Cube, mission: Mission, path: Path, root: ElementTree.Element) -> Cube:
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
        files=(*cube.files, path),
        wavelength_nm=centres,
        fwhm_nm=widths,
        gain=gain,
        offset=offset if offset.any() else None,
        nodata=nodata,
        notes=(*kept, Note("wavelengths", f"Wavelengths, gains and nodata are from {path.name}.")),
    )
