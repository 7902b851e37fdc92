"""`unmix.read_library`: chooses the reader for a library."""

import os
from dataclasses import replace
from pathlib import Path

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.envi_header import find_envi_data, find_envi_header
from unmix.readers.libraries.classes import with_classes
from unmix.readers.libraries.formats.ecostress import is_ecostress, read_ecostress_file
from unmix.readers.libraries.formats.envi_library import read_envi_library
from unmix.readers.libraries.formats.envi_plot import is_envi_plot, read_envi_plot
from unmix.readers.libraries.formats.splib07 import is_splib07, read_splib07_files
from unmix.readers.libraries.formats.table import read_text_table, read_workbook
from unmix.readers.libraries.library import Library
from unmix.readers.libraries.spectrum_files import gather
from unmix.readers.limits import check_library_size
from unmix.readers.signatures import ORDER, TABLE_SUFFIXES, is_self_describing
from unmix.readers.text.encodings import first_bytes, first_lines, is_text


def read_library(path: str | os.PathLike[str], *, class_column: str | None = None) -> Library:
    """Read endmember spectra from a table, an ENVI library or plot file, or a USGS or ECOSTRESS folder.

    Classes come from `class_column`, or else from a column called "class".
    """
    library = _read(os.fspath(path), Path(path))
    return with_classes(replace(library, files=library.files or (Path(path),)), class_column)


def load_library(library: str | os.PathLike[str] | Library, class_column: str | None) -> Library:
    if not isinstance(library, Library):
        return read_library(library, class_column=class_column)
    return with_classes(library, class_column) if class_column else library


def _read(source: str, path: Path) -> Library:
    if path.is_dir():
        return _read_spectrum_files(source, sorted(path.rglob("*.[tT][xX][tT]")))
    head = first_bytes(path)
    header = None if path.suffix.lower() in TABLE_SUFFIXES else find_envi_header(path)
    if is_self_describing(head) or (header and not header.is_library and header.count("bands", default=1) > 1):
        raise InputError(f"{source}: is an image, not a spectral library. {ORDER}")
    if header:
        return read_envi_library(source, find_envi_data(path, header), header)
    if head.startswith(b"PK\x03\x04"):
        return read_workbook(source, path)
    if path.suffix.lower() == ".sli":
        raise InputError(f"{source}: its header is missing. Put {path.stem}.hdr beside it.")
    if not is_text(head):
        raise InputError(f"{source}: is not a library format that unmix reads. Save it as CSV, xlsx or ENVI .sli.")
    lines = first_lines(path)
    if is_envi_plot(lines):
        return read_envi_plot(source, path)
    if is_ecostress(lines) or is_splib07(lines):
        return _read_spectrum_files(source, [path])
    return read_text_table(source, path)


def _read_spectrum_files(source: str, paths: list[Path]) -> Library:
    check_library_size(source, len(paths) // 2, 1)  # each spectrum may come with a file of notes or error bars
    # macOS leaves a "._" twin beside each file that it copies.
    heads = {path: first_lines(path) for path in paths if path.is_file() and not path.name.startswith("._")}
    spectra = [
        read_ecostress_file(path)
        for path, lines in heads.items()
        if is_ecostress(lines) and "ancillary" not in path.name
    ]
    spectra += read_splib07_files(path for path, lines in heads.items() if is_splib07(lines))
    if not spectra:
        raise InputError(
            f"{source}: holds no USGS splib07 or ECOSTRESS spectrum. Give such a folder, or a table or .sli file."
        )
    others = len(heads) - len(spectra)
    notes = [Note("library", f"{source}: read {len(spectra):,} spectra; {others:,} other text files hold none.")]
    return gather(source, spectra, notes if others else [])
