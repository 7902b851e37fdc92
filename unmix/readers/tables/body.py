"""Holds a table while it is read: its first rows show its layout, and the rest are then taken one at a time."""

import itertools
import re
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note, listed
from unmix.readers.libraries.library import Library, name_column
from unmix.readers.tables.band_axis import Layout, cell_at, find_layout, no_spectra
from unmix.readers.tables.cells import HEAD_ROWS, MOST_REMARK_ROWS, Row
from unmix.readers.tables.header_alignment import align_header
from unmix.readers.text.band_labels import band_key, parse_band_label, wavelengths_in_labels
from unmix.readers.text.numbers import NumberStyle, detect_number_style
from unmix.readers.text.spreadsheet_text import from_spreadsheet_text
from unmix.readers.text.units import Wavelengths, unit_in

FWHM = re.compile(r"(fwhm|(band[ _]?)?width|band ?pass|resolution)([ _(\[].*)?", re.IGNORECASE)
NOT_A_SPECTRUM = re.compile(r"bbl|(grand )?totals?:?|index|unnamed: 0", re.IGNORECASE)
# What a wavelength turns into when a cell is cleared, mistyped or has a failed formula.
BROKEN_BAND = re.compile(r"|nan|n/?a|inf\w*|#[a-z/0]+[!?]?|\d.*|.* \d{3}.*", re.IGNORECASE)
_REMARK_ROWS_KEPT = 100  # rows without numbers may also hold each spectrum's metadata


class Table:
    def __init__(self, source: str, rows: Iterator[Row], delimiter: str) -> None:
        """Read the first rows, and find how their numbers are written. `delimiter` is empty for a workbook."""
        head = _first_rows(rows)
        probe = (cell for row in head[:8] + head[-8:] for cell in row.cells[:20] + row.cells[20::17])
        self.source, self._rest = source, rows
        self.style = detect_number_style(source, probe, delimiter)
        self.head, self.notes = align_header(source, head, self.style)
        # A workbook leaves out the empty cells at the end of a row. In text, a short row is a damaged one.
        self.ragged = not delimiter
        self.skipped: list[int] = []

    @cached_property
    def layout(self) -> Layout:
        return find_layout(self.source, self.head, self.style)

    def rows_from(self, index: int) -> Iterator[Row]:
        return itertools.chain(self.head[index:], self._rest)

    def numeric_rows(self, columns: Sequence[int], titles: list[str]) -> Iterator[tuple[Row, np.ndarray]]:
        """Yield each row with its values in `columns`, skipping footers, unit rows and repeats of the header."""
        for row in self.rows_from(self.layout.first_data):
            padded = row.cells + [""] * (len(titles) - len(row.cells))
            cells = [padded[column] for column in columns]
            values = self._plain_numbers(cells)
            if values is None:
                parsed = list(map(self.style.parse, cells))
                values = np.array(parsed, dtype=np.float64)
                if None in parsed and (not np.isnan(values).all() or self._is_band(row)):
                    column = columns[parsed.index(None)]
                    raise self.not_a_number(row, column, titles[column])
            if row.cells == titles or (np.isnan(values).all() and not self._is_band(row)):
                self.skipped.append(row.number)
            else:
                self.check_width(row, len(titles), columns[-1])
                yield row, values

    def check_width(self, row: Row, width: int, last_needed: int) -> None:
        if any(row.cells[width:]) or (len(row.cells) <= last_needed and not self.ragged):
            raise InputError(
                f"{self.source}: row {row.number} has {len(row.cells)} cells, and the table {width}. "
                "Complete the row, and put quotes around any name that holds the separator."
            )

    def not_a_number(self, row: Row, column: int, title: str) -> InputError:
        return InputError(
            f"{self.source}: row {row.number}, column {column + 1}{f' ({title[:40]})' if title else ''} holds "
            f"{cell_at(row, column)[:40]!r}, which is not a number. Correct it, or leave the cell empty if the "
            "value is missing."
        )

    def not_a_wavelength(self, row: Row, column: int) -> InputError:
        return InputError(
            f"{self.source}: row {row.number}, column {column + 1} holds {cell_at(row, column)[:40]!r} where a "
            "wavelength belongs. Correct it, or move those values away from the bands."
        )

    def wavelengths(self, cells: list[str], title: str, fwhm: np.ndarray | None) -> Wavelengths:
        return wavelengths_in_labels(self.source, cells, unit_in(title), fwhm, self.style)

    def library(
        self,
        spectra: np.ndarray,
        metadata: Mapping[str, Sequence[str]],
        bands: Wavelengths,
        band_labels: Sequence[str] = (),
    ) -> Library:
        """Make the library, with names from the likeliest column of the metadata."""
        if not spectra.size:
            raise no_spectra(self.source)
        metadata = {
            from_spreadsheet_text(key): list(map(from_spreadsheet_text, cells)) for key, cells in metadata.items()
        }

        def unlike_names(key: str) -> tuple[bool, ...]:
            cells, is_class = metadata[key], key.lower() == "class"
            return self.style.is_number(cells[0]), len(set(cells)) == 1 < len(cells) and not is_class, is_class

        key = name_column(metadata) or min(metadata, key=unlike_names, default=None)
        notes = [*self.notes, *bands.notes]
        if self.skipped:
            notes.append(Note("library", f"{self.source}: skipped rows that hold no spectrum: {listed(self.skipped)}."))
        return Library(
            spectra,
            () if key is None else metadata[key],
            wavelength_nm=bands.centre_nm,
            fwhm_nm=bands.fwhm_nm,
            band_names=list(map(from_spreadsheet_text, band_labels)) if self._are_names(band_labels, bands) else None,
            metadata=metadata,
            source=self.source,
            notes=tuple(notes),
        )

    def note_unlabelled_bands(self) -> None:
        if self.layout.axis is None:
            along = "column" if self.layout.by_column else "row"
            text = f"{self.source} does not label its bands; each {along} is taken as a spectrum."
            self.notes.append(Note("library", text))

    def note_numeric_metadata(self, metadata: Mapping[str, Sequence[str]]) -> None:
        """List the numbers beside named bands that were left out, in case one is a band with an unknown name."""
        if titles := [title for title, cells in metadata.items() if all(map(self.style.is_number, cells))]:
            self.notes.append(Note("library", f"{self.source}: not taken as bands: {listed(titles)}."))

    def _are_names(self, labels: Sequence[str], bands: Wavelengths) -> bool:
        """Say whether the labels are more than numbers: B8A or Red, but not 4, X4 or Band_503."""
        parsed = [parse_band_label(label, self.style) for label in labels]
        if bands.centre_nm is not None:
            wavelengths = wavelengths_in_labels(self.source, labels, style=self.style).centre_nm is not None
            return bool(parsed) and all(label and label.key and (label.units or not wavelengths) for label in parsed)
        return all(labels) and any(label is None or label.key for label in parsed)

    def _is_band(self, row: Row) -> bool:
        cell = cell_at(row, self.layout.axis or 0)
        return self.layout.by_column and (self.style.is_number(cell) or bool(band_key(cell) and len(row.cells) > 1))

    def _plain_numbers(self, cells: list[str]) -> np.ndarray | None:
        """Parse a row of plain numbers quickly, or return None if any cell needs the full rules."""
        if self.style.grouping_dots or "_" in "".join(cells):
            return None
        try:
            plain = [cell.replace(",", ".") for cell in cells] if self.style.decimal_comma else cells
            values = np.array([cell or "nan" for cell in plain], dtype=np.float64)
        except ValueError:
            return None
        return None if np.isinf(values).any() else values


def _first_rows(rows: Iterator[Row]) -> list[Row]:
    """Return the rows up to well inside the values, however many remarks come before them."""
    remarks: deque[Row] = deque(maxlen=_REMARK_ROWS_KEPT)
    is_number = NumberStyle(decimal_comma=True).is_number
    head: list[Row] = []
    numeric = 0
    for row in itertools.islice(rows, MOST_REMARK_ROWS):
        numbers = sum(map(is_number, row.cells if len(row.cells) < 40 else row.cells[:: len(row.cells) // 20]))
        (head if head or numbers else remarks).append(row)
        numeric += numbers > 1
        if numeric == HEAD_ROWS:
            break
    return [*remarks, *head]
