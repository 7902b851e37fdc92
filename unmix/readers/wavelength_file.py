"""The file given to `--wavelengths`."""

from pathlib import Path

import numpy as np

from unmix.errors import InputError
from unmix.readers.cells import text_rows
from unmix.readers.envi_header import read_envi_header
from unmix.readers.numbers import detect_number_style
from unmix.readers.text import encoding_of
from unmix.readers.units import Wavelengths, are_band_numbers, to_nanometres, unit_in


def read_wavelength_file(source: str, bands: int) -> Wavelengths:
    """An ENVI header, or numbers with a line (or column) for each band: [index] centre [FWHM]."""
    path = Path(source)
    found = read_envi_header(path).wavelengths(bands) if path.suffix.lower() == ".hdr" else _read_table(path, bands)
    if found.centre_nm is None:
        raise InputError(f"{source}: holds no wavelengths. Give one for each band, a line each, in nm or µm.")
    return found


def _read_table(path: Path, bands: int) -> Wavelengths:
    rows, delimiter = text_rows(path, encoding_of(path))
    lines = [[cell for cell in row.cells if cell] for row in rows]
    style = detect_number_style(path, (cell for line in lines for cell in line), delimiter)
    numbers = [[style.parse(cell) for cell in line if style.is_number(cell)] for line in lines]
    is_data = [2 * len(values) >= len(line) for values, line in zip(numbers, lines, strict=True)]
    table = [values for values, data in zip(numbers, is_data, strict=True) if data]
    table = [values for values in table if len(values) == len(table[-1])]
    if len(table) != bands and not (table and len(table[0]) == bands):
        count = len(table[0]) if len(table) == 1 else len(table)
        raise InputError(f"{path}: lists {count} wavelengths, and the cube has {bands} bands. Give one for each.")
    columns = list(np.array(table).T if len(table) == bands else np.array(table))
    if len(columns) > 1 and are_band_numbers(columns[0]):
        del columns[0]
    heading = " ".join(cell for line, data in zip(lines, is_data, strict=True) if not data for cell in line)
    return to_nanometres(path, columns[0], unit_in(heading), columns[1] if len(columns) > 1 else None)
