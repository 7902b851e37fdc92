"""Reads tables kept as CSV, TSV or other delimited text."""

from dataclasses import replace

from unmix.notes import Note
from unmix.readers.libraries.library import Library
from unmix.readers.libraries.library_file import LibraryFile
from unmix.readers.tables.body import Table
from unmix.readers.tables.cells import text_rows
from unmix.readers.tables.shapes import read_table
from unmix.readers.text.encodings import encoding_of, is_text


def recognises(file: LibraryFile) -> bool:
    return is_text(file.head)


def read(file: LibraryFile) -> Library:
    encoding = encoding_of(file.path)
    rows, delimiter = text_rows(file.path, encoding)
    library = read_table(Table(file.source, rows, delimiter))
    if encoding.startswith("utf"):
        return library
    note = Note("library", f"{file.source} is not UTF-8; read as {encoding}. If names look wrong, save it as UTF-8.")
    return replace(library, notes=(note, *library.notes))
