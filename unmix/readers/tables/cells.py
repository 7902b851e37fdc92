"""Reads the cells of a table from delimited text or a workbook."""

import csv
import io
import itertools
import re
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from unmix.errors import InputError
from unmix.readers.limits import check_text_size
from unmix.readers.text.encodings import read_lines

HEAD_ROWS = 120  # enough to tell a table's layout
MOST_REMARK_ROWS = 5000
_PROBE_LETTERS = 1500
_DELIMITERS = ("\t", ";", "|", ",", " ")
_NUMERIC = re.compile(r"""\s*["']?[-+−]?([\d.,'’]+|\d{1,3}(\s\d{3})+(,\d*)?)(e[-+]?\d+)?\s*%?["']?\s*""", re.IGNORECASE)
_PAIR = r"[-+]?\d[\d.e+-]*, *[-+]?[\d.][\d.e+-]*"
_PAIRS = re.compile(rf"\s*{_PAIR}([\t ;]+{_PAIR})+\s*", re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


class Row(NamedTuple):
    number: int  # as an editor or spreadsheet counts
    cells: list[str]  # trimmed; never all empty


def text_rows(path: Path, encoding: str) -> tuple[Iterator[Row], str]:
    """Return the file's rows, and the delimiter that separates their cells."""
    lines = read_lines(path, encoding)
    head, numeric = [], 0
    for line in itertools.islice(lines, MOST_REMARK_ROWS):
        head.append(line)
        numeric += 4 * _digits(line) > len(line[-_PROBE_LETTERS:])
        if numeric == HEAD_ROWS:
            break
    # Remarks may be longer than any row of values, but they come first and have fewer digits.
    probe = [line for line in head if line.strip()][-12:] + sorted(head, key=_digits)[-6:]
    if 2 * sum(map(_holds_pairs, probe)) > len(probe):
        return _split(path, map(_pairs_apart, itertools.chain(head, lines)), "\t"), "\t"
    delimiter = max(_DELIMITERS, key=lambda candidate: _numbers_between(candidate, probe))
    return _split(path, itertools.chain(head, lines), delimiter), delimiter


def workbook_sheets(path: Path) -> Iterator[tuple[str, Iterator[Row]]]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            check_text_size(path, sum(member.file_size for member in archive.infolist()))
        workbook = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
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


def _digits(line: str) -> int:
    return sum(map(line[-_PROBE_LETTERS:].count, "0123456789"))


def _holds_pairs(line: str) -> bool:
    """Say whether a line is like "400, 0.1<tab>400, 0.2", whose commas are no decimal or thousands marks."""
    return bool(_PAIRS.fullmatch(line) and re.search(r", |\.\d*,|,\d{0,2}\.", line))


def _pairs_apart(line: str) -> str:
    """Separate the two halves of each pair by a tab, and put a name that stands alone over its pair's values."""
    if _holds_pairs(line) and "\t" not in line:
        line = re.sub(r"(?<![, ])[ ;]+", "\t", line.strip())
    return "\t".join(pair.replace(",", "\t", 1) if "," in pair else f"\t{pair}" for pair in line.split("\t"))


def _numbers_between(delimiter: str, lines: list[str]) -> float:
    cells = (cell for line in lines for cell in line[-_PROBE_LETTERS:].split(None if delimiter == " " else delimiter))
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
