"""Reads Spectral Evolution .sed files: "Key: value" lines, then "Data:" and a table with titles."""

import re

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.libraries.field_spectrum import field_spectrum, over_reference
from unmix.readers.libraries.library import Library
from unmix.readers.libraries.library_file import LibraryFile, NoReflectanceError
from unmix.readers.text.encodings import read_text
from unmix.readers.text.numbers import number_block

FOLDER_COLUMN = "class"
_TITLES = re.compile(r"^[ \t]*Data:\s*\n(?P<titles>.*\bWvl\b.*)", re.IGNORECASE | re.MULTILINE)
_CHANNELS = re.compile(r"^Channels: *(\d{1,9})", re.IGNORECASE | re.MULTILINE)
_TITLE = re.compile(r"Wvl|\S.*?(?:[)\]%#]|(?=\t| {2}|$))", re.IGNORECASE)


def recognises(file: LibraryFile) -> bool:
    text = "\n".join(file.lines)
    if file.suffix == ".sed":
        return bool(re.match(r"(Comment|Version):", text) or _TITLES.search(text))
    found = _TITLES.search(text) if "Wvl" in text else None
    return bool(found and re.search(r"Reflect\.|Ref\.|Target\)", found["titles"]))


def read(file: LibraryFile) -> Library:
    text = read_text(file.path)
    if not (found := _TITLES.search(text)):
        raise InputError(f"{file.source}: this Spectral Evolution file has no 'Data:' table. Copy it again.")
    titles = [title.lower() for title in _TITLE.findall(found["titles"].strip())]
    values = number_block(file.source, text, found.end(), len(titles))
    if (stated := _CHANNELS.search(text, 0, found.start())) and len(values) < int(stated[1]):
        text = f"{file.source}: holds {len(values):,} of the {int(stated[1]):,} channels that it states."
        notes = [Note("library", text, warning=True)]
    else:
        notes = []

    def column(pattern: str) -> np.ndarray | None:
        return next((values[:, at] for at, title in enumerate(titles) if re.fullmatch(pattern, title)), None)

    target, reference = column(r".*\(target\)|tgt\. dn"), column(r".*\(ref\.?\)|ref\. dn")
    if (percent := column(r"reflect.*%")) is not None or (percent := column(r"tgt\./ref.*%")) is not None:
        reflectance = percent / 100
    elif (fraction := column(r"(reflect|tgt\./ref).*")) is not None:
        reflectance = fraction
    elif target is not None and reference is not None:
        reflectance = over_reference(target, reference)
        notes.append(Note("library", f"{file.source}: has no reflectance column; took the target over the reference."))
    else:
        raise NoReflectanceError(
            f"{file.source}: holds neither reflectance nor a white reference. Export reflectance from DARWin."
        )
    wavelength_nm = column("wvl")
    return field_spectrum(file, values[:, 0] if wavelength_nm is None else wavelength_nm, reflectance, notes=notes)
