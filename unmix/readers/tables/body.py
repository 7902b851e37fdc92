"""A table being read: its layout is found from the first rows, and the rest are then taken one at a time."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note, listed
from unmix.readers.libraries.library import Library
from unmix.readers.tables.band_axis import band_label, cell_at, find_layout
from unmix.readers.tables.cells import HEAD_ROWS, Row
from unmix.readers.text.numbers import NumberStyle, detect_number_style
from unmix.readers.text.units import Wavelengths, to_nanometres, unit_in

FWHM = re.compile(r"(fwhm|(band[ _]?)?width|band ?pass|resolution)([ _(\[].*)?", re.IGNORECASE)
NOT_A_SPECTRUM = re.compile(r"bbl|(grand )?totals?:?|index|unnamed: 0", re.IGNORECASE)
# What a wavelength turns into when a cell is cleared, mistyped or has a failed formula.
BROKEN_BAND = re.compile(r"|nan|n/?a|inf\w*|#[a-z/0]+[!?]?|\d.*|.* \d{3}.*", re.IGNORECASE)
_NAME_COLUMNS = (
    r"((spectr(a|um)|sample)[ _]?)?names?",
    r".*name",
    r"spectr(a|um)|endmember|material|label|sample",
    r".*id",
)


class Table:
    def __init__(self, source: str, rows: Iterator[Row], delimiter: str) -> None:
        """`delimiter` is empty for a workbook."""
        self.source, self.head, self._rest = source, list(itertools.islice(rows, HEAD_ROWS)), rows
        # A workbook leaves out the empty cells at the end of a row. In text, a short row is a damaged one.
        self.ragged = not delimiter
        probe = (cell for row in self.head[:8] + self.head[-8:] for cell in row.cells[:20] + row.cells[20::17])
        self.style = detect_number_style(source, probe, delimiter) if delimiter else NumberStyle()
        self.layout = find_layout(source, self.head, self.style)
        self.skipped: list[int] = []

    def numeric_rows(self, columns: Sequence[int], titles: list[str]) -> Iterator[tuple[Row, np.ndarray]]:
        """The body, less footers, unit rows and repeats of the header. There is a title for every column."""
        for row in itertools.chain(self.head[self.layout.first_data :], self._rest):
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
            elif any(row.cells[len(titles) :]) or (len(row.cells) <= columns[-1] and not self.ragged):
                raise InputError(
                    f"{self.source}: row {row.number} has {len(row.cells)} cells, and the table {len(titles)}. "
                    "Complete the row, and put quotes around any name that holds the separator."
                )
            else:
                yield row, values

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
        labels = [label for cell in cells if (label := band_label(cell, self.style))]
        if not labels or len(labels) < len(cells):
            return Wavelengths()
        centres = np.array([label.number for label in labels])
        return to_nanometres(self.source, centres, labels[0].units or unit_in(title), fwhm)

    def library(self, spectra: np.ndarray, metadata: Mapping[str, Sequence[str]], bands: Wavelengths) -> Library:
        keys = [key for pattern in _NAME_COLUMNS for key in metadata if re.fullmatch(pattern, key, re.IGNORECASE)]
        keys += sorted(
            metadata, key=lambda key: (all(map(self.style.is_number, metadata[key][:1])), key.lower() == "class")
        )
        notes = list(bands.notes)
        if self.skipped:
            notes.append(Note("library", f"{self.source}: skipped rows that hold no spectrum: {listed(self.skipped)}."))
        if self.layout.axis is None:
            along = "column" if self.layout.by_column else "row"
            notes.append(
                Note("library", f"{self.source} does not label its bands; each {along} is taken as a spectrum.")
            )
        return Library(
            spectra,
            metadata[keys[0]] if keys else (),
            wavelength_nm=bands.centre_nm,
            fwhm_nm=bands.fwhm_nm,
            metadata=metadata,
            source=self.source,
            notes=tuple(notes),
        )

    def _is_band(self, row: Row) -> bool:
        return self.layout.by_column and self.style.is_number(cell_at(row, self.layout.axis or 0))

    def _plain_numbers(self, cells: list[str]) -> np.ndarray | None:
        """The quick way, for a row with nothing unusual in it."""
        if self.style.grouping_dots or "_" in "".join(cells):
            return None
        try:
            plain = [cell.replace(",", ".") for cell in cells] if self.style.decimal_comma else cells
            values = np.array([cell or "nan" for cell in plain], dtype=np.float64)
        except ValueError:
            return None
        return None if np.isinf(values).any() else values
