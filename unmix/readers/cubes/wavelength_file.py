"""The file given to `--wavelengths`."""

import itertools
from pathlib import Path

import numpy as np

from unmix.errors import InputError
from unmix.readers.envi_header import read_envi_header
from unmix.readers.tables.band_axis import WAVELENGTH_LABEL
from unmix.readers.tables.body import FWHM
from unmix.readers.tables.cells import text_rows
from unmix.readers.text.encodings import encoding_of
from unmix.readers.text.numbers import detect_number_style
from unmix.readers.text.units import Wavelengths, are_band_numbers, to_nanometres, unit_in


def read_wavelength_file(source: str, bands: int) -> Wavelengths:
    """Read an ENVI header, or numbers with a line (or column) for each band: [index] centre [FWHM]."""
    path = Path(source)
    found = read_envi_header(path).wavelengths(bands) if path.suffix.lower() == ".hdr" else _read_table(path, bands)
    if found.centre_nm is None:
        raise InputError(f"{source}: holds no wavelengths. Give one for each band, a line each, in nm or µm.")
    return found


def _read_table(path: Path, bands: int) -> Wavelengths:
    rows, delimiter = text_rows(path, encoding_of(path))
    lines = [[cell for cell in row.cells if cell] for row in rows]
    style = detect_number_style(path, (cell for line in lines for cell in line), delimiter)

    def numbers(line: list[str]) -> list[float | None]:
        return [style.parse(cell) for cell in line if style.is_number(cell)]

    headers = [line for line in lines if 2 * len(numbers(line)) < len(line)]
    body = [line for line in lines if 2 * len(numbers(line)) >= len(line)]
    incomplete = [line for line in body if len(numbers(line)) != len(numbers(body[-1]))]
    body = [line for line in body if line not in incomplete]
    table = list(map(numbers, body))
    if len(table) != bands and not (table and len(table[0]) == bands):
        if incomplete and len(table) + len(incomplete) == bands:
            odd = " ".join(min(incomplete, body, key=len)[0])[:60]
            raise InputError(f"{path}: the line {odd!r} has another count of numbers than the rest. Correct it.")
        count = len(table[0]) if len(table) == 1 else len(table)
        raise InputError(f"{path}: lists {count} wavelengths, and the cube has {bands} bands. Give one for each.")
    columns = list(np.array(table).T if len(table) == bands else np.array(table))
    # A title stands above a column of numbers, or in front of a row of them.
    titles = [line[0] for line in body]
    if len(table) == bands:
        header = next((line for line in headers if len(line) == len(body[-1])), body[-1])
        titles = [title for title, cell in zip(header, body[-1], strict=True) if style.is_number(cell)]
    centres, fwhm = _centres_and_widths(titles, columns)
    return to_nanometres(path, centres, unit_in(" ".join(itertools.chain(titles, *headers))), fwhm)


def _centres_and_widths(titles: list[str], columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray | None]:
    """Pick the columns of centres and widths by their titles, or else by their order."""
    titled = list(zip(titles, columns, strict=True))
    widths = [column for title, column in titled if FWHM.fullmatch(title)]
    if centres := [column for title, column in titled if WAVELENGTH_LABEL.fullmatch(title)]:
        return centres[0], next(iter(widths), None)
    others = [column for title, column in titled if not FWHM.fullmatch(title)] or columns
    if len(others) > 1 and are_band_numbers(others[0]):
        del others[0]
    return others[0], next(iter(widths + others[1:]), None)
