"""Reads USGS Spectral Library 7 text files: a title, then a value on each line. Wavelengths are in another file."""

import re
from pathlib import Path

import numpy as np

from unmix.errors import InputError
from unmix.readers.libraries.library import Library
from unmix.readers.libraries.library_file import CompanionFileError, LibraryFile
from unmix.readers.text.encodings import read_text
from unmix.readers.text.numbers import number_block
from unmix.readers.text.units import to_nanometres

FOLDER_COLUMN = "Folder"
_TITLE = re.compile(r"\s*\S+\s+Record=\s*\d+:(?P<name>.*)", re.IGNORECASE)
_WAVELENGTHS = re.compile("wavelength", re.IGNORECASE)
_WIDTHS = re.compile("bandpass|fwhm|resolution", re.IGNORECASE)
_NOT_A_SPECTRUM = re.compile("wavelength|wavenumber|bandpass|fwhm|resolution|error ?bars|_srf_", re.IGNORECASE)
_INSTRUMENT = re.compile(r"ASD(FR|HR|NG)|BECK|NIC4|AVIRIS")


def recognises(file: LibraryFile) -> bool:
    return bool(file.lines and _TITLE.match(file.lines[0]))


def read(file: LibraryFile) -> Library:
    title = " ".join(file.lines[0].partition(":")[2].split())
    if _NOT_A_SPECTRUM.search(f"{file.path.name} {title}"):
        raise CompanionFileError(
            f"{file.source}: holds wavelengths, widths or error bars. Give a spectrum or its folder."
        )
    values = _read_values(file.path)
    centres, widths = (_companions(file, kind, len(values)) for kind in (_WAVELENGTHS, _WIDTHS))
    if not centres:
        raise InputError(
            f"{file.source}: has {len(values)} values, and no Wavelengths file of that length stands in its folder or "
            "the two above. Copy its instrument's file there."
        )
    instrument = _INSTRUMENT.search(title)
    fwhm = next((record for path, record in widths if instrument and instrument[0] in path.name), None)
    bands = to_nanometres(centres[0][0], centres[0][1], "um", fwhm)
    if bands.centre_nm is None:
        raise InputError(f"{centres[0][0]}: these are not wavelengths. Download the file again.")
    folder = file.path.parent.name
    return Library(
        values[None],
        [title],
        wavelength_nm=bands.centre_nm,
        fwhm_nm=bands.fwhm_nm,
        scale=1.0,
        metadata=({"Chapter": [folder]} if folder.startswith("Chapter") else {}) | {"Material": [title.split(" ")[0]]},
        source=file.source,
    )


def _companions(file: LibraryFile, kind: re.Pattern[str], length: int) -> list[tuple[Path, np.ndarray]]:
    """Return the nearest files of one kind and length, from the spectrum's folder or the two above."""
    for folder in file.path.absolute().parents[:3]:
        if (folder, kind) not in file.cache:
            named = [LibraryFile(str(path), path) for path in sorted(folder.glob("*.txt")) if kind.search(path.name)]
            file.cache[folder, kind] = [(each.path, _read_values(each.path)) for each in named if recognises(each)]
        if found := [(path, values) for path, values in file.cache[folder, kind] if len(values) == length]:
            return found
    return []


def _read_values(path: Path) -> np.ndarray:
    text = read_text(path)
    title = _TITLE.match(text)
    values = number_block(path, text, title.end() if title else 0, 1)[:, 0]
    if not values.size:
        raise InputError(f"{path}: its values are missing. Download it again.")
    return values
