"""Reads tables with a spectrum in each row."""

import numpy as np

from unmix.readers.libraries.library import Library
from unmix.readers.limits import check_library_size
from unmix.readers.tables.band_axis import WAVELENGTH_LABEL, cell_at
from unmix.readers.tables.body import BROKEN_BAND, FWHM, NOT_A_SPECTRUM, Table
from unmix.readers.tables.cells import Row
from unmix.readers.tables.unknown_bands import unknown_bands
from unmix.readers.text.band_labels import band_key, is_colour, parse_band_label


def read_spectra_in_rows(table: Table) -> Library:
    columns, axis = table.layout.band_columns, table.layout.axis
    header = Row(0, [""] * len(table.head[table.layout.first_data].cells)) if axis is None else table.head[axis]
    columns = _with_unknown_bands(table, header, columns)
    others = sorted(set(range(len(header.cells))) - set(columns))
    _refuse_broken_band(table, header, others)
    spectra, labels, fwhm = [], [], None
    for row, values in table.numeric_rows(columns, header.cells):
        described = [cell_at(row, column) for column in others]
        if any(map(FWHM.fullmatch, described[:2])):
            fwhm = values
        elif any(map(NOT_A_SPECTRUM.fullmatch, described[:2])):
            table.skipped.append(row.number)
        else:
            spectra.append(values)
            labels.append(described)
            check_library_size(table.source, len(spectra), len(columns))
    metadata = {
        header.cells[column].lstrip("# ") or f"column {column + 1}": values
        for column, values in zip(others, zip(*labels, strict=True), strict=False)
        if any(values)
    }
    title = " ".join(filter(WAVELENGTH_LABEL.fullmatch, (header.cells[column] for column in others)))
    bands = [header.cells[column] for column in columns]
    wavelengths = table.wavelengths(bands, title, fwhm)
    table.note_unlabelled_bands()
    if wavelengths.centre_nm is None and any(map(band_key, bands)):
        table.note_numeric_metadata(metadata)
    return table.library(np.array(spectra), metadata, wavelengths, bands)


def _with_unknown_bands(table: Table, header: Row, columns: tuple[int, ...]) -> tuple[int, ...]:
    if not any(is_colour(header.cells[column]) for column in columns[:1]):
        return columns
    body = table.head[table.layout.first_data :]
    values = {
        column: np.array([table.style.parse(cell_at(row, column)) for row in body], dtype=np.float64)
        for column in range(len(header.cells))
    }
    return tuple(sorted([*columns, *unknown_bands(header.cells, values, columns)]))


def _refuse_broken_band(table: Table, header: Row, others: list[int]) -> None:
    """Refuse numbers under a mistyped wavelength, which would otherwise pass as metadata."""
    columns, below = table.layout.band_columns, table.head[table.layout.first_data :][:1]
    if not (columns and below and (label := parse_band_label(header.cells[columns[0]], table.style))):
        return
    for column in others:
        beside = column and columns[0] - 1 <= column <= columns[-1] + 1
        # Sorting named bands by the alphabet may put a column such as ID among them.
        suspect = (columns[0] < column < columns[-1] and not label.key) or (
            beside and BROKEN_BAND.fullmatch(header.cells[column])
        )
        if suspect and table.style.is_number(cell_at(below[0], column)):
            raise table.not_a_wavelength(header, column)
