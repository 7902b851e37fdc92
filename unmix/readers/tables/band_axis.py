"""Finds the band axis of a table, and with it whether spectra run along rows or down columns."""

import re
from collections import Counter
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from unmix.errors import InputError
from unmix.readers.tables.cells import Row
from unmix.readers.text.numbers import NumberStyle
from unmix.readers.text.units import are_band_numbers, unit_in

WAVELENGTH_LABEL = re.compile(
    r"\W*(wave ?(length|number)|wellenl|longueur|longitud de|cent(er|re|ral)[ _]wave).*"
    r"|\W*(wl|wvl|wv|wave|lambda|λ|nm|[uµμ]m|microns?|nanomet\w+|micromet\w+)([ _(\[].*)?",
    re.IGNORECASE,
)
BAND_LABEL = re.compile(r"\W*(band|channel)s?([ _]?(name|number|no\.?|nr|id|index))?", re.IGNORECASE)
_HEADER_LABEL = re.compile(r"\W*(.*names?|class|id|spectrum|spectra|sample|material|endmember|label)", re.IGNORECASE)
_BAND_PREFIXES = {"", "x", "b", "band", "ch", "channel", "wl", "w", "wvl", "wavelength", "r", "nm", "v"}
_BAND = re.compile(
    r"(?P<prefix>\D*?)[ _.:=-]*(?P<number>\d[\d.,]*(?:e[-+]?\d+)?)(?P<suffix>[ _(\[]*[^\W\d]*[)\]]?)", re.I
)
_DESCRIBED_BAND = re.compile(r".*\((\d[\d.,]*\s*[^\W\d]*)\)")
_TITLED_ROWS = 8


class Evidence(IntEnum):
    """How surely a run of cells labels bands."""

    NONE = 0
    COUNTING = 1
    BAND_NAMES = 2
    WAVELENGTHS = 3
    LABELLED = 4


@dataclass(frozen=True)
class Layout:
    by_column: bool  # whether each spectrum is a column
    first_data: int  # index among the rows; any header rows come just before
    axis: int | None  # the column, or index of the row, that labels bands
    band_columns: tuple[int, ...] = ()  # when each spectrum is a row


@dataclass(frozen=True)
class BandLabel:
    prefix: str
    number: float
    units: str | None


def band_label(cell: str, style: NumberStyle) -> BandLabel | None:
    """Understands 400, 400 nm, 0.4, X400, band_1, B8A and "band 1 (400 nm)"."""
    if described := _DESCRIBED_BAND.fullmatch(cell):
        cell = described[1]
    if style.is_number(cell):
        return BandLabel("", style.parse(cell) or 0.0, None)
    if not (found := _BAND.fullmatch(cell)) or not style.is_number(found["number"]):
        return None
    prefix, units, number = found["prefix"].lower(), unit_in(found["suffix"]), style.parse(found["number"]) or 0.0
    if (found["suffix"] and not units and prefix not in ("b", "band")) or (
        prefix not in _BAND_PREFIXES and number < 200
    ):
        return None
    return BandLabel(prefix, number, units)


def find_layout(source: object, head: list[Row], style: NumberStyle) -> Layout:
    numeric = [_count_numbers(row.cells, style) for row in head]
    if sum(numeric) < 2:
        raise InputError(
            f"{source}: holds no spectra. Give a table with one in each row (name,class,400,410,…) or column."
        )
    across, in_rows = _axis_in_a_row(head, style)
    down, in_columns = _axis_in_a_column(head, style)
    if across == down >= Evidence.BAND_NAMES:
        raise InputError(
            f"{source}: both its first row and its first column could be bands. Head the column "
            "'wavelength' if spectra are columns, or 'name' if they are rows."
        )
    if in_columns and down > max(across, Evidence.COUNTING):
        return in_columns
    return in_rows or _layout_without_axis(head, numeric, style)


def cell_at(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _count_numbers(cells: list[str], style: NumberStyle) -> int:
    return sum(map(style.is_number, cells if len(cells) < 100 else cells[:60] + cells[-40:]))


def _evidence(labels: list[BandLabel], ordered_anyhow: bool) -> Evidence:
    numbers = np.array([label.number for label in labels])
    if numbers.min() < 0 or len(set(numbers)) < 0.8 * len(numbers):
        return Evidence.NONE
    named = bool(labels[0].prefix or labels[0].units)
    steps = np.sign(np.diff(numbers))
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
        labels = {column: label for column, cell in enumerate(row.cells) if (label := band_label(cell, style))}
        family = Counter(label.prefix for label in labels.values()).most_common(1)
        columns = tuple(column for column, label in labels.items() if label.prefix == family[0][0])
        others = [cell for column, cell in enumerate(row.cells) if column not in labels]
        labelled = any(_HEADER_LABEL.fullmatch(cell) or WAVELENGTH_LABEL.fullmatch(cell) for cell in others)
        if len(columns) < 2 - labelled or 2 * len(columns) < _count_numbers(below.cells, style) - 20:
            continue
        if index and all(cell_at(head[index - 1], column) for column in columns) and not labelled:
            break  # a header stands above, so this row is data
        evidence = _evidence([labels[column] for column in columns], labelled)
        if evidence == Evidence.WAVELENGTHS and any(map(_HEADER_LABEL.fullmatch, others)):
            evidence = Evidence.LABELLED
        return evidence, Layout(False, index + 1, index, columns) if evidence else None
    return Evidence.NONE, None


def _axis_in_a_column(head: list[Row], style: NumberStyle) -> tuple[Evidence, Layout | None]:
    """Tries the first column, and any other whose title suggests it."""
    leading = min(next(column for column, cell in enumerate(row.cells) if cell) for row in head[len(head) // 2 :])
    named = {
        column
        for row in head[:_TITLED_ROWS]
        for column, cell in enumerate(row.cells)
        if _is_axis_title(cell) or cell.lower() == "name"
    }
    best: tuple[Evidence, Layout | None] = Evidence.NONE, None
    for column in sorted({leading, *sorted(named)[:4]}):
        cells = [cell_at(row, column) for row in head]
        labels = [
            band_label(cell, style) if _has_other_numbers(row, column, style) else None
            for cell, row in zip(cells, head, strict=True)
        ]
        first = next((index for index, label in enumerate(labels) if label), len(head))
        found, titled = [label for label in labels if label], any(map(_is_axis_title, cells[max(first - 6, 0) : first]))
        if len(found) < max(2 - titled, 0.5 * (len(head) - first)):
            continue
        evidence = _evidence(found, titled)
        if titled and evidence:
            evidence = Evidence.LABELLED if evidence == Evidence.WAVELENGTHS else max(evidence, Evidence.BAND_NAMES)
        if evidence > best[0]:
            best = evidence, Layout(True, first, column)
    return best


def _is_axis_title(cell: str) -> bool:
    return not cell[:1].isdigit() and bool(WAVELENGTH_LABEL.fullmatch(cell) or BAND_LABEL.fullmatch(cell))


def _has_other_numbers(row: Row, column: int, style: NumberStyle) -> bool:
    return any(style.is_number(cell) for other, cell in enumerate(row.cells) if other != column)


def _layout_without_axis(head: list[Row], numeric: list[int], style: NumberStyle) -> Layout:
    """Bands are named in words (blue, green, …) or not at all."""
    first = next(index for index, count in enumerate(numeric) if 2 * count > max(numeric))
    body, width = head[first:], len(head[first].cells)
    columns = [c for c in range(width) if 2 * sum(style.is_number(cell_at(row, c)) for row in body[:9]) > len(body[:9])]
    header = head[first - 1] if first and all(cell_at(head[first - 1], column) for column in columns) else None
    if header and _is_axis_title(header.cells[0]):
        return Layout(True, first, 0)
    only_numbers = all(column in columns or not cell for column, cell in enumerate(head[first].cells))
    if (
        only_numbers
        and (len(body) > width or header)
        and not (header and any(map(_HEADER_LABEL.fullmatch, header.cells)))
    ):
        return Layout(True, first, 0 if header and not header.cells[0] else None)
    if header:
        columns = [column for column in columns if not _is_metadata_name(header.cells[column])]
    return Layout(False, first, first - 1 if header else None, tuple(columns))


def _is_metadata_name(cell: str) -> bool:
    return bool(_HEADER_LABEL.fullmatch(cell) or re.fullmatch(r"lat|latitude|lon|long|longitude|x|y|year", cell, re.I))
