"""Writes CSV files that a spreadsheet opens safely, and that unmix reads back as they were."""

import csv
import math
from collections.abc import Iterable
from pathlib import Path

from unmix.readers.text.spreadsheet_text import to_spreadsheet_text


def write_csv(path: Path, rows: Iterable[Iterable[object]]) -> None:
    """Write text as text, numbers in full, and an empty cell for None or NaN."""
    cells = [[_cell(value) for value in row] for row in rows]
    # Excel needs a byte-order mark to read UTF-8, and other programs are spared one where all is ASCII.
    encoding = "utf-8" if all(cell.isascii() for row in cells for cell in row) else "utf-8-sig"
    with path.open("w", newline="", encoding=encoding, errors="replace") as file:
        csv.writer(file, lineterminator="\n").writerows(cells)


def _cell(value: object) -> str:
    if isinstance(value, str):
        return to_spreadsheet_text(value)
    return "" if value is None or (isinstance(value, float) and math.isnan(value)) else str(value)
