"""Numbers as spreadsheets write them in different countries."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from unmix.errors import InputError

_MISSING = {"", "nan", "na", "#n/a", "null"}
_SPACERS = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "'": " ", "’": " "})
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)


def _grouped(mark: str) -> str:
    return rf"[-+]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+"


@dataclass(frozen=True)
class NumberStyle:
    decimal_comma: bool = False
    grouping_dots: bool = False

    def parse(self, cell: str) -> float | None:
        """NaN for a cell that says it is missing; None for one that is not a number."""
        if cell.lower() in _MISSING:
            return math.nan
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

    def is_number(self, cell: str) -> bool:
        return (value := self.parse(cell)) is not None and not math.isnan(value)


def detect_number_style(source: object, cells: Iterable[str], delimiter: str) -> NumberStyle:
    marked = {cell.translate(_SPACERS).replace(" ", "").rstrip("%") for cell in cells if cell[:1] in "0123456789-+−.,"}

    def found(pattern: str, unless: str = "") -> bool:
        return any(re.fullmatch(pattern, cell, re.IGNORECASE) and not re.fullmatch(unless, cell) for cell in marked)

    if found(_grouped(".") + r",\d+"):
        return NumberStyle(decimal_comma=True, grouping_dots=True)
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


def numbers_on_line(source: object, number: int, line: str, count: int) -> np.ndarray:
    """For formats whose values are separated by spaces, so that a comma can only be a decimal one."""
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
