"""EnMAP products: an ordinary raster, described by the METADATA.XML beside it."""

import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.cubes.cube import Cube
from unmix.readers.text.encodings import reading

_PART = re.compile(r"(?P<product>.*)-(?P<part>SPECTRAL_IMAGE(_COG)?\.\w+|METADATA\.XML)", re.IGNORECASE)
_IMAGE_SUFFIXES = (".tif", ".tiff", ".bsq", ".bil", ".bip", ".jp2")
_BAND_FIELDS = ("wavelengthCenterOfBand", "FWHMOfBand", "GainOfBand", "OffsetOfBand")


def enmap_image(path: Path) -> Path:
    """The image of a product that was named by its folder or its XML. Any other path stays as it is."""
    if not (path.is_dir() or (_PART.fullmatch(path.name) and path.suffix.lower() == ".xml" and path.exists())):
        return path
    images = [file for file in _parts(path) if file.suffix.lower() in _IMAGE_SUFFIXES]
    if not images and not path.is_dir():
        raise InputError(f"{path}: no SPECTRAL_IMAGE file stands beside this metadata. Put the image there.")
    return images[0] if len(images) == 1 else path


def with_enmap_metadata(cube: Cube, path: Path) -> Cube:
    metadata = [file for file in _parts(path) if file.suffix.lower() == ".xml"] if _PART.fullmatch(path.name) else []
    if not metadata:
        return cube
    try:
        with reading(metadata[0]):
            root = ElementTree.parse(metadata[0]).getroot()
        bands = sorted(
            root.findall("specific/bandCharacterisation/bandID"), key=lambda band: int(band.get("number", 0))
        )
        values = np.array([[float(band.findtext(key, "")) for key in _BAND_FIELDS] for band in bands])
        background = root.findtext("specific/backgroundValue")
        nodata = float(background) if background else cube.nodata
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"{metadata[0]}: this metadata is damaged ({error}). Download it again.") from None
    if len(bands) != cube.band_count:
        raise InputError(
            f"{metadata[0]}: describes {len(bands)} bands, and {cube.name} has {cube.band_count}. Use the image's "
            "own XML, or move this one away."
        )
    centres, widths, gain, offset = values.T
    kept = tuple(note for note in cube.notes if note.topic != "wavelengths")
    return replace(
        cube,
        format="EnMAP",
        files=(*cube.files, metadata[0]),
        wavelength_nm=centres,
        fwhm_nm=widths,
        gain=gain,
        offset=offset if offset.any() else None,
        nodata=nodata,
        notes=(*kept, Note("wavelengths", f"Wavelengths, gains and nodata are from {metadata[0].name}.")),
    )


def _parts(path: Path) -> list[Path]:
    named = None if path.is_dir() else _PART.fullmatch(path.name)
    with reading(path):
        found = {file: _PART.fullmatch(file.name) for file in sorted((path.parent if named else path).iterdir())}
    return [file for file, part in found.items() if part and (not named or part["product"] == named["product"])]
