"""Libraries kept as tables: CSV, TSV, other delimited text and xlsx, with a spectrum in each row or column."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note, listed
from unmix.readers.cells import HEAD_ROWS, Row, text_rows, workbook_sheets
from unmix.readers.library import Library
from unmix.readers.limits import check_library_size
from unmix.readers.numbers import NumberStyle, detect_number_style
from unmix.readers.table_layout import BAND_LABEL, WAVELENGTH_LABEL, Layout, band_label, cell_at, find_layout
from unmix.readers.text import LEGACY_ENCODINGS, encoding_of
from unmix.readers.units import Wavelengths, to_nanometres, unit_in

_FWHM = re.compile(r"(fwhm|band ?(width|pass)|resolution)([ _(\[].*)?", re.IGNORECASE)
_NOT_A_SPECTRUM = re.compile(r"bbl|(grand )?totals?:?|index|unnamed: 0", re.IGNORECASE)
_NAME_COLUMNS = (r"(spectr(a|um)[ _]?)?names?", r".*name", r"spectr(a|um)|endmember|material|label|sample", r".*id")


def read_text_table(source: str, path: Path) -> Library:
    encoding = encoding_of(path)
    rows, delimiter = text_rows(path, encoding)
    library = TableReader(source, rows, delimiter).read()
    if encoding in LEGACY_ENCODINGS:
        note = Note("library", f"{source} is not UTF-8; read as {encoding}. Check any names with accents.")
        return replace(library, notes=(note, *library.notes))
    return library


def read_workbook(source: str, path: Path) -> Library:
    """The first sheet that has a band axis, or failing that the first that holds numbers."""
    readers, refusals = [], []
    for title, rows in workbook_sheets(path):
        try:
            readers.append((title, TableReader(source, rows, delimiter="")))
        except InputError as refusal:
            refusals.append(refusal)
    if not readers:
        raise refusals[0] if refusals else InputError(f"{source}: has no sheets. Save the library as CSV.")
    title, reader = max(readers, key=lambda sheet: sheet[1].layout.axis is not None)
    library = reader.read()
    notes = [Note("library", f"{source}: read the sheet {title!r}.")] if len(readers) + len(refusals) > 1 else []
    return replace(library, notes=(*notes, *library.notes))


class TableReader:
    """The layout is found from the first rows; the rest are then read one at a time."""

    def __init__(self, source: str, rows: Iterator[Row], delimiter: str) -> None:
        self._source, self._head, self._rest = source, list(itertools.islice(rows, HEAD_ROWS)), rows
        # A workbook leaves out the empty cells at the end of a row. In text, a short row is a damaged one.
        self._ragged = not delimiter
        probe = (cell for row in self._head[:8] + self._head[-8:] for cell in row.cells[:20] + row.cells[20::17])
        self._style = detect_number_style(source, probe, delimiter) if delimiter else NumberStyle()
        self.layout: Layout = find_layout(source, self._head, self._style)
        self._skipped: list[int] = []

    def read(self) -> Library:
        body = itertools.chain(self._head[self.layout.first_data :], self._rest)
        library = self._read_columns(body) if self.layout.by_column else self._read_rows(body)
        notes = list(library.notes)
        if self._skipped:
            notes.append(
                Note("library", f"{self._source}: rows that hold no spectrum were skipped: {listed(self._skipped)}.")
            )
        if self.layout.axis is None:
            along = "column" if self.layout.by_column else "row"
            notes.append(
                Note("library", f"{self._source} does not label its bands; each {along} is taken as a spectrum.")
            )
        return replace(library, notes=tuple(notes))

    def _read_rows(self, body: Iterable[Row]) -> Library:
        columns, axis = self.layout.band_columns, self.layout.axis
        header = Row(0, []) if axis is None else self._head[axis]
        width = len(header.cells) or len(self._head[self.layout.first_data].cells)
        others = sorted(set(range(width)) - set(columns))
        self._refuse_misspelt_band(header, others)
        spectra, labels, fwhm = [], [], None
        for row, values in self._numeric_rows(body, columns, header, width):
            described = [cell_at(row, column) for column in others]
            if any(map(_FWHM.fullmatch, described[:2])):
                fwhm = values
            elif any(map(_NOT_A_SPECTRUM.fullmatch, described[:2])):
                self._skipped.append(row.number)
            else:
                spectra.append(values)
                labels.append(described)
                check_library_size(self._source, len(spectra), len(columns))
        metadata = {
            cell_at(header, column).lstrip("# ") or f"column {column + 1}": values
            for column, values in zip(others, zip(*labels, strict=True), strict=False)
            if any(values)
        }
        title = " ".join(cell for column in others if WAVELENGTH_LABEL.fullmatch(cell := cell_at(header, column)))
        wavelengths = self._wavelengths([cell_at(header, column) for column in columns], title, fwhm)
        return self._library(np.array(spectra), metadata, wavelengths)

    def _read_columns(self, body: Iterable[Row]) -> Library:
        first, axis = self.layout.first_data, self.layout.axis
        width = max(len(row.cells) for row in self._head[first : first + 1] + self._head[len(self._head) // 2 :][:1])
        if self._ragged:
            width = max(len(row.cells) for row in self._head)
        columns = range(0 if axis is None else axis + 1, width)
        filled = [column for column in columns if any(cell_at(row, column) for row in self._head[first:])]
        above = reversed(self._head[max(first - 12, 0) : first])
        headers = list(itertools.takewhile(lambda row: self._heads(row, filled), above))[::-1]
        titles = [" ".join(filter(None, (cell_at(row, column) for row in headers))) for column in range(width)]

        rows: list[np.ndarray] = []
        bands: list[str] = []
        for row, values in self._numeric_rows(body, columns, Row(0, titles), width):
            label = "" if axis is None else cell_at(row, axis)
            if _NOT_A_SPECTRUM.fullmatch(label):
                self._skipped.append(row.number)
                continue
            if bands and band_label(bands[0], self._style) and not band_label(label, self._style):
                raise self._not_a_number(row, axis or 0, Row(0, titles))
            rows.append(values)
            bands.append(label)
            check_library_size(self._source, len(columns), len(rows))
        table = np.array(rows).reshape(len(rows), len(columns)).T
        fwhm = next(
            (values for values, column in zip(table, columns, strict=True) if _FWHM.fullmatch(titles[column])), None
        )
        kept = [
            column
            for column, values in zip(columns, table, strict=True)
            if not np.isnan(values).all() and not self._describes_bands(titles[column], values, bands)
        ]
        metadata: dict[str, Sequence[str]] = {}
        for row in headers:
            key = "" if axis is None else cell_at(row, axis).lstrip("# ")
            is_names = not key or WAVELENGTH_LABEL.fullmatch(key) or BAND_LABEL.fullmatch(key)
            metadata.setdefault("name" if is_names else key, [cell_at(row, column) for column in kept])
        wavelengths = self._wavelengths(bands, "" if axis is None else titles[axis], fwhm)
        return self._library(table[np.array(kept, dtype=int) - columns.start], metadata, wavelengths)

    def _heads(self, row: Row, columns: list[int]) -> bool:
        return 2 * sum(bool(cell_at(row, column)) for column in columns) > len(columns)

    def _describes_bands(self, title: str, values: np.ndarray, bands: list[str]) -> bool:
        if WAVELENGTH_LABEL.fullmatch(title) and np.nanmin(values) > 0.19 and (np.diff(values) > 0).mean() > 0.9:
            axis = np.array([self._style.parse(band) or np.nan for band in bands])
            if not any(np.allclose(values * factor, axis, rtol=1e-3) for factor in (1, 1e3, 1e-3)):
                raise InputError(
                    f"{self._source}: has several wavelength columns that differ. Give all spectra the same one."
                )
            return True
        return any(pattern.fullmatch(title) for pattern in (_FWHM, _NOT_A_SPECTRUM, BAND_LABEL))

    def _numeric_rows(
        self, body: Iterable[Row], columns: Sequence[int], header: Row, width: int
    ) -> Iterator[tuple[Row, np.ndarray]]:
        """Leaves out footers, unit rows and repeats of the header."""
        for row in body:
            padded = row.cells + [""] * (width - len(row.cells))
            cells = [padded[column] for column in columns]
            values = self._plain_numbers(cells)
            if values is None:
                parsed = list(map(self._style.parse, cells))
                values = np.array(parsed, dtype=np.float64)
                if None in parsed and (not np.isnan(values).all() or self._is_band(row)):
                    raise self._not_a_number(row, columns[parsed.index(None)], header)
            if row.cells == header.cells or (np.isnan(values).all() and not self._is_band(row)):
                self._skipped.append(row.number)
                continue
            if any(row.cells[width:]) or (
                len(row.cells) <= columns[-1] and not self._ragged and any(cells) and self._is_cut(row, columns)
            ):
                raise InputError(
                    f"{self._source}: row {row.number} has {len(row.cells)} cells, and the table {width}. "
                    "Complete the row, and put quotes around any name that holds the separator."
                )
            yield row, values

    def _is_cut(self, row: Row, columns: Sequence[int]) -> bool:
        """Whether the cells that the row lacks are filled in other rows."""
        return any(any(other.cells[len(row.cells) : columns[-1] + 1]) for other in self._head)

    def _is_band(self, row: Row) -> bool:
        return self.layout.by_column and self._style.is_number(cell_at(row, self.layout.axis or 0))

    def _plain_numbers(self, cells: list[str]) -> np.ndarray | None:
        """The quick way, for a row with nothing unusual in it."""
        if self._style.grouping_dots or "_" in "".join(cells):
            return None
        try:
            plain = [cell.replace(",", ".") for cell in cells] if self._style.decimal_comma else cells
            values = np.array([cell or "nan" for cell in plain], dtype=np.float64)
        except ValueError:
            return None
        return None if np.isinf(values).any() else values

    def _not_a_number(self, row: Row, column: int, header: Row) -> InputError:
        title = f" ({cell_at(header, column)[:40]})" if cell_at(header, column) else ""
        return InputError(
            f"{self._source}: row {row.number}, column {column + 1}{title} holds {cell_at(row, column)[:40]!r}, "
            "which is not a number. Correct it, or leave the cell empty if the value is missing."
        )

    def _refuse_misspelt_band(self, header: Row, others: list[int]) -> None:
        columns, below = self.layout.band_columns, self._head[self.layout.first_data :][:1]
        for column in others:
            among_bands = (
                columns and columns[0] < column < columns[-1] and band_label(cell_at(header, columns[0]), self._style)
            )
            if among_bands and below and self._style.is_number(cell_at(below[0], column)):
                raise self._not_a_number(header, column, Row(0, []))

    def _wavelengths(self, cells: list[str], title: str, fwhm: np.ndarray | None) -> Wavelengths:
        labels = [label for cell in cells if (label := band_label(cell, self._style))]
        if not labels or len(labels) < len(cells):
            return Wavelengths()
        centres = np.array([label.number for label in labels])
        return to_nanometres(self._source, centres, labels[0].units or unit_in(title), fwhm)

    def _library(self, spectra: np.ndarray, metadata: Mapping[str, Sequence[str]], wavelengths: Wavelengths) -> Library:
        keys = [key for pattern in _NAME_COLUMNS for key in metadata if re.fullmatch(pattern, key, re.IGNORECASE)]
        keys += (
            sorted(metadata, key=lambda key: (self._style.is_number(metadata[key][0]), key.lower() == "class"))
            if len(spectra)
            else []
        )
        return Library(
            spectra,
            metadata[keys[0]] if keys else (),
            wavelength_nm=wavelengths.centre_nm,
            fwhm_nm=wavelengths.fwhm_nm,
            metadata=metadata,
            source=self._source,
            notes=wavelengths.notes,
        )
