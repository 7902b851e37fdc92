"""USGS Spectral Library 7 text files: a title, then a value on each line. Wavelengths are in a file of their own."""

import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path

import numpy as np

from unmix.errors import InputError
from unmix.readers.libraries.spectrum_files import SpectrumFile
from unmix.readers.text.encodings import first_lines, read_lines
from unmix.readers.text.numbers import numbers_on_line
from unmix.readers.text.units import to_nanometres

_TITLE = re.compile(r"\s*\S+\s+Record=\s*\d+:", re.IGNORECASE)
_WAVELENGTHS = re.compile("wavelength", re.IGNORECASE)
_WIDTHS = re.compile("bandpass|fwhm|resolution", re.IGNORECASE)
_NOT_A_SPECTRUM = re.compile("wavelength|wavenumber|bandpass|fwhm|resolution|error ?bars|_srf_", re.IGNORECASE)
_INSTRUMENT = re.compile(r"ASD(FR|HR|NG)|BECK|NIC4|AVIRIS")
_DELETED_BELOW = -1e30


def is_splib07(lines: list[str]) -> bool:
    return bool(lines and _TITLE.match(lines[0]))


def read_splib07_files(paths: Iterable[Path]) -> list[SpectrumFile]:
    """Each spectrum takes the nearest wavelength file of its own length, in its folder or the two above."""
    record = cache(_read_record)

    @cache
    def companions(folder: Path, kind: re.Pattern[str], length: int) -> list[Path]:
        for place in (folder, *folder.parents[:2]):
            named = [file for file in sorted(place.glob("*.txt")) if kind.search(file.name)]
            if found := [file for file in named if is_splib07(first_lines(file)) and len(record(file)[1]) == length]:
                return found
        return []

    spectra = []
    for path in paths:
        title, values = _read_record(path)
        if _NOT_A_SPECTRUM.search(f"{path.name} {title}"):
            continue
        centres, widths = (companions(path.absolute().parent, kind, len(values)) for kind in (_WAVELENGTHS, _WIDTHS))
        if not centres:
            raise InputError(
                f"{path}: has {len(values)} values, and no Wavelengths file of that length stands in its folder or "
                "the two above. Copy its instrument's file there."
            )
        instrument = _INSTRUMENT.search(title)
        widths = [file for file in widths if instrument and instrument[0] in file.name]
        chapter = {"Chapter": path.parent.name} if path.parent.name.startswith("Chapter") else {}
        bands = to_nanometres(centres[0], record(centres[0])[1], "um", record(widths[0])[1] if widths else None)
        if bands.centre_nm is None:
            raise InputError(f"{centres[0]}: these are not wavelengths. Download the file again.")
        metadata = chapter | {"Material": (title.split() or [""])[0]}
        spectra.append(SpectrumFile(path, " ".join(title.split()), bands.centre_nm, values, bands.fwhm_nm, metadata))
    return spectra


def _read_record(path: Path) -> tuple[str, np.ndarray]:
    (_, heading), *lines = ((number, line) for number, line in enumerate(read_lines(path), start=1) if line.strip())
    try:
        values = np.array([line for _, line in lines], dtype=np.float64)
    except ValueError:
        values = np.concatenate([numbers_on_line(path, number, line, 1) for number, line in lines])
    if not values.size:
        raise InputError(f"{path}: its values are missing. Download it again.")
    return heading.partition(":")[2], np.where(values < _DELETED_BELOW, np.nan, values)
