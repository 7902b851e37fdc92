"""ECOSTRESS (and ASTER) spectrum files: "Key: value" lines, then wavelength and reflectance."""

import re
from pathlib import Path

import numpy as np

from unmix.errors import InputError
from unmix.readers.libraries.spectrum_files import SpectrumFile
from unmix.readers.text.encodings import read_lines
from unmix.readers.text.numbers import numbers_on_line
from unmix.readers.text.units import to_nanometres, unit_in

_VALUES = re.compile(r"\s*[\d.][\d.,eE+-]*\s+\S+\s*")
_CLASS_FIELDS = ("type", "class", "subclass", "genus", "species", "particle size")


def is_ecostress(lines: list[str]) -> bool:
    return any(line.strip().lower().startswith("x units") for line in lines)


def read_ecostress_file(path: Path) -> SpectrumFile:
    fields: dict[str, str] = {}
    rows: list[np.ndarray] = []
    for number, line in enumerate(read_lines(path), start=1):
        if line.strip() and "y units" in fields and (rows or _VALUES.fullmatch(line)):
            rows.append(numbers_on_line(path, number, line, 2))
        elif ":" in line:
            key, value = line.split(":", 1)
            fields.setdefault(key.strip().lower(), " ".join(value.split()))
    centres, values = np.array(rows).reshape(-1, 2).T
    wavelength_nm = to_nanometres(path, centres, unit_in(fields.get("x units", ""))).centre_nm
    if wavelength_nm is None:
        raise InputError(f"{path}: holds no pairs of wavelength and reflectance. Remove it, or download it again.")
    units = fields["y units"].lower()
    return SpectrumFile(
        path,
        fields.get("name") or path.stem,
        wavelength_nm,
        values / 100 if "percent" in units or "%" in units else values,
        metadata={key.title(): fields[key] for key in _CLASS_FIELDS if key in fields},
    )
