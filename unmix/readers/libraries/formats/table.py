"""Libraries kept as tables: CSV, TSV, other delimited text and xlsx, with a spectrum in each row or column."""

from dataclasses import replace
from pathlib import Path

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.libraries.library import Library
from unmix.readers.tables.body import Table
from unmix.readers.tables.by_column import read_spectra_in_columns
from unmix.readers.tables.by_row import read_spectra_in_rows
from unmix.readers.tables.cells import text_rows, workbook_sheets
from unmix.readers.text.encodings import LEGACY_ENCODINGS, encoding_of


def read_text_table(source: str, path: Path) -> Library:
    encoding = encoding_of(path)
    rows, delimiter = text_rows(path, encoding)
    library = _read(Table(source, rows, delimiter))
    if encoding in LEGACY_ENCODINGS:
        note = Note("library", f"{source} is not UTF-8; read as {encoding}. Check any names with accents.")
        return replace(library, notes=(note, *library.notes))
    return library


def read_workbook(source: str, path: Path) -> Library:
    """The first sheet that has a band axis, or failing that the first that holds numbers."""
    tables, refusals = [], []
    for title, rows in workbook_sheets(path):
        try:
            tables.append((title, Table(source, rows, delimiter="")))
        except InputError as refusal:
            refusals.append(refusal)
    if not tables:
        raise refusals[0] if refusals else InputError(f"{source}: has no sheets. Save the library as CSV.")
    title, table = max(tables, key=lambda sheet: sheet[1].layout.axis is not None)
    library = _read(table)
    notes = [Note("library", f"{source}: read the sheet {title!r}.")] if len(tables) + len(refusals) > 1 else []
    return replace(library, notes=(*notes, *library.notes))


def _read(table: Table) -> Library:
    return read_spectra_in_columns(table) if table.layout.by_column else read_spectra_in_rows(table)
