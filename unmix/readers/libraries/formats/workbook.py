"""Reads tables kept in an xlsx workbook."""

from dataclasses import replace

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.libraries.library import Library
from unmix.readers.libraries.library_file import LibraryFile
from unmix.readers.tables.body import Table
from unmix.readers.tables.cells import workbook_sheets
from unmix.readers.tables.shapes import labels_its_bands, read_table


def recognises(file: LibraryFile) -> bool:
    return file.head.startswith(b"PK\x03\x04")


def read(file: LibraryFile) -> Library:
    """Read the first sheet that labels its bands, or else the first that holds numbers."""
    tables, refusals = [], []
    for title, rows in workbook_sheets(file.path):
        try:
            table = Table(file.source, rows, delimiter="")
            tables.append((labels_its_bands(table), title, table))
        except InputError as refusal:
            refusals.append(refusal)
    if not tables:
        raise refusals[0] if refusals else InputError(f"{file.source}: has no sheets. Save the library as CSV.")
    _, title, table = max(tables, key=lambda sheet: sheet[0])
    library = read_table(table)
    notes = [Note("library", f"{file.source}: read the sheet {title!r}.")] if len(tables) + len(refusals) > 1 else []
    return replace(library, notes=(*notes, *library.notes))
