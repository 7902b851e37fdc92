"""Reads Spectra Vista .sig files: "key= value" lines, then wavelength, reference, target and percent reflectance."""

import re

from unmix.errors import InputError
from unmix.readers.libraries.field_spectrum import field_spectrum
from unmix.readers.libraries.library import Library
from unmix.readers.libraries.library_file import LibraryFile
from unmix.readers.text.encodings import read_text
from unmix.readers.text.numbers import number_block

FOLDER_COLUMN = "class"
_TITLE = re.compile(r"\W*(Spectra Vista|GER) SIG\w* (Data|File)", re.IGNORECASE)
_DATA = re.compile(r"^[ \t]*data[ \t]*=[ \t]*$", re.IGNORECASE | re.MULTILINE)
_REMOVED_OVERLAPS = re.compile(r"Overlap: *Remove *@ *(\d+) *, *(\d+)", re.IGNORECASE)


def recognises(file: LibraryFile) -> bool:
    if file.lines and _TITLE.match(file.lines[0]):
        return True
    return file.suffix == ".sig" and any(map(_DATA.match, file.lines))


def read(file: LibraryFile) -> Library:
    text = read_text(file.path)
    if not (data := _DATA.search(text)):
        raise InputError(f"{file.source}: this SVC file ends before its 'data=' line. Copy it again.")
    wavelength_nm, _, _, percent = number_block(file.source, text, data.end(), 4).T
    joins = _REMOVED_OVERLAPS.search(text, 0, data.start())
    return field_spectrum(file, wavelength_nm, percent / 100, list(map(float, joins.groups())) if joins else ())
