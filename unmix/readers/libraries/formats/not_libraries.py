"""Recognises files that are not libraries, so that each gets its own message and none is parsed as a table."""

import re
from typing import NoReturn

from unmix.errors import InputError
from unmix.readers.libraries.features import is_feature_file, is_json
from unmix.readers.libraries.library_file import LibraryFile
from unmix.readers.signatures import ORDER, is_self_describing

_SAVE_AS = "Save the spectra as CSV, xlsx or ENVI .sli."
_SHAPEFILE_MARK = b"\0\0\x27\x0a"
_OTHER_TEXT = {
    "XML or HTML": re.compile(r"\s*<(\?xml|!doctype|!--|[a-z][\w:.-]*(>\s*(<|$)|\s+[\w:]+=))", re.IGNORECASE),
    "JCAMP-DX": re.compile(r"\s*##TITLE=", re.IGNORECASE),
    "a PDF or RTF document": re.compile(r"%PDF-|\{\\rtf"),
    "a Git LFS pointer to a file that was not downloaded": re.compile(r"version https://git-lfs"),
}


def recognises(file: LibraryFile) -> bool:
    return _complaint(file) is not None


def read(file: LibraryFile) -> NoReturn:
    raise InputError(f"{file.source}: {_complaint(file)}")


def _complaint(file: LibraryFile) -> str | None:
    if is_feature_file(file) or (file.suffix == ".shp" and file.head.startswith(_SHAPEFILE_MARK)):
        return "holds points or polygons but no spectra. Give a library, such as one with EnMAP-Box profiles."
    if is_json(file):
        return f"is JSON, but not an EnMAP-Box GeoJSON library. {_SAVE_AS}"
    for kind, start in _OTHER_TEXT.items():
        if file.lines and start.match(file.lines[0]) and not is_self_describing(file.head):
            return f"is {kind}, not a table. {_SAVE_AS}"
    header = file.envi_header
    if is_self_describing(file.head) or (header and not header.is_library and header.count("bands", default=1) > 1):
        return f"is an image, not a spectral library. {ORDER}"
    return None
