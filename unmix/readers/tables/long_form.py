"""Reads long tables, which have a row for each band of each spectrum: sample, wavelength, reflectance."""

import re
from array import array
from collections import Counter, defaultdict
from itertools import groupby
from typing import NamedTuple

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note, listed
from unmix.readers.libraries.gathering import on_one_grid
from unmix.readers.libraries.library import Library, folded
from unmix.readers.limits import check_library_size
from unmix.readers.tables.band_axis import ROW_NUMBER_LABEL, VALUE_LABEL, WAVELENGTH_LABEL, cell_at, is_axis_title
from unmix.readers.tables.body import FWHM, NOT_A_SPECTRUM, Table
from unmix.readers.tables.cells import Row
from unmix.readers.text.band_labels import band_key, parse_band_label

_IDENTIFIER = re.compile(
    r"(?!band|channel).*(name|class|(?<![a-z])id|spectrum|sample|material|endmember|label|species|variable|file).*",
    re.I,
)
_SPREAD = re.compile(r"(.*[ _.])?(sd|std\w*|se|sigma|var|err\w*|uncert\w*|min|max|noise)([ _.].*)?", re.IGNORECASE)
_WIDEST = 200  # columns
_FEW_BANDS = 20  # among so few, a band that a spectrum lacks is missing, and is not interpolated


class LongForm(NamedTuple):
    header: int  # index among the rows
    band_column: int
    value_column: int


class _Column(NamedTuple):
    """Holds a column's distinct cells once, since most repeat on thousands of rows."""

    cells: list[str]
    codes: np.ndarray  # for each row, the index of its cell


def find_long_form(table: Table) -> LongForm | None:
    """Look for a band column whose bands repeat, or beside which a single column varies."""
    for index, header in enumerate(table.head[:-2]):
        axes = [
            column for column, cell in enumerate(header.cells[:_WIDEST]) if is_axis_title(cell) or cell == "variable"
        ]
        if not axes or sum(bool(parse_band_label(cell, table.style)) for cell in header.cells[:_WIDEST]) > 1:
            continue
        body = [row for row in table.head[index + 1 :] if any(map(table.style.is_number, row.cells[:_WIDEST]))]
        for axis in sorted(axes, key=lambda column: not WAVELENGTH_LABEL.fullmatch(header.cells[column])):
            labels = [cell_at(row, axis) for row in body]
            known = all(parse_band_label(label, table.style) for label in labels[:4])
            if len(body) > 1 and (known or _are_repeated_names(table, labels)):
                column = _value_column(table, header, body, axes, axis)
                return None if column is None else LongForm(index, axis, column)
    return _find_untitled_long_form(table)


def _are_repeated_names(table: Table, labels: list[str]) -> bool:
    """Say whether a column holds the same few names again and again, as for bands called M1 or XS2."""
    names = Counter(label for label in labels if label and not table.style.is_number(label))
    return names.total() == len(labels) and len(names) > 2 and bands_repeat(labels)


def _find_untitled_long_form(table: Table) -> LongForm | None:
    """Recognise names, wavelengths and values by their content, under titles such as R's Var1, Var2 and value."""
    if len(table.head) <= _FEW_BANDS:
        return None
    header, *body = table.head
    name, band, value = range(len(header.cells) - 3, len(header.cells))
    if not 0 <= name <= 2 or any(map(table.style.is_number, header.cells)) or any(map(band_key, header.cells)):
        return None
    grids = defaultdict(list)
    for row in body:
        if table.style.parse(cell_at(row, name)) is not None or not table.style.is_number(cell_at(row, band)):
            return None
        grids[cell_at(row, name)].append(table.style.parse(cell_at(row, band)) or 0.0)
    first, *others = grids.values()
    rises = len(first) > 2 and first == sorted(set(first))
    return LongForm(0, band, value) if rises and all(grid == first[: len(grid)] for grid in others) else None


def _value_column(table: Table, header: Row, body: list[Row], axes: list[int], axis: int) -> int | None:
    """Return the column of reflectance if the table is a long one."""
    titles = {column: title for column, title in enumerate(header.cells[:_WIDEST]) if column not in axes}
    cells = {column: [folded(cell_at(row, column)) for row in body] for column in titles}
    numeric = [c for c in titles if titles[c] and any(map(table.style.is_number, cells[c]))]
    measured = [c for c in numeric if not any(form.fullmatch(titles[c]) for form in (_SPREAD, FWHM, ROW_NUMBER_LABEL))]
    named = [c for c in measured if VALUE_LABEL.fullmatch(titles[c])]
    if not bands_repeat([cell_at(row, axis) for row in body]):
        # These rows belong to the first spectrum or two, so a column that describes spectra changes once at most.
        steady = [c for c in titles if not table.style.is_missing(cells[c][0]) and len(list(groupby(cells[c]))) <= 2]
        steady = [c for c in steady if len(set(cells[c])) == 1 or (len(body) > _FEW_BANDS and c not in named)]
        others = [
            c for c in titles if c not in steady and (c in measured or all(map(table.style.is_missing, cells[c])))
        ]
        others = [c for c in others if titles[c]]
        labels = [c for c in steady if c not in numeric or (cells[c][0].isdecimal() and not titles[c][-1].isdigit())]
        if any(_IDENTIFIER.fullmatch(titles[c]) for c in labels):
            return named[0] if len(named) == 1 and len(others) <= 3 else others[0] if len(others) == 1 else None
        return named[0] if steady and len(named) == 1 and others == named else None
    varying = [c for c in measured if len(set(cells[c])) > 1 and not _IDENTIFIER.fullmatch(titles[c])]
    reflectance = [c for c in named if titles[c].lower().startswith("refl")]
    for candidates in (reflectance, named, varying, [c for c in varying if 2 * len(set(cells[c])) > len(body)]):
        if len(candidates) == 1:
            return candidates[0]
    raise unclear_values(table.source, [titles[c] for c in numeric])


def bands_repeat(labels: list[str]) -> bool:
    """Say whether more labels repeat than an overlap of detectors explains."""
    return len(set(labels)) <= 0.6 * len(labels)


def unclear_values(source: str, titles: list[str]) -> InputError:
    return InputError(
        f"{source}: its bands repeat, as in a long table, but it is unclear which column holds the values "
        f"({listed(titles)}). Give it the columns name, wavelength and reflectance."
    )


def read_long_form(table: Table, form: LongForm) -> Library:
    titles = table.head[form.header].cells
    values, columns = _read_columns(table, form)
    bands = columns.pop(form.band_column)
    spectrum_of_row = _spectrum_numbers(bands, columns, titles)
    order = np.argsort(spectrum_of_row, kind="stable")
    groups = sorted(np.split(order, np.flatnonzero(np.diff(spectrum_of_row[order])) + 1), key=lambda rows: rows[0])
    check_library_size(table.source, len(groups), max(map(len, groups)))
    metadata = {
        titles[at] or f"column {at + 1}": [column.cells[column.codes[rows[0]]] for rows in groups]
        for at, column in columns.items()
        if any(column.cells)
        and all(np.ptp(column.codes[rows]) == 0 for rows in groups)
        and not FWHM.fullmatch(titles[at])
    }
    found = table.wavelengths(bands.cells, titles[form.band_column], _widths(table, bands, columns, titles))
    text = f"{table.source} is a long table: {len(groups):,} spectra, with values in {titles[form.value_column]!r}."
    found = found._replace(notes=(Note("library", text), *found.notes))
    if found.centre_nm is not None and min(map(len, groups)) < 0.8 * len(bands.cells) and len(bands.cells) > _FEW_BANDS:
        grids = [found.centre_nm[bands.codes[rows]] for rows in groups]
        common, spectra, notes = on_one_grid(table.source, grids, [values[rows] for rows in groups])
        return table.library(
            spectra, metadata, found._replace(centre_nm=common, fwhm_nm=None, notes=(*found.notes, *notes))
        )
    check_library_size(table.source, len(groups), len(bands.cells))
    spectra = np.full((len(groups), len(bands.cells)), np.nan)
    for spectrum, rows in zip(spectra, groups, strict=True):
        spectrum[bands.codes[rows]] = values[rows]
    return table.library(spectra, metadata, found, bands.cells)


def _read_columns(table: Table, form: LongForm) -> tuple[np.ndarray, dict[int, _Column]]:
    """Return the values, and every other column."""
    titles = table.head[form.header].cells
    seen: dict[int, dict[str, int]] = {at: {} for at in range(len(titles)) if at != form.value_column}
    codes, values = {at: array("i") for at in seen}, array("d")
    labels = [cell_at(row, form.band_column) for row in table.head[form.header + 1 :]]
    names = set(labels) if _are_repeated_names(table, labels) else set()
    for row in table.rows_from(form.header + 1):
        if NOT_A_SPECTRUM.fullmatch(row.cells[0]):
            table.skipped.append(row.number)
            continue
        band, value = cell_at(row, form.band_column), table.style.parse(cell_at(row, form.value_column))
        if band not in seen[form.band_column] and band not in names and not parse_band_label(band, table.style):
            if value is not None and not np.isnan(value):
                raise table.not_a_wavelength(row, form.band_column)
            table.skipped.append(row.number)
            continue
        table.check_width(row, len(titles), max(form.band_column, form.value_column))
        if value is None:
            raise table.not_a_number(row, form.value_column, titles[form.value_column])
        values.append(value)
        for at, cells in seen.items():
            codes[at].append(cells.setdefault(cell_at(row, at), len(cells)))
    return np.array(values), {at: _column(list(seen[at]), np.array(codes[at])) for at in seen}


def _column(cells: list[str], codes: np.ndarray) -> _Column:
    """Make the column, with one code for the cells that differ only in case, spacing or Unicode form."""
    keys: dict[str, int] = {}
    merged = np.array([keys.setdefault(folded(cell), len(keys)) for cell in cells], dtype=np.int64)
    return _Column([cells[at] for at in np.unique(merged, return_index=True)[1]], merged[codes])


def _spectrum_numbers(bands: _Column, columns: dict[int, _Column], titles: list[str]) -> np.ndarray:
    """Number the spectrum of each row, splitting the rows by one column after another until no band repeats."""

    def split(numbers: np.ndarray, codes: np.ndarray) -> np.ndarray:
        return np.unique(numbers * len(codes) + codes, return_inverse=True)[1]

    def bands_in_each(numbers: np.ndarray) -> float:
        return (split(numbers, bands.codes).max() + 1) / (numbers.max() + 1)

    numbers = np.zeros(len(bands.codes), dtype=np.int64)
    for at in sorted(columns, key=lambda at: (not _IDENTIFIER.fullmatch(titles[at]), len(columns[at].cells))):
        finer = split(numbers, columns[at].codes)
        if _IDENTIFIER.fullmatch(titles[at]):
            wanted = bands_in_each(finer) >= 2
        else:  # a quality flag or a standard deviation would cut spectra into pieces
            repeats = len(numbers) - 1 - split(numbers, bands.codes).max()
            wanted = repeats > 0 and split(finer, bands.codes).max() > len(numbers) - 1 - repeats
            wanted = wanted and bands_in_each(finer) > 0.6 * bands_in_each(numbers)
        numbers = finer if wanted else numbers

    # Replicates that nothing tells apart follow each other. A few repeated bands are only overlapping detectors.
    places = split(numbers, bands.codes)
    order = np.argsort(places, kind="stable")
    turn = np.empty_like(order)
    turn[order] = np.arange(len(order)) - np.searchsorted(places[order], places[order])
    replicated = np.bincount(numbers, turn > 0) > 0.25 * np.bincount(numbers)
    return split(numbers, turn * replicated[numbers])


def _widths(table: Table, bands: _Column, columns: dict[int, _Column], titles: list[str]) -> np.ndarray | None:
    if not (column := next((columns[at] for at in columns if FWHM.fullmatch(titles[at])), None)):
        return None
    first_rows = np.unique(bands.codes, return_index=True)[1]
    return np.array([table.style.parse(column.cells[code]) for code in column.codes[first_rows]], dtype=np.float64)
