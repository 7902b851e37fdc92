"""Reads ENVI's ASCII plot files: a title, a "Column n: name" line for each column, then the columns."""

import re

import numpy as np

from unmix.errors import InputError
from unmix.readers.libraries.library import Library
from unmix.readers.libraries.library_file import LibraryFile
from unmix.readers.limits import check_library_size
from unmix.readers.text.encodings import read_lines
from unmix.readers.text.numbers import numbers_on_line
from unmix.readers.text.units import to_nanometres, unit_in

_COLUMN = re.compile(r"\s*column\s+\d+\s*:\s*(.*?)(~~.*)?\s*", re.IGNORECASE)


def recognises(file: LibraryFile) -> bool:
    return sum(bool(_COLUMN.fullmatch(line)) for line in file.lines) >= 2


def read(file: LibraryFile) -> Library:
    source = file.source
    titles: list[str] = []
    rows: list[np.ndarray] = []
    for number, line in enumerate(read_lines(file.path), start=1):
        if column := _COLUMN.fullmatch(line):
            titles.append(column[1])
        elif titles and line.strip():
            rows.append(numbers_on_line(source, number, line, len(titles)))
            check_library_size(source, len(titles), len(rows))
    if not rows or len({len(row) for row in rows}) > 1:
        raise InputError(f"{source}: its columns of values are missing or cut short. Export the plot again.")
    table = np.array(rows).T
    wavelengths = to_nanometres(source, table[0], unit_in(titles[0]))
    return Library(table[1:], titles[1:], wavelength_nm=wavelengths.centre_nm, source=source, notes=wavelengths.notes)
