"""Tells which shape a table has, and reads it with the reader for that shape."""

from unmix.readers.libraries.library import Library
from unmix.readers.tables.body import Table
from unmix.readers.tables.by_column import read_spectra_in_columns
from unmix.readers.tables.by_row import read_spectra_in_rows
from unmix.readers.tables.long_form import find_long_form, read_long_form
from unmix.readers.tables.pairs import find_pairs, read_pairs


def read_table(table: Table) -> Library:
    if pairs := find_pairs(table):
        return read_pairs(table, pairs)
    if long_form := find_long_form(table):
        return read_long_form(table, long_form)
    return read_spectra_in_columns(table) if table.layout.by_column else read_spectra_in_rows(table)


def labels_its_bands(table: Table) -> bool:
    return bool(find_pairs(table) or find_long_form(table)) or table.layout.axis is not None
