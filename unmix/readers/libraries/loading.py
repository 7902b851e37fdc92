"""Reads a library with the format that recognises it, and gives it its classes."""

import os
from dataclasses import replace
from pathlib import Path

from unmix.errors import InputError
from unmix.readers.addresses import require_local
from unmix.readers.libraries.classes import with_classes
from unmix.readers.libraries.detectors import with_detectors_levelled
from unmix.readers.libraries.folder import read_folder
from unmix.readers.libraries.formats import FORMATS
from unmix.readers.libraries.library import Library
from unmix.readers.libraries.library_file import LibraryFile


def read_library(path: str | os.PathLike[str], *, class_column: str | None = None) -> Library:
    """Read endmember spectra from a table, a spectral library, a spectrometer's file, or a folder of spectra.

    Classes come from `class_column`, or else from a column called "class".
    """
    require_local(path, "the library")
    source, path = os.fspath(path), Path(path)
    library = read_folder(source, path, FORMATS) if path.is_dir() else _read_file(LibraryFile(source, path))
    return with_classes(library if library.files else replace(library, files=(path,)), class_column)


def load_library(library: str | os.PathLike[str] | Library, class_column: str | None) -> Library:
    """Return the library for a run: read if it is a path, with its classes, and without steps between detectors."""
    if not isinstance(library, Library):
        library = read_library(library, class_column=class_column)
    elif class_column:
        library = with_classes(library, class_column)
    return with_detectors_levelled(library)


def _read_file(file: LibraryFile) -> Library:
    for library_format in FORMATS:
        if library_format.recognises(file):
            return library_format.read(file)
    raise InputError(f"{file.source}: is not a library format that unmix reads. Save it as CSV, xlsx or ENVI .sli.")
