"""Reads the density and grain size of each spectrum from a library's columns."""

import re

import numpy as np

from unmix.readers.libraries.library import Library

_TITLES = {
    "density": re.compile(r"((grain|particle|solid|mineral) ?)?(density|rho)\b|specific gravity"),
    "grain size": re.compile(r"((mean|median) )?((grain|particle) ?(size|diameter)|diameter|size\b|d50\b)"),
}
_NUMBER = r"(\d+(?:[.,]\d*)?(?:e[-+]?\d+)?|[.,]\d+)"
_VALUE = re.compile(rf"(?P<below>[<≤]=?)?\s*{_NUMBER}(?:\s*(?:-|–|to)\s*{_NUMBER})?\s*(?P<unit>\D.*)?")
_MICROMETRES = {"nm": 1e-3, "mm": 1e3, "cm": 1e4}


def grain_columns(library: Library) -> dict[str, str]:
    """Return the titles of the columns that hold "density" and "grain size", where the library has them."""
    found: dict[str, str] = {}
    for title in library.metadata:
        for quantity, pattern in _TITLES.items():
            if pattern.match(" ".join(title.casefold().replace("_", " ").replace("-", " ").replace(".", " ").split())):
                found.setdefault(quantity, title)
    return found


def column_values(library: Library, title: str) -> np.ndarray:
    """Return a column as numbers above zero, with NaN for any other cell."""
    return np.array([_value(cell) for cell in library.metadata[title]])


def _value(cell: str) -> float:
    """A sieved fraction, such as "45-75 µm" or "<45", counts as the middle of its range."""
    match = _VALUE.fullmatch(cell.strip().casefold())
    if not match:
        return np.nan
    ends = [float(end.replace(",", ".")) for end in match.group(2, 3) if end] + [0.0] * bool(match["below"])
    value = sum(ends) / len(ends) * _MICROMETRES.get((match["unit"] or "").strip(), 1)
    return value if 0 < value < np.inf else np.nan
