"""Reads the true fractions of a table of spectra from another table, in either orientation."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note, listed
from unmix.readers.libraries.library import folded, name_column
from unmix.readers.tables.grid_of_cells import Cells, read_cells, transposed
from unmix.readers.text.numbers import NumberStyle
from unmix.readers.text.pairing import pair_in_turn

_UNIT = re.compile(r"[\s_]*[(\[]?\s*((wt|vol|mass|area)\.?[\s_]*)?(%|pct|percent|fraction)\s*[)\]]?$", re.IGNORECASE)
_TOTALS = ("total", "sum")
_ROUNDING = 0.005  # of a sum of fractions


def read_truth_table(
    source: str, samples: Sequence[str], materials: Collection[str]
) -> tuple[np.ndarray, tuple[str, ...], list[Note]]:
    """Return the values as (samples, classes), the classes, and notes. A sample without a truth has NaN.

    `materials` are the library's names and classes, which tell the columns of fractions from any others.
    """
    cells, style = read_cells(source)
    sample_keys, known = set(map(folded, samples)), set(map(folded, materials))
    header, *body = max(cells, transposed(cells), key=lambda each: _evidence(each, sample_keys, known, len(samples)))
    if not body:
        raise InputError(f"{source}: has only one row. Give a row of classes, then a row for each spectrum.")
    titles = [title if folded(title) in known else _UNIT.sub("", title) for title in header]
    columns = transposed(body)
    named = _column_of_names(titles, columns, sample_keys, known, style)
    names = columns[named] if named is not None else [""] * len(body)
    others = [(title, column) for at, (title, column) in enumerate(zip(titles, columns, strict=True)) if at != named]
    classes, values, notes = _fractions(source, others, known, style)
    rows, row_notes = _rows_of_samples(source, names, samples)
    return np.where(rows[:, None] < 0, np.nan, values[rows]), classes, notes + row_notes


def _evidence(cells: Cells, samples: set[str], known: set[str], count: int) -> tuple[int, bool]:
    """Return how strongly the table's labels, and then its size, suggest that it has a row for each sample."""
    classes = sum(folded(title) in known or folded(_UNIT.sub("", title)) in known for title in cells[0])
    return classes + sum(folded(row[0]) in samples for row in cells[1:]), len(cells) - 1 == count


def _column_of_names(
    titles: list[str], columns: Cells, samples: set[str], known: set[str], style: NumberStyle
) -> int | None:
    def may_be_names(at: int) -> bool:
        is_text = any(style.parse(cell) is None for cell in columns[at])
        is_counter = at == 0 and all(map(str.isdecimal, columns[0])) and len(set(columns[0])) == len(columns[0]) > 2
        return folded(titles[at]) not in known and bool(
            is_text or is_counter or not titles[at] or name_column([titles[at]])
        )

    candidates = filter(may_be_names, range(len(titles)))
    return max(candidates, key=lambda at: sum(folded(cell) in samples for cell in columns[at]), default=None)


def _fractions(
    source: str, columns: list[tuple[str, list[str]]], known: set[str], style: NumberStyle
) -> tuple[tuple[str, ...], np.ndarray, list[Note]]:
    """Return the titles and values of the columns that hold fractions. An empty cell beside values counts as zero."""
    numeric = []
    for title, cells in columns:
        values = list(map(style.parse, cells))
        if None in values and folded(title) in known:
            raise InputError(f"{source}: {cells[values.index(None)]!r} under {title!r} is not a number. Correct it.")
        if None not in values and title and (folded(title) in known or folded(title) not in _TOTALS):
            numeric.append((title, values))
    if not numeric:
        raise InputError(f"{source}: has no column of fractions. Head a column with the name of each class.")
    table = np.array([values for _, values in numeric], dtype=np.float64).T
    kept = np.array([folded(title) in known for title, _ in numeric])
    sums = np.nansum(table[:, kept], axis=1)
    if not any(sums.any() and np.allclose(sums[sums > 0], whole, rtol=_ROUNDING) for whole in (1, 100)):
        kept[:] = True  # the other columns may be materials that the library lacks
    table = table[:, kept]
    table = np.where(np.isnan(table).all(axis=1, keepdims=True), np.nan, np.nan_to_num(table))
    classes = tuple(title for (title, _), is_kept in zip(numeric, kept, strict=True) if is_kept)
    unused = [title for title, _ in columns if title and title not in classes]
    return classes, table, [Note("truth", f"{source}: not read as fractions: {listed(unused)}.")] if unused else []


def _rows_of_samples(source: str, names: list[str], samples: Sequence[str]) -> tuple[np.ndarray, list[Note]]:
    """Return each sample's row, or -1 if it has none, and notes."""
    rows = pair_in_turn(samples, names, folded)
    if (rows >= 0).any():
        absent = [name for name, row in zip(samples, rows, strict=True) if row < 0]
        text = f"{source} has no row for {listed(absent)}; not scored."
        return rows, [Note("truth", text, warning=True)] if absent else []
    if len(names) != len(samples):
        raise InputError(
            f"{source}: names none of the spectra ({listed(samples, 3)}), and has {len(names):,} rows for their "
            f"{len(samples):,}. Begin each row with its spectrum's name."
        )
    return np.arange(len(samples)), [Note("truth", f"{source} names none of the spectra; its rows are taken in order.")]
