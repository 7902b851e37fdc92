"""Reads tables with a spectrum in each column."""

import itertools
from collections.abc import Sequence

import numpy as np

from unmix.errors import InputError
from unmix.readers.libraries.library import Library, name_column
from unmix.readers.limits import check_library_size
from unmix.readers.tables.band_axis import BAND_LABEL, ROW_NUMBER_LABEL, WAVELENGTH_LABEL, cell_at, is_axis_title
from unmix.readers.tables.body import BROKEN_BAND, FWHM, NOT_A_SPECTRUM, Table
from unmix.readers.tables.cells import Row
from unmix.readers.tables.long_form import bands_repeat, unclear_values
from unmix.readers.tables.unknown_bands import unknown_bands
from unmix.readers.text.band_labels import band_key, is_colour, parse_band_label

_LABEL_COLUMNS = 8


def read_spectra_in_columns(table: Table) -> Library:
    unknown = _admit_unknown_bands(table)
    body, axis = table.head[table.layout.first_data :], table.layout.axis
    width = max(len(row.cells) for row in (body if table.ragged else (body[0], body[len(body) // 2])))
    # A column of words holds remarks. An empty one may belong to a spectrum that starts further down.
    filled = [c for c in range(width) if c != axis and any(table.style.is_number(cell_at(row, c)) for row in body)]
    columns = [
        c
        for c in range(min(filled, default=width), width)
        if c != axis and all(table.style.is_missing(cell_at(row, c)) for row in body)
    ]
    headers = _header_rows(table, filled, width)
    titles = [" ".join(filter(None, (cell_at(row, column) for row in headers))) for column in range(width)]
    columns = sorted(filled + [column for column in columns if titles[column]])

    rows, values, other_rows = _read_body(table, columns, titles, unknown)
    bands = ["" if axis is None else cell_at(row, axis) for row in rows]
    if axis is not None and all(bands) and bands and bands_repeat(bands):
        raise unclear_values(table.source, [titles[at] or f"column {at + 1}" for at in columns])
    fwhm = next((column for at, column in zip(columns, values, strict=True) if FWHM.fullmatch(titles[at])), None)
    is_spectrum = [
        not _describes_bands(table, at, titles[at], column, bands) for at, column in zip(columns, values, strict=True)
    ]
    metadata: dict[str, Sequence[str]] = {}
    for row in headers + other_rows:
        key = "" if axis is None else cell_at(row, axis).lstrip("# ")
        if any(labels := [cell_at(row, at) for at in itertools.compress(columns, is_spectrum)]):
            metadata.setdefault("name" if key.lower() in ("", "x") or is_axis_title(key) else key, labels)
    wavelengths = table.wavelengths(bands, "" if axis is None else titles[axis], fwhm)
    table.note_unlabelled_bands()
    if wavelengths.centre_nm is None and any(map(band_key, bands)):
        table.note_numeric_metadata(metadata)
    # Beside the wavelengths, another column may name the bands.
    for at in range(width):
        if BAND_LABEL.fullmatch(titles[at]) and all(band_key(cell_at(row, at)) for row in rows):
            bands = [cell_at(row, at) for row in rows]
    return table.library(values[np.array(is_spectrum, dtype=bool)], metadata, wavelengths, bands)


def _admit_unknown_bands(table: Table) -> set[str]:
    """Return the unknown names among bands named by colour, and start the table's values at the first band."""
    first, axis = table.layout.first_data, table.layout.axis
    if axis is None or not is_colour(cell_at(table.head[first], axis)):
        return set()
    labels = [cell_at(row, axis) for row in table.head]
    values = {
        index: np.array(list(map(table.style.parse, row.cells[axis + 1 :])), dtype=np.float64)
        for index, row in enumerate(table.head)
        if not is_axis_title(labels[index])
    }
    found = unknown_bands(labels, values, [index for index in values if index >= first and band_key(labels[index])])
    table.layout = table.layout._replace(first_data=min([first, *found]))
    return {labels[index] for index in found}


def _header_rows(table: Table, columns: list[int], width: int) -> list[Row]:
    """Return the rows above the values that describe each spectrum, without titles and remarks."""
    first, axis = table.layout.first_data, table.layout.axis
    above = table.head[:first][::-1]

    def has_most_cells(row: Row) -> bool:
        return 2 * sum(bool(cell_at(row, column)) for column in columns) > len(columns)

    def names_spectra(row: Row) -> bool:
        key = "" if axis is None else cell_at(row, axis)
        return has_most_cells(row) and (is_axis_title(key) or name_column([key]) is not None)

    # Between the names and the values, a row may hold only the wavelengths' unit.
    units = [row for row in above[:1] if not any(cell_at(row, column) for column in columns)]
    headers = units + list(itertools.takewhile(has_most_cells, above[len(units) :]))
    if not any(map(names_spectra, headers)):
        # A database export has a row for each attribute, which few spectra may have.
        headers = next((above[: at + 1] for at, row in enumerate(above) if names_spectra(row)), headers)
    if len(headers) > 1 and axis is not None:
        last = headers[0]
        if BROKEN_BAND.fullmatch(cell_at(last, axis)) and all(table.style.is_number(cell_at(last, c)) for c in columns):
            raise table.not_a_wavelength(last, axis)
    # A row with more cells than the table is a remark that the delimiter split, so its cells are out of place.
    longest = max(width, min((len(row.cells) for row in headers if names_spectra(row)), default=0))
    return [row for row in headers[::-1] if len(row.cells) <= longest or not any(row.cells[width:])] or headers[:1]


def _read_body(
    table: Table, columns: list[int], titles: list[str], unknown: set[str]
) -> tuple[list[Row], np.ndarray, list[Row]]:
    """Return the bands' rows, their values as (columns, bands), and the rows of metadata among named bands."""
    rows: list[Row] = []
    other_rows, values, axis = [], [], table.layout.axis
    labels = () if axis is None else (cell_at(row, axis) for row in table.head[table.layout.first_data :])
    first = parse_band_label(next((label for label in labels if label not in unknown), ""), table.style)
    for row, numbers in table.numeric_rows(columns, titles) if columns else ():
        label = "" if axis is None else cell_at(row, axis)
        if NOT_A_SPECTRUM.fullmatch(label):
            table.skipped.append(row.number)
        elif first and label not in unknown and not parse_band_label(label, table.style):
            if not first.key or BROKEN_BAND.fullmatch(label):
                raise table.not_a_wavelength(row, axis or 0)
            other_rows.append(row)
        else:
            values.append(numbers)
            # Only the labels are needed, and a row may have thousands of cells.
            rows.append(Row(row.number, row.cells[: (axis or 0) + _LABEL_COLUMNS]))
            check_library_size(table.source, len(columns), len(rows))
    return rows, np.array(values).reshape(len(values), len(columns)).T, other_rows


def _describes_bands(table: Table, column: int, title: str, values: np.ndarray, bands: list[str]) -> bool:
    """Say whether a column of numbers is no spectrum, but row numbers, widths, flags or the wavelengths again."""
    if np.isnan(values).all() or (len(values) > 2 and values[0] in (0, 1) and (np.diff(values) == 1).all()):
        return True
    if (values == np.round(values)).all() and (
        ROW_NUMBER_LABEL.fullmatch(title)
        or BAND_LABEL.fullmatch(title)
        or (not title and column < (table.layout.axis or 0))
    ):
        return True
    if WAVELENGTH_LABEL.fullmatch(title) and np.nanmin(values) > 0.19 and 2 * (np.diff(values) > 0).sum() > len(values):
        axis = np.array([table.style.parse(band) or np.nan for band in bands])
        if not any(np.allclose(values * factor, axis, rtol=1e-3) for factor in (1, 1e3, 1e-3)):
            raise InputError(f"{table.source}: has wavelength columns that differ. Give all spectra the same one.")
        return True
    # A river's channel is a spectrum, unlike a column that rises all the way.
    is_axis = BAND_LABEL.fullmatch(title) and (np.diff(values) > 0).all()
    return bool(is_axis or FWHM.fullmatch(title) or NOT_A_SPECTRUM.fullmatch(title))
