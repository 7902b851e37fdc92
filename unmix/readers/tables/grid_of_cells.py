"""Reads a small table whole, for the inputs that are not spectra: true fractions, and each band's noise."""

from pathlib import Path

from unmix.errors import InputError
from unmix.readers.addresses import Downloaded
from unmix.readers.signatures import is_library_table
from unmix.readers.tables.cells import text_rows, workbook_sheets
from unmix.readers.text.encodings import encoding_of, first_bytes, is_text
from unmix.readers.text.numbers import NumberStyle, detect_number_style
from unmix.readers.text.spreadsheet_text import from_spreadsheet_text

Cells = list[list[str]]


def is_table(source: str) -> bool:
    path = _path_of(source)
    return path.is_file() and is_library_table(path, first_bytes(path))


def read_cells(source: str) -> tuple[Cells, NumberStyle]:
    """Return the rows of a text file or a workbook's first sheet, equally long and without remarks after "#"."""
    path, delimiter = _path_of(source), ""
    if is_text(first_bytes(path)):
        rows, delimiter = text_rows(path, encoding_of(path))
    else:
        rows = next((rows for _, rows in workbook_sheets(path)), iter(()))
    cells = [list(map(from_spreadsheet_text, row.cells)) for row in rows]
    while cells and cells[0][0].startswith("#") and (delimiter == " " or len(cells[0]) < len(cells[-1])):
        del cells[0]
    if not cells:
        raise InputError(f"{source}: is empty. Give a table with values.")
    width = max(map(len, cells))
    style = detect_number_style(source, (cell for row in cells for cell in row if cell), delimiter)
    return [row + [""] * (width - len(row)) for row in cells], style


def transposed(cells: Cells) -> Cells:
    return [list(column) for column in zip(*cells, strict=True)]


def _path_of(source: str) -> Path:
    return source.copy if isinstance(source, Downloaded) else Path(source)
