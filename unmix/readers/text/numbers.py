"""Parses numbers as spreadsheets write them in different countries."""

import math
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from unmix.errors import InputError

MISSING = {"", "nan", "-nan", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "null"}
_MISSING_NUMBER = MISSING | {"none", "missing", "nodata", "-", "--", "–", "—"}
_SPACERS = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "'": " ", "’": " "})
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)


def _grouped(mark: str) -> str:
    return rf"[-+]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+"


@dataclass(frozen=True)
class NumberStyle:
    decimal_comma: bool = False
    grouping_dots: bool = False

    def parse(self, cell: str) -> float | None:
        """Return the cell's number, NaN if it says that it is missing, or None if it is not a number."""
        if self.is_missing(cell):
            return math.nan
        if not self.decimal_comma and _PLAIN.fullmatch(cell):
            return value if math.isfinite(value := float(cell)) else None
        text, divisor = unicodedata.normalize("NFKC", cell).translate(_SPACERS).strip(), 1
        if text.endswith("%"):
            text, divisor = text[:-1].strip(), 100
        if re.match(_grouped(" ") + r"([.,]\d*)?$", text):
            text = text.replace(" ", "")
        if not self.decimal_comma:
            text = text.replace(",", "") if re.match(_grouped(",") + r"(\.\d*)?$", text) else text
        elif re.match(_grouped(".") + (r"(,\d*)?$" if self.grouping_dots else r",\d*$"), text):
            text = text.replace(".", "").replace(",", ".")
        else:
            text = text.replace(",", ".")
        return float(text) / divisor if _PLAIN.fullmatch(text) and math.isfinite(float(text)) else None

    def is_missing(self, cell: str) -> bool:
        return cell.lower() in _MISSING_NUMBER

    def is_number(self, cell: str) -> bool:
        return (value := self.parse(cell)) is not None and not math.isnan(value)


def detect_number_style(source: object, cells: Iterable[str], delimiter: str) -> NumberStyle:
    """Tell from sample cells which mark is the decimal one. `delimiter` is empty for a workbook."""
    marked = {cell.translate(_SPACERS).replace(" ", "").rstrip("%") for cell in cells if cell[:1] in "0123456789-+−.,'"}

    def found(pattern: str, unless: str = "") -> bool:
        return any(re.fullmatch(pattern, cell, re.IGNORECASE) and not re.fullmatch(unless, cell) for cell in marked)

    if found(_grouped(".") + r",\d+"):
        # Beside a workbook's text stand its real numbers, in which a dot is always the decimal mark.
        return NumberStyle(decimal_comma=True, grouping_dots=bool(delimiter))
    if found(r"[-+]?\d*,\d+(e[-+]?\d+)?", unless=_grouped(",")):
        return NumberStyle(decimal_comma=True)
    if found(r"[-+]?[\d,]*\.\d+(e[-+]?\d+)?", unless=_grouped(".")):
        return NumberStyle()
    # Only forms like 1,234 or 1.234 are left. Whole numbers beside them mean that the mark groups thousands.
    if delimiter == ";" and found(_grouped(".")) and found(r"\d{3}"):
        raise InputError(
            f"{source}: it is unclear whether a value such as 1.234 is near one or above a thousand. "
            "Save the table without thousands separators."
        )
    return NumberStyle(decimal_comma=delimiter == ";" and found(_grouped(",")))


def number_block(source: object, text: str, start: int, count: int) -> np.ndarray:
    """Parse the text from `start` on as rows of `count` values separated by spaces."""
    block = text[start:].rstrip("\x1a\0 \t\n")
    if not block.strip():
        return np.empty((0, count))
    with suppress(ValueError):
        values = _plain_block(block.replace(",", "."))
        if values.shape[1] == count and not np.isinf(values).any():
            return values
    # The slow way reads rarer spellings, and names the place of a fault.
    lines = enumerate(block.split("\n"), start=text.count("\n", 0, start) + 1)
    rows = [numbers_on_line(source, number, line, count) for number, line in lines if line.strip()]
    return np.array(rows).reshape(-1, count)


def _plain_block(block: str) -> np.ndarray:
    """Parse rows of plain numbers. If all have as many decimals, parse them as integers, which is much faster."""
    decimals = len(block[-40:].rpartition(".")[2])
    letters = np.frombuffer((block + " " * (decimals + 1)).encode("ascii"), np.uint8)
    dots = np.flatnonzero(letters == ord("."))
    digits_follow = all((letters[dots + place] - ord("0") < 10).all() for place in range(1, decimals + 1))
    if (
        0 < decimals < 10
        and digits_follow
        and (letters[dots + decimals + 1] <= ord(" ")).all()
        and letters.max() <= ord("9")
    ):
        whole = np.loadtxt(block.replace(".", "").split("\n"), np.int64, comments=None, ndmin=2)
        if whole.size == dots.size and np.abs(whole).max() < 2**53:
            return whole / 10**decimals
    return np.loadtxt(block.split("\n"), comments=None, ndmin=2)


def numbers_on_line(source: object, number: int, line: str, count: int) -> np.ndarray:
    """Parse one row of values separated by spaces, in which a comma can only be a decimal one."""
    cells = line.split()
    values = [NumberStyle(decimal_comma=True).parse(cell) for cell in cells]
    if None in values:
        column = values.index(None)
        raise InputError(
            f"{source}: row {number}, column {column + 1} holds {cells[column][:40]!r}, "
            "which is not a number. Correct it."
        )
    if len(values) != count:
        raise InputError(f"{source}: row {number} has {len(values)} values, not {count}. Complete or remove it.")
    return np.array(values)
