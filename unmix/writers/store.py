"""Keeps finished blocks on disk. The rasters are assembled from them, and an interrupted run continues from them.

A GeoTIFF that was being written when a process died cannot be trusted, whereas an SQLite transaction is there
whole or not at all. The store also lets blocks follow the input's layout while tiles follow the output's.
"""

import io
import json
import os
import sqlite3
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from unmix.driver.packing import BANDS_PER_GROUP, PackedBands, unpack_bands
from unmix.driver.tally import Tally
from unmix.driver.task import TaskResult
from unmix.readers.cubes.cube import Window

FORMAT_VERSION = 1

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


class BlockStore:
    """Serves one process, with any number of threads."""

    def __init__(self, path: Path) -> None:
        self._lock = threading.Lock()
        self._database = sqlite3.connect(_without_locks(path), check_same_thread=False, uri=True)
        try:
            self._database.executescript(_SCHEMA)
        except sqlite3.Error:
            self._database.close()
            raise

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def header(self) -> dict[str, Any] | None:
        """Return the inputs, settings and block shape of the run that began this store."""
        found = self._database.execute("SELECT json FROM header").fetchone()
        return json.loads(found[0]) if found else None

    def begin(self, header: dict[str, Any]) -> None:
        with self._database:
            text = json.dumps({"format_version": FORMAT_VERSION, **header})
            self._database.execute("INSERT INTO header VALUES (?)", (text,))

    def finished(self) -> set[Window]:
        return {Window(*found) for found in self._database.execute("SELECT row, col, height, width FROM blocks")}

    def save(self, result: TaskResult) -> None:
        tally = io.BytesIO()
        np.savez(tally, **dict[str, Any](result.tally))
        with self._lock, self._database as database:
            database.execute("INSERT INTO blocks VALUES (?, ?, ?, ?, ?)", (*result.window, tally.getvalue()))
            for piece in result.pieces:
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
            with np.load(io.BytesIO(tally)) as arrays:
                yield dict(arrays)

    def read(self, layer: str, bands: range, window: Window) -> np.ndarray:
        """Return float32 (bands, rows, cols) for one of `band_groups`. Every block in the window must be finished."""
        image = np.empty((len(bands), window.height, window.width), dtype=np.float32)
        rows, cols = window.slices
        found = self._database.execute(
            """SELECT row, col, height, width, valid, nonzero, nonzero_values
            FROM pieces CROSS JOIN bands ON piece = id AND layer = ? AND band_group = ?
            WHERE row < ? AND row + height > ? AND col < ? AND col + width > ?""",
            (layer, bands.start // BANDS_PER_GROUP, rows.stop, rows.start, cols.stop, cols.start),
        )
        for *place, valid, nonzero, values in found:
            piece = Window(*place)
            shared = piece.clipped(window)
            unpacked = unpack_bands(piece, valid, PackedBands(nonzero, values), len(bands))
            image[:, *shared.inside(window).slices] = unpacked[:, *shared.inside(piece).slices]
        return image


def _without_locks(path: Path) -> str:
    """Return a URI that turns SQLite's locks off. Some file systems have none, and the folder has one writer."""
    absolute = path.absolute().as_posix()
    return f"file://{'' if absolute.startswith('/') else '/'}{quote(os.fsencode(absolute), safe='/:')}?nolock=1"


def band_groups(band_count: int) -> list[range]:
    """Return the ranges of bands that are stored and read together."""
    return [range(band_count)[first : first + BANDS_PER_GROUP] for first in range(0, band_count, BANDS_PER_GROUP)]
