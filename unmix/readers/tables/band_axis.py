"""Finds the band axis of a table, and with it whether spectra run along rows or down columns."""

import re
from collections import Counter
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from unmix.errors import InputError
from unmix.readers.tables.cells import Row
from unmix.readers.text.band_labels import BandLabel, parse_band_label
from unmix.readers.text.numbers import NumberStyle
from unmix.readers.text.units import are_band_numbers, misread_thousands

WAVELENGTH_LABEL = re.compile(
    r"\W*(wave ?(length|number)|wellenl|longueur|longitud de|cent(er|re|ral)[ _]wave).*"
    r"|\W*(wl|wvl|wv|wave|lambda|λ|nm|[uµμ]m|microns?|nanomet\w+|micromet\w+)([ _(\[].*)?",
    re.IGNORECASE,
)
BAND_LABEL = re.compile(r"\W*(band|channel)s?([ _]?(name|number|no\.?|nr|id|index))?", re.IGNORECASE)
HEADER_LABEL = re.compile(r"\W*(.*names?|class|id|spectrum|spectra|sample|material|endmember|label)", re.IGNORECASE)
VALUE_LABEL = re.compile(
    r"\W*((mean|surface)[ _.])?(refl.*|values?|rho|rfl|rrs|r|y|mean|albedo|emissivity)", re.IGNORECASE
)
ROW_NUMBER_LABEL = re.compile(r"\W*(f?id|object_?id|ogc_fid|index|no\.?|unnamed: 0)", re.IGNORECASE)
_BAND_CODE = re.compile(r"(oa|xs|[mi])\d+(_.*)?|[rgbn]", re.IGNORECASE)
_NAMED = "named"
_TITLED_ROWS = 8
_SMOOTH_FROM, _SMOOTH_SHARE = 20, 0.7  # rows, and the share of steps that go the way of the one before


class Evidence(IntEnum):
    """Says how surely a run of cells labels bands, from least to most."""

    NONE = 0
    COUNTING = 1
    BAND_NAMES = 2
    TITLED_BAND_NAMES = 3
    WAVELENGTHS = 4
    TITLED_WAVELENGTHS = 5


class Layout(NamedTuple):
    by_column: bool  # whether each spectrum is a column
    first_data: int  # index among the rows; any header rows come just before
    axis: int | None  # the column, or index of the row, that labels bands
    band_columns: tuple[int, ...] = ()  # when each spectrum is a row


def find_layout(source: object, head: list[Row], style: NumberStyle) -> Layout:
    numeric = [_count_numbers(row.cells, style) for row in head]
    if sum(numeric) < 2:
        raise no_spectra(source)
    across, in_rows = _axis_in_a_row(head, style)
    down, in_columns = _axis_in_a_column(head, style)
    if across == down == Evidence.WAVELENGTHS and len(head) > 4 and max(numeric) == 2:
        across = Evidence.NONE  # any two numbers are in order, so a first pair of wavelength and value is no header
    if across == down >= Evidence.BAND_NAMES:
        raise InputError(
            f"{source}: both its first row and its first column could be bands. Head the column "
            "'wavelength' if spectra are columns, or 'name' if they are rows."
        )
    if in_columns and down > max(across, Evidence.COUNTING):
        return in_columns
    if in_columns and in_rows and down == Evidence.COUNTING and across <= Evidence.BAND_NAMES:
        # Both are only numbered, as pandas and R write a bare matrix.
        body = head[in_rows.first_data :]
        if len(body) > len(in_rows.band_columns) and _is_smooth_downwards(body, in_rows.band_columns, style):
            return Layout(True, in_rows.first_data, in_columns.axis)
    return in_rows or _layout_without_axis(head, numeric, style)


def no_spectra(source: object) -> InputError:
    return InputError(
        f"{source}: holds no spectra. Give a table with one in each row (name,class,400,410,…) or column."
    )


def cell_at(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _count_numbers(cells: list[str], style: NumberStyle) -> int:
    return sum(map(style.is_number, cells if len(cells) < 100 else cells[:60] + cells[-40:]))


def _family(label: BandLabel) -> str:
    """Return what the labels of one axis have in common: that they are names, or the letters before the number."""
    return _NAMED if label.key and not label.units else label.prefix


def _are_sample_codes(cells: list[str]) -> bool:
    """Say whether B1 and B2 stand among the likes of A1 and C2, and so name samples."""
    letters = Counter(cell[0].upper() for cell in cells if re.fullmatch(r"[A-Ha-h]\d{1,2}", cell))
    return 0 < letters["B"] <= 2 * (letters.total() - letters["B"])


def _titled(evidence: Evidence) -> Evidence:
    return {Evidence.BAND_NAMES: Evidence.TITLED_BAND_NAMES, Evidence.WAVELENGTHS: Evidence.TITLED_WAVELENGTHS}.get(
        evidence, evidence
    )


def _evidence(labels: list[BandLabel], ordered_anyhow: bool) -> Evidence:
    numbers = np.array([label.number for label in labels if label.number is not None])
    if _family(labels[0]) == _NAMED and (len(numbers) < len(labels) or are_band_numbers(numbers)):
        distinct = {label.key or label.number for label in labels}
        return Evidence.BAND_NAMES if len(distinct) >= 0.8 * len(labels) else Evidence.NONE
    if len(numbers) < 0.8 * len(labels):
        return Evidence.NONE
    if numbers.min() < 0 or len(set(numbers)) < 0.8 * len(numbers):
        return Evidence.NONE
    named = bool(labels[0].prefix or labels[0].units)
    steps = np.sign(np.diff(np.where(misread_thousands(numbers), 1e3 * numbers, numbers)))
    # A spectrum rises and falls; an axis turns back only where two detectors overlap.
    if not (named or ordered_anyhow or abs(steps.sum()) >= 0.9 * len(steps)):
        return Evidence.NONE
    if are_band_numbers(numbers) and not labels[0].units:
        return Evidence.BAND_NAMES if named else Evidence.COUNTING
    return Evidence.WAVELENGTHS if numbers.min() >= 0.19 else Evidence.NONE


def _axis_in_a_row(head: list[Row], style: NumberStyle) -> tuple[Evidence, Layout | None]:
    for index, row in enumerate(head):
        below = max(head[index + 1 : index + 4] or [row], key=lambda row: len(row.cells))
        if 2 * sum(map(bool, row.cells)) <= sum(map(bool, below.cells)):
            continue  # a title
        labels = {column: label for column, cell in enumerate(row.cells) if (label := parse_band_label(cell, style))}
        family = Counter(map(_family, labels.values())).most_common(1)
        columns = tuple(column for column, label in labels.items() if _family(label) == family[0][0])
        others = [cell for column, cell in enumerate(row.cells) if column not in labels]
        labelled = any(HEADER_LABEL.fullmatch(cell) or WAVELENGTH_LABEL.fullmatch(cell) for cell in others)
        if len(columns) < 2 - labelled or 2 * len(columns) < _count_numbers(below.cells, style) - 20:
            continue
        if len(columns) == 1 and not style.is_number(cell_at(below, columns[0])):
            continue  # a title with a year in it
        if _are_sample_codes(row.cells) or (0 in labels and labels[0].key and 0 not in columns and index):
            break
        if not any(_count_numbers(other.cells, style) for other in head[index + 1 : index + 4] or [row]):
            continue  # a remark
        if index and not labelled and _heads(head[index - 1], row, columns):
            break  # a header stands above, so this row is data
        evidence = _evidence([labels[column] for column in columns], labelled)
        if any(map(HEADER_LABEL.fullmatch, others)) and not (
            evidence < Evidence.WAVELENGTHS and any(map(is_axis_title, others))
        ):
            evidence = _titled(evidence)
        return evidence, Layout(False, index + 1, index, columns) if evidence else None
    return Evidence.NONE, None


def _heads(above: Row, row: Row, columns: tuple[int, ...]) -> bool:
    """Say whether a row has a title for each band, and is not a sentence that the delimiter split."""
    return (
        all(cell_at(above, column) for column in columns if column)
        and not any(above.cells[len(row.cells) :])
        and not (above.cells[0].startswith("#") and len(above.cells) != len(row.cells))
    )


def _axis_in_a_column(head: list[Row], style: NumberStyle) -> tuple[Evidence, Layout | None]:
    """Try the first column, and any other whose title suggests it."""
    numeric = [index for index, row in enumerate(head) if any(map(style.is_number, row.cells))]
    leading = min(
        next(at for at, cell in enumerate(head[index].cells) if cell) for index in numeric[len(numeric) // 2 :]
    )
    named = {
        column
        for row in head[: numeric[0] + _TITLED_ROWS]
        for column, cell in enumerate(row.cells)
        if is_axis_title(cell) or cell.lower() == "name"
    }
    best: tuple[Evidence, Layout | None] = Evidence.NONE, None
    for column in sorted({leading, *sorted(named)[:4]}):
        cells = [cell_at(row, column) for row in head]
        labels = [
            parse_band_label(cell, style) if _has_other_numbers(row, column, style) else None
            for cell, row in zip(cells, head, strict=True)
        ]
        # A remark above the column's title may happen to start with a number.
        start = next((index for index, cell in enumerate(cells) if is_axis_title(cell) and any(labels[index:])), 0)
        first = next((index for index, label in enumerate(labels) if label and index >= start), len(head))
        while max(start, 1) < first < len(head) and _is_empty_band(head[first - 1], column, style):
            first -= 1
        found, titled = (
            [label for label in labels[first:] if label],
            any(map(is_axis_title, cells[max(first - 6, 0) : first])),
        )
        if len(found) < max(2 - titled, 0.5 * (len(head) - first)):
            continue
        evidence = Evidence.NONE if _are_sample_codes(cells[max(first - 1, 0) :]) else _evidence(found, titled)
        if titled and evidence:
            evidence = _titled(max(evidence, Evidence.BAND_NAMES))
        if evidence > best[0]:
            best = evidence, Layout(True, first, column)
    return best


def is_axis_title(cell: str) -> bool:
    return not cell[:1].isdigit() and bool(WAVELENGTH_LABEL.fullmatch(cell) or BAND_LABEL.fullmatch(cell))


def _is_empty_band(row: Row, column: int, style: NumberStyle) -> bool:
    others = row.cells[:column] + row.cells[column + 1 :]
    return bool(others and all(map(style.is_missing, others)) and parse_band_label(cell_at(row, column), style))


def _has_other_numbers(row: Row, column: int, style: NumberStyle) -> bool:
    return any(style.is_number(cell) for other, cell in enumerate(row.cells) if other != column)


def _is_smooth_downwards(body: list[Row], columns: tuple[int, ...], style: NumberStyle) -> bool:
    """Say whether the columns mostly keep rising or falling, as spectra do. Unrelated values do one time in three."""
    values = np.array([[style.parse(cell_at(row, column)) for column in columns] for row in body], dtype=np.float64)
    steps = np.diff(values, axis=0)
    return len(body) >= _SMOOTH_FROM and bool(np.mean(steps[1:] * steps[:-1] > 0) > _SMOOTH_SHARE)


def _layout_without_axis(head: list[Row], numeric: list[int], style: NumberStyle) -> Layout:
    """Guess the layout of a table whose bands have unknown names, or none."""
    first = next(index for index, count in enumerate(numeric) if 2 * count > max(numeric))
    body, width = head[first:], len(head[first].cells)
    columns = [c for c in range(width) if 2 * sum(style.is_number(cell_at(row, c)) for row in body[:9]) > len(body[:9])]
    if len(body) > 1 and [cell_at(row, 0) for row in body] in _countings(len(body)):
        # The first column numbers the bands or the spectra, and holds no values either way.
        titles = head[first - 1].cells if first else []
        if len(titles) == width and not titles[0] and all(titles[1:]) and columns == list(range(width)):
            if not (any(map(is_metadata_name, titles)) or all(map(_BAND_CODE.fullmatch, titles[1:]))):
                return Layout(True, first, 0)
            return Layout(False, first, first - 1, tuple(c for c in columns[1:] if not is_metadata_name(titles[c])))
        if not first and len(body) <= width:
            return Layout(False, first, None, tuple(columns[1:]))
    header = head[first - 1] if first and all(cell_at(head[first - 1], column) for column in columns) else None
    if header and is_axis_title(header.cells[0]):
        return Layout(True, first, 0)
    only_numbers = all(column in columns or not cell for column, cell in enumerate(head[first].cells))
    if (
        only_numbers
        and (len(body) > width or header)
        and not (header and any(map(HEADER_LABEL.fullmatch, header.cells)))
    ):
        return Layout(True, first, 0 if header and not header.cells[0] else None)
    if header:
        columns = [column for column in columns if not is_metadata_name(header.cells[column])]
    return Layout(False, first, first - 1 if header else None, tuple(columns))


def _countings(count: int) -> list[list[str]]:
    return [[str(start + step) for step in range(count)] for start in (0, 1)]


def is_metadata_name(cell: str) -> bool:
    """Say whether a title is that of a name, a row number, a place or a year."""
    place = re.fullmatch(r"lat|latitude|lon|long|longitude|x|y|year", cell, re.IGNORECASE)
    return bool(place or HEADER_LABEL.fullmatch(cell) or ROW_NUMBER_LABEL.fullmatch(cell))
