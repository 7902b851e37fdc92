"""Tables with a spectrum in each column."""

import itertools
from collections.abc import Sequence

import numpy as np

from unmix.errors import InputError
from unmix.readers.libraries.library import Library
from unmix.readers.limits import check_library_size
from unmix.readers.tables.band_axis import BAND_LABEL, WAVELENGTH_LABEL, band_label, cell_at
from unmix.readers.tables.body import BROKEN_BAND, FWHM, NOT_A_SPECTRUM, Table
from unmix.readers.tables.cells import Row

_MOST_HEADER_ROWS = 12


def read_spectra_in_columns(table: Table) -> Library:
    body, axis = table.head[table.layout.first_data :], table.layout.axis
    width = max(len(row.cells) for row in (body if table.ragged else (body[0], body[len(body) // 2])))
    # A column of words holds remarks. An empty one may belong to a spectrum that starts further down.
    filled = [c for c in range(width) if c != axis and any(table.style.is_number(cell_at(row, c)) for row in body)]
    columns = [
        c for c in range(min(filled, default=width), width) if c != axis and not any(cell_at(row, c) for row in body)
    ]
    headers = _header_rows(table, filled)
    titles = [" ".join(filter(None, (cell_at(row, column) for row in headers))) for column in range(width)]
    columns = sorted(filled + [column for column in columns if titles[column]])

    bands, values = _read_body(table, columns, titles)
    fwhm = next((column for at, column in zip(columns, values, strict=True) if FWHM.fullmatch(titles[at])), None)
    is_spectrum = [
        not _describes_bands(table, titles[at], column, bands) for at, column in zip(columns, values, strict=True)
    ]
    metadata: dict[str, Sequence[str]] = {}
    for row in headers:
        key = "" if axis is None else cell_at(row, axis).lstrip("# ")
        is_names = not key or WAVELENGTH_LABEL.fullmatch(key) or BAND_LABEL.fullmatch(key)
        if any(labels := [cell_at(row, at) for at in itertools.compress(columns, is_spectrum)]):
            metadata.setdefault("name" if is_names else key, labels)
    wavelengths = table.wavelengths(bands, "" if axis is None else titles[axis], fwhm)
    return table.library(values[np.array(is_spectrum, dtype=bool)], metadata, wavelengths)


def _header_rows(table: Table, columns: list[int]) -> list[Row]:
    """The rows just above the body that have a cell for most spectra. Titles have fewer."""
    first, axis = table.layout.first_data, table.layout.axis
    above = table.head[max(first - _MOST_HEADER_ROWS, 0) : first][::-1]
    # Between the names and the body, a row may hold only the wavelengths' unit.
    units = [row for row in above[:1] if not any(cell_at(row, column) for column in columns)]
    headers = units + list(
        itertools.takewhile(
            lambda row: 2 * sum(bool(cell_at(row, c)) for c in columns) > len(columns), above[len(units) :]
        )
    )
    if len(headers) > 1 and axis is not None:
        last = headers[0]
        if BROKEN_BAND.fullmatch(cell_at(last, axis)) and all(table.style.is_number(cell_at(last, c)) for c in columns):
            raise table.not_a_wavelength(last, axis)
    return headers[::-1]


def _read_body(table: Table, columns: list[int], titles: list[str]) -> tuple[list[str], np.ndarray]:
    """The label of each band, and the values as (columns, bands)."""
    bands: list[str] = []
    rows, axis = [], table.layout.axis
    for row, values in table.numeric_rows(columns, titles) if columns else ():
        label = "" if axis is None else cell_at(row, axis)
        if NOT_A_SPECTRUM.fullmatch(label):
            table.skipped.append(row.number)
            continue
        if bands and band_label(bands[0], table.style) and not band_label(label, table.style):
            raise table.not_a_wavelength(row, axis or 0)
        rows.append(values)
        bands.append(label)
        check_library_size(table.source, len(columns), len(rows))
    return bands, np.array(rows).reshape(len(rows), len(columns)).T


def _describes_bands(table: Table, title: str, values: np.ndarray, bands: list[str]) -> bool:
    if np.isnan(values).all() or (len(values) > 2 and values[0] in (0, 1) and (np.diff(values) == 1).all()):
        return True
    if WAVELENGTH_LABEL.fullmatch(title) and np.nanmin(values) > 0.19 and 2 * (np.diff(values) > 0).sum() > len(values):
        axis = np.array([table.style.parse(band) or np.nan for band in bands])
        if not any(np.allclose(values * factor, axis, rtol=1e-3) for factor in (1, 1e3, 1e-3)):
            raise InputError(f"{table.source}: has wavelength columns that differ. Give all spectra the same one.")
        return True
    return any(pattern.fullmatch(title) for pattern in (FWHM, NOT_A_SPECTRUM, BAND_LABEL))
