"""Keeps finished blocks on disk. The rasters are assembled from them, and an interrupted run continues from them.

A GeoTIFF that was being written when a process died cannot be trusted, whereas an SQLite transaction is there
whole or not at all. The store also lets blocks follow the input's layout while tiles follow the output's.

Version 2 differs from version 1 in two kinds of blob: bit masks may be deflated, and tallies are not .npz archives.
Each blob shows its own form, so a run that version 1 began is continued in the same store.
"""

import json
import os
import sqlite3
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import quote

import numpy as np

from unmix.driver.packing import BANDS_PER_GROUP, PlacedBands, assemble
from unmix.driver.tally import Tally, tally_from_bytes, tally_to_bytes
from unmix.driver.task import TaskResult
from unmix.readers.cubes.cube import Window

FORMAT_VERSION = 2

_SCHEMA = """
PRAGMA page_size = 32768;
PRAGMA synchronous = NORMAL;
PRAGMA locking_mode = EXCLUSIVE;
CREATE TABLE IF NOT EXISTS header (json TEXT);
CREATE TABLE IF NOT EXISTS blocks (row INT, col INT, height INT, width INT, tally BLOB, PRIMARY KEY (row, col));
CREATE TABLE IF NOT EXISTS pieces (id INTEGER PRIMARY KEY, row INT, col INT, height INT, width INT, valid BLOB);
CREATE INDEX IF NOT EXISTS pieces_by_place ON pieces (row, col, height, width);
CREATE TABLE IF NOT EXISTS bands (
    piece INT, layer TEXT, band_group INT, nonzero BLOB, nonzero_values BLOB,
    PRIMARY KEY (piece, layer, band_group)
);
"""


class BandReader(Protocol):
    """Gives a raster's values, as the block store does."""

    def read(self, layer: str, bands: range, window: Window) -> np.ndarray: ...


@dataclass(frozen=True)
class Excerpt:
    """Holds some of a store's pieces, still packed, so that another thread or machine can read them."""

    groups: dict[tuple[str, int], list[PlacedBands]] = field(default_factory=dict)  # by layer and first band

    def add(self, layer: str, bands: range, pieces: list[PlacedBands]) -> int:
        """Keep the pieces of one group of bands, and return their size in bytes."""
        self.groups[layer, bands.start] = pieces
        return sum(len(piece[-1]) + len(piece[-2]) for piece in pieces)

    def read(self, layer: str, bands: range, window: Window) -> np.ndarray:
        return assemble(self.groups[layer, bands.start], len(bands), window)


class BlockStore:
    """Serves one process, with any number of threads."""

    def __init__(self, path: Path) -> None:
        self._lock = threading.Lock()
        self._database = open_database(path, _SCHEMA)
        self._tallest: int | None = None

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def header(self) -> dict[str, Any] | None:
        """Return the inputs, settings and block shape of the run that began this store."""
        found = self._database.execute("SELECT json FROM header").fetchone()
        return json.loads(found[0]) if found else None

    def begin(self, header: dict[str, Any]) -> None:
        """Start or continue a run. The header gets this format's version, so that older releases refuse the store."""
        with self._database:
            self._database.execute("DELETE FROM header")
            text = json.dumps(header | {"format_version": FORMAT_VERSION})
            self._database.execute("INSERT INTO header VALUES (?)", (text,))

    def finished(self) -> set[Window]:
        return {Window(*found) for found in self._database.execute("SELECT row, col, height, width FROM blocks")}

    def save(self, *results: TaskResult) -> None:
        """Save the blocks in one transaction."""
        with self._lock, self._database as database:
            self._tallest = None
            blocks = ((*result.window, tally_to_bytes(result.tally)) for result in results)
            database.executemany("INSERT INTO blocks VALUES (?, ?, ?, ?, ?)", blocks)
            for piece in (piece for result in results for piece in result.pieces):
                added = database.execute(
                    "INSERT INTO pieces VALUES (NULL, ?, ?, ?, ?, ?)", (*piece.window, piece.valid)
                )
                database.executemany(
                    "INSERT INTO bands VALUES (?, ?, ?, ?, ?)",
                    (
                        (added.lastrowid, layer, group, *packed)
                        for layer, groups in piece.layers.items()
                        for group, packed in enumerate(groups)
                    ),
                )

    def tallies(self) -> Iterator[Tally]:
        """Yield the blocks' tallies in the scene's order, so that sums do not depend on which finished first."""
        for (tally,) in self._database.execute("SELECT tally FROM blocks ORDER BY row, col"):
            yield tally_from_bytes(tally)

    def read(self, layer: str, bands: range, window: Window) -> np.ndarray:
        """Return float32 (bands, rows, cols) for one of `band_groups`. Every block in the window must be finished."""
        return assemble(self.pieces(layer, bands, window), len(bands), window)

    def pieces(self, layer: str, bands: range, window: Window) -> list[PlacedBands]:
        """Return the packed pieces of one of `band_groups` that touch a window."""
        rows, cols = window.slices
        with self._lock:
            if self._tallest is None:  # it bounds the search, which would otherwise start at the scene's top
                self._tallest = self._database.execute("SELECT coalesce(max(height), 0) FROM pieces").fetchone()[0]
            group, highest = bands.start // BANDS_PER_GROUP, rows.start - self._tallest
            return self._database.execute(
                """SELECT row, col, height, width, valid, nonzero, nonzero_values
                FROM pieces CROSS JOIN bands ON piece = id AND layer = ? AND band_group = ?
                WHERE row > ? AND row < ? AND row + height > ? AND col < ? AND col + width > ?""",
                (layer, group, highest, rows.stop, rows.start, cols.stop, cols.start),
            ).fetchall()


def open_database(path: Path, schema: str) -> sqlite3.Connection:
    database = sqlite3.connect(_without_locks(path), check_same_thread=False, uri=True)
    try:
        database.executescript(schema)
    except sqlite3.Error:
        database.close()
        raise
    return database


def _without_locks(path: Path) -> str:
    """Return a URI that turns SQLite's locks off. Some file systems have none, and the folder has one writer."""
    absolute = path.absolute().as_posix()
    return f"file://{'' if absolute.startswith('/') else '/'}{quote(os.fsencode(absolute), safe='/:')}?nolock=1"


def band_groups(band_count: int, first_group: int = 0) -> list[range]:
    """Return the ranges of bands that are stored and read together."""
    firsts = range(first_group * BANDS_PER_GROUP, band_count, BANDS_PER_GROUP)
    return [range(band_count)[first : first + BANDS_PER_GROUP] for first in firsts]
