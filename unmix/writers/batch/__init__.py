"""Writes the table and the page that compare the cubes of a batch."""

from collections.abc import Sequence
from pathlib import Path

from unmix.notes import Note
from unmix.writers.batch.entries import Entry, in_order_of_time
from unmix.writers.batch.own_files import is_own_file, replace_own_file
from unmix.writers.batch.table import cover_rows
from unmix.writers.csv_tables import write_csv

TABLE, PAGE = "cover.csv", "cover.html"


def write_batch_files(folder: Path, entries: Sequence[Entry], with_page: bool) -> list[Note]:
    """Write both files, and return notes on them. A failure is a warning, since every cube's result stands."""
    entries = in_order_of_time(entries)
    writers = {TABLE: lambda path: write_csv(path, cover_rows(entries))}
    # The page of an earlier batch is renewed even so, or it would contradict the table.
    if with_page or is_own_file(folder / PAGE):
        writers[PAGE] = lambda path: _write_page(path, entries)
    notes, written = [], []
    for name, write in writers.items():
        path, fault = folder / name, None
        try:
            if not replace_own_file(path, write):
                fault = "was not written by unmix, or was edited since. It is left alone; move it"
        except OSError as error:
            fault = f"could not be written ({error.strerror or error}). Close it or free some space,"
        if fault:
            notes.append(Note("batch", f"{path} {fault} and run again with --resume.", warning=True))
        else:
            written.append(str(path))
    if written:
        notes.append(Note("batch", f"The cubes are compared in {' and '.join(written)}."))
    return notes


def _write_page(path: Path, entries: Sequence[Entry]) -> None:
    # Imported here, so that other runs need not wait for jinja2.
    from unmix.writers.batch.page import render_page

    path.write_text(render_page(entries), "utf-8", errors="replace")
