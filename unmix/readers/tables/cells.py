"""Reads the cells of a table from delimited text or a workbook."""

import csv
import itertools
import re
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from unmix.errors import InputError
from unmix.readers.limits import check_text_size
from unmix.readers.text.encodings import read_lines

HEAD_ROWS = 120  # enough to get past any instrument's preamble
_DELIMITERS = ("\t", ";", "|", ",", " ")
_NUMERIC = re.compile(r"""\s*["']?[-+−]?([\d.,'’]+|\d{1,3}(\s\d{3})+(,\d*)?)(e[-+]?\d+)?\s*%?["']?\s*""", re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


class Row(NamedTuple):
    number: int  # as an editor or spreadsheet counts
    cells: list[str]  # trimmed; never all empty


def text_rows(path: Path, encoding: str) -> tuple[Iterator[Row], str]:
    """The rows, and the delimiter found."""
    lines = read_lines(path, encoding)
    head = list(itertools.islice(lines, HEAD_ROWS))
    delimiter = max(_DELIMITERS, key=lambda candidate: _numbers_between(candidate, head))
    return _split(path, itertools.chain(head, lines), delimiter), delimiter


def workbook_sheets(path: Path) -> Iterator[tuple[str, Iterator[Row]]]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            check_text_size(path, sum(member.file_size for member in archive.infolist()))
        workbook = openpyxl.load_workbook(path.open("rb"), read_only=True, data_only=True)
    except InputError:
        raise
    except Exception:  # openpyxl lets through whatever its zip and XML parsers raise
        raise _damaged_workbook(path) from None
    for sheet in workbook.worksheets:
        sheet.reset_dimensions()  # some writers state them wrongly
        yield sheet.title, _sheet_rows(path, sheet.iter_rows(values_only=True))


def _sheet_rows(path: Path, rows: Iterable[tuple[object, ...]]) -> Iterator[Row]:
    try:
        for number, values in enumerate(rows, start=1):
            if any(cells := ["" if value is None else _trimmed(str(value)) for value in values]):
                yield Row(number, cells)
    except Exception:
        raise _damaged_workbook(path) from None


def _damaged_workbook(path: Path) -> InputError:
    return InputError(f"{path}: cannot be read as an xlsx workbook. Save it again as xlsx or CSV.")


def _numbers_between(delimiter: str, lines: list[str]) -> float:
    longest = sorted(lines, key=len)[-6:]
    cells = (cell for line in longest for cell in line[-1500:].split(None if delimiter == " " else delimiter))
    # Spaces also stand in names and beside other delimiters, so they win only by a wide margin.
    return sum(bool(_NUMERIC.fullmatch(cell)) for cell in cells) * (0.3 if delimiter == " " else 1)


def _split(path: Path, lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            trim = str.strip if all(map(str.isascii, cells)) and cells != ["\x1a"] else _trimmed
            if any(cells := list(map(trim, cells))):
                yield Row(reader.line_num, cells)
    except csv.Error:
        raise InputError(
            f"{path}: row {reader.line_num} has an endless cell. Look for a quote that is never closed."
        ) from None


def _trimmed(cell: str) -> str:
    return cell.translate(_INVISIBLE).strip()
