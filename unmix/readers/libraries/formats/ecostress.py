"""Reads ECOSTRESS (and ASTER) spectrum files: "Key: value" lines, then wavelength and reflectance."""

import re

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.libraries.library import Library
from unmix.readers.libraries.library_file import CompanionFileError, LibraryFile
from unmix.readers.text.encodings import read_text
from unmix.readers.text.numbers import number_block
from unmix.readers.text.units import to_nanometres, unit_in

FOLDER_COLUMN = "Folder"
_X_UNITS = re.compile(r"^[ \t]*x units", re.IGNORECASE | re.MULTILINE)
_Y_UNITS = re.compile(r"^[ \t]*y units[ \t]*:", re.IGNORECASE | re.MULTILINE)
_VALUES = re.compile(r"^[ \t]*[\d.][\d.,eE+-]*[ \t]+\S+[ \t]*$", re.MULTILINE)
_CLASS_FIELDS = ("type", "class", "subclass", "genus", "species", "particle size")
# Even water and carbon black reflect more than this percentage somewhere.
_DARKEST_PERCENT = 1.1


def recognises(file: LibraryFile) -> bool:
    return any(map(_X_UNITS.match, file.lines))


def read(file: LibraryFile) -> Library:
    if "ancillary" in file.path.name:
        raise CompanionFileError(f"{file.source}: describes a sample. Give its .spectrum.txt file, or the folder.")
    text = read_text(file.path)
    units = _Y_UNITS.search(text)
    first_row = _VALUES.search(text, units.end()) if units else None
    start = first_row.start() if first_row else len(text)
    fields: dict[str, str] = {}
    for key, value in (line.split(":", 1) for line in text[:start].split("\n") if ":" in line):
        fields.setdefault(key.strip().lower(), " ".join(value.split()))
    centres, values = number_block(file.source, text, start, 2).T
    wavelength_nm = to_nanometres(file.source, centres, unit_in(fields.get("x units", ""))).centre_nm
    if wavelength_nm is None:
        raise InputError(
            f"{file.source}: holds no pairs of wavelength and reflectance. Remove it, or download it again."
        )
    notes = []
    if re.search("percent|%", fields.get("y units", ""), re.IGNORECASE):
        if (values > _DARKEST_PERCENT).mean() > 0.01:
            values = values / 100
        else:
            notes.append(Note("scale", f"{file.source}: says percent but holds fractions; read as fractions."))
    return Library(
        values[None],
        [fields.get("name") or file.path.stem],
        wavelength_nm=wavelength_nm,
        scale=1.0,
        metadata={key.title(): [fields[key]] for key in _CLASS_FIELDS if key in fields},
        source=file.source,
        notes=tuple(notes),
    )
