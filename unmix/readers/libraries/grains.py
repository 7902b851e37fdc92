"""Reads the density and grain size of each spectrum from a library's columns."""

import re

import numpy as np

from unmix.readers.libraries.library import Library

_TITLES = {
    "density": re.compile(r"((grain|particle|solid|mineral) ?)?(density|rho)\b|specific gravity"),
    "grain size": re.compile(
        r"((mean|median) )?((grain|particle) ?(size|diameter|radius)|diameter|radius|size\b|d50\b)"
    ),
}
_AMOUNT = r"(\d+(?:[.,]\d*)?(?:e[-+]?\d+)?|[.,]\d+)\s*([^\W\d]*)"  # a number, and any letters of its unit
_VALUE = re.compile(rf"(?P<below>[<≤]=?)?[~≈]?\s*{_AMOUNT}(?:\s*[-–]\s*{_AMOUNT})?(?:\D.*)?")
_MICROMETRES = {"nm": 1e-3, "nano": 1e-3, "mm": 1e3, "mill": 1e3, "cm": 1e4, "cent": 1e4}
_MOST_GRAMS_PER_CM3 = 100.0  # a greater density is in kg/m³


def grain_columns(library: Library) -> dict[str, str]:
    """Return the titles of the columns that hold "density" and "grain size", where the library has them."""
    found: dict[str, str] = {}
    for title in library.metadata:
        for quantity, pattern in _TITLES.items():
            if pattern.match(" ".join(title.casefold().replace("_", " ").replace("-", " ").replace(".", " ").split())):
                found.setdefault(quantity, title)
    return found


def column_values(library: Library, title: str) -> np.ndarray:
    """Return a column as numbers above zero in one unit, with NaN for any other cell."""
    values = np.array([_value(cell) for cell in library.metadata[title]])
    is_density = grain_columns(library).get("density") == title
    return np.where(is_density & (values > _MOST_GRAMS_PER_CM3), values / 1000, values)


def _value(cell: str) -> float:
    """Return a cell's number or NaN. A sieved fraction, such as "45-75 µm" or "<45", gives its middle."""
    match = _VALUE.fullmatch(cell.strip().casefold().replace("to", " - "))
    if not match:
        return np.nan
    low, low_unit, high, high_unit = match.groups()[1:]
    ends = [
        float(number.replace(",", ".")) * _MICROMETRES.get((unit or "")[:4], 1)
        for number, unit in ((low, low_unit or high_unit), (high, high_unit))
        if number
    ]
    value = sum(ends) / (len(ends) + bool(match["below"]))
    return value if 0 < value < np.inf else np.nan
