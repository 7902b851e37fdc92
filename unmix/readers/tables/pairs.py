"""Reads tables in which each spectrum is a pair of columns: its own wavelengths, then its values."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from unmix.errors import InputError
from unmix.readers.libraries.gathering import on_one_grid
from unmix.readers.libraries.library import Library
from unmix.readers.limits import check_library_size
from unmix.readers.tables.band_axis import VALUE_LABEL, WAVELENGTH_LABEL, cell_at
from unmix.readers.tables.body import Table
from unmix.readers.tables.cells import Row
from unmix.readers.text.band_labels import parse_band_label
from unmix.readers.text.units import to_nanometres, unit_in

_AXIS_TITLE = re.compile(
    rf"({WAVELENGTH_LABEL.pattern}|.*[ _](wl|wavelengths?|nm|x))([._ ]*\d+)?|x(\.\d+)?", re.IGNORECASE
)
_SHORTEST_NM, _LARGEST_PERCENT = 190, 150


class Pairs(NamedTuple):
    first_data: int  # index among the rows
    columns: list[int]  # wavelengths and values in turn


def find_pairs(table: Table) -> Pairs | None:
    is_number = table.style.is_number
    first = next((at for at, row in enumerate(table.head) if sum(map(is_number, row.cells[:12])) >= 4), None)
    if first is None:
        return None
    body = table.head[first : first + 40]
    columns = [column for column, cell in enumerate(body[0].cells) if is_number(cell) or table.style.is_missing(cell)]
    columns = [column for column in columns if any(is_number(cell_at(row, column)) for row in body)]
    if len(columns) % 2:
        return None

    def numbers(column: int) -> np.ndarray:
        return np.array([table.style.parse(cell) for row in body if is_number(cell := cell_at(row, column))])

    axes = []
    for column in columns[::2]:
        axes.append(numbers(column))
        steps = np.sign(np.diff(axes[-1]))
        if len(steps) < 2 or abs(steps.sum()) < 0.9 * len(steps) or axes[-1].min() <= 0:
            return None
    headers = table.head[max(first - 3, 0) : first]
    titled = any(all(_is_axis_title(cell_at(row, column)) for column in columns[::2]) for row in headers)
    repeated = all(np.array_equal(axis, axes[0]) for axis in axes)
    # Without titles, only their size tells wavelengths from a spectrum that rises steadily.
    apart = min(map(min, axes)) >= _SHORTEST_NM and all(numbers(c).max() <= _LARGEST_PERCENT for c in columns[1::2])
    return Pairs(first, columns) if titled or repeated or apart else None


def read_pairs(table: Table, pairs: Pairs) -> Library:
    rows = []
    for row in table.rows_from(pairs.first_data):
        values = [table.style.parse(cell_at(row, column)) for column in pairs.columns]
        if not any(map(table.style.is_number, row.cells)):
            table.skipped.append(row.number)
            continue
        if None in values:
            raise table.not_a_number(row, pairs.columns[values.index(None)], "")
        rows.append(np.array(values))
        if (orphans := np.isnan(rows[-1][::2]) & ~np.isnan(rows[-1][1::2])).any():
            raise table.not_a_wavelength(row, pairs.columns[2 * int(orphans.argmax())])
        check_library_size(table.source, len(values) // 2, len(rows))

    above = reversed(table.head[: pairs.first_data])
    headers = list(itertools.takewhile(lambda row: _labels_pairs(row, pairs), above))[::-1]
    columns, grids, spectra = np.array(rows).T, [], []
    for column, centres, spectrum in zip(pairs.columns[::2], columns[::2], columns[1::2], strict=True):
        titles = [cell for row in headers if _is_axis_title(cell := cell_at(row, column))]
        known = ~np.isnan(centres)
        bands = to_nanometres(table.source, centres[known], unit_in(" ".join(titles)))
        if bands.centre_nm is None:
            raise InputError(f"{table.source}: column {column + 1} should hold wavelengths. Give them in nm or µm.")
        grids.append(bands.centre_nm)
        spectra.append(spectrum[known])
    common, on_common, notes = on_one_grid(table.source, grids, spectra)
    bands = bands._replace(centre_nm=common, notes=(*bands.notes, *notes))
    return table.library(on_common, _metadata(headers, pairs), bands)


def _is_axis_title(cell: str) -> bool:
    """Say whether a cell heads wavelengths, as "wavelength.2" and "soil_nm" do, and is not itself one."""
    label = parse_band_label(cell)
    return bool(_AXIS_TITLE.fullmatch(cell)) and not (label and (label.units or (label.number or 0) >= _SHORTEST_NM))


def _labels_pairs(row: Row, pairs: Pairs) -> bool:
    both = zip(pairs.columns[::2], pairs.columns[1::2], strict=True)
    return all(cell_at(row, axis) or cell_at(row, values) for axis, values in both)


def _metadata(headers: list[Row], pairs: Pairs) -> dict[str, list[str]]:
    """Return a column for each header row. A name may stand over either half of its pair."""
    metadata: dict[str, list[str]] = {}
    for row in headers:
        over_axes, over_values = ([cell_at(row, column) for column in pairs.columns[at::2]] for at in (0, 1))
        labels = over_values if any(over_values) else over_axes
        if all(VALUE_LABEL.fullmatch(re.sub(r"[._ ]*\d+$", "", label)) for label in labels):
            continue
        key = over_axes[0] if labels is over_values and not _is_axis_title(over_axes[0]) else ""
        metadata.setdefault(key or "name", labels)
    return metadata
