"""Keeps finished blocks on disk. The rasters are assembled from them, and an interrupted run continues from them.

A GeoTIFF that was being written when a process died cannot be trusted, whereas an SQLite transaction is there
whole or not at all. The store also lets blocks follow the input's layout while tiles follow the output's.

The packed values go to a file beside the database, which takes them at a fraction of the cost. They reach the disk
before the transaction that refers to them, and bytes that none refers to are ignored.

Version 1 kept the values in the database, with plain bit masks and with tallies as .npz archives. Each mask and tally
shows its own form, so an upgrade only copies the values out.
"""

import itertools
import json
import math
import os
import sqlite3
import threading
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import quote

import numpy as np

from unmix.driver.packing import BANDS_PER_GROUP, GROUPS_PER_SPAN, PIECE_COLUMNS, Excerpt, Piece, Span, join_groups
from unmix.driver.tally import Tally, tally_from_bytes, tally_to_bytes
from unmix.driver.task import TaskResult
from unmix.readers.cubes.cube import Window
from unmix.writers.bulk_file import BulkFile

FORMAT_VERSION = 2

_SCHEMA = """
PRAGMA synchronous = NORMAL;
PRAGMA locking_mode = EXCLUSIVE;
CREATE TABLE IF NOT EXISTS header (json TEXT);
CREATE TABLE IF NOT EXISTS blocks (row INT, col INT, height INT, width INT, tally BLOB, PRIMARY KEY (row, col));
CREATE TABLE IF NOT EXISTS pieces (id INTEGER PRIMARY KEY, row INT, col INT, height INT, width INT, valid BLOB);
CREATE INDEX IF NOT EXISTS pieces_by_place ON pieces (row, col, height, width);
"""
# This table is added later, so that merely opening a store of version 1 does not change it.
_SPANS = """
CREATE TABLE IF NOT EXISTS spans (
    piece INT, layer TEXT, first_group INT, start INT, stop INT, edges BLOB, PRIMARY KEY (piece, layer, first_group)
)"""
_EDGE = "<i4"


class BandReader(Protocol):
    """Gives a raster's values, as the block store does."""

    def read(self, layer: str, bands: range, window: Window) -> np.ndarray: ...


class BlockStore:
    """Serves one process, with any number of threads. A `temporary` store is never synced, and goes when closed.

    The values of a `direct` store bypass the system's cache.
    """

    def __init__(self, path: Path, temporary: bool = False, direct: bool = False) -> None:
        self._paths, self._is_temporary = (path, path.with_name(f"{path.name}.values")), temporary
        self._lock = threading.Lock()
        self._tallest: int | None = None
        self._database = sqlite3.connect(_without_locks(path), check_same_thread=False, uri=True)
        try:
            unsynced = f"PRAGMA synchronous = OFF; PRAGMA journal_mode = MEMORY; {_SPANS}"
            self._database.executescript(_SCHEMA + unsynced * temporary)
            self._values = BulkFile(self._paths[1], direct)
        except (sqlite3.Error, OSError):
            self._database.close()
            raise

    def close(self) -> None:
        with self._lock:
            self._database.close()
            self._values.close()
            for path in self._paths if self._is_temporary else ():
                path.unlink(missing_ok=True)

    def header(self) -> dict[str, Any] | None:
        """Return the inputs, settings and block shape of the run that began this store."""
        found = self._database.execute("SELECT json FROM header").fetchone()
        header = json.loads(found[0]) if found else None
        if header and header["format_version"] == FORMAT_VERSION and self._values.size() < self._bytes_in_use():
            raise sqlite3.DatabaseError("the saved values are cut short")
        return header

    def begin(self, header: dict[str, Any]) -> None:
        with self._database as database:
            database.execute(_SPANS)
            self._set_header(header)

    def resume(self, header: dict[str, Any]) -> None:
        """Make an interrupted run's store ready for more blocks, and free the space of any that were half saved."""
        is_current = header["format_version"] == FORMAT_VERSION
        self._values.resize(self._bytes_in_use() if is_current else 0)
        if not is_current:
            self._upgrade(header)

    def _upgrade(self, header: dict[str, Any]) -> None:
        """Bring a store of version 1 up to date, in one transaction. It has a row of `bands` for each packed group."""
        with self._database as database:
            self._set_header(header)
            database.execute(_SPANS)
            rows = database.execute("SELECT piece, layer, nonzero, nonzero_values FROM bands ORDER BY 1, 2, band_group")
            for (piece, layer), groups in itertools.groupby(rows, lambda row: row[:2]):
                spans = join_groups(row[2:] for row in groups)
                starts = self._values.append([span.data for span in spans])
                self._record_spans((piece, layer, *each) for each in zip(spans, starts, strict=True))
            self._values.sync()

    def finished(self) -> set[Window]:
        return {Window(*found) for found in self._database.execute("SELECT row, col, height, width FROM blocks")}

    def save(self, *results: TaskResult) -> None:
        """Save the blocks in one transaction."""
        blocks = [(*result.window, tally_to_bytes(result.tally)) for result in results]
        self.save_pieces([piece for result in results for piece in result.pieces], blocks)

    def save_pieces(self, pieces: Sequence[Piece], blocks: Sequence[tuple[Any, ...]] = ()) -> None:
        spans = [
            (index, layer, span)
            for index, piece in enumerate(pieces)
            for layer, of_layer in piece.layers.items()
            for span in of_layer
        ]
        # Spans that will be read together are put together.
        spans.sort(key=lambda each: (each[1], each[2].first_group, pieces[each[0]].window.col // PIECE_COLUMNS))
        with self._lock:
            starts = self._values.append([span.data for _, _, span in spans], with_gaps=self._is_temporary)
        if not self._is_temporary:
            self._values.sync()
        with self._lock, self._database as database:
            self._tallest = None
            database.executemany("INSERT INTO blocks VALUES (?, ?, ?, ?, ?)", blocks)
            rows = ((*piece.window, piece.valid) for piece in pieces)
            ids = [database.execute("INSERT INTO pieces VALUES (NULL, ?, ?, ?, ?, ?)", row).lastrowid for row in rows]
            self._record_spans(
                (ids[index], layer, span, start) for (index, layer, span), start in zip(spans, starts, strict=True)
            )

    def tallies(self) -> Iterator[Tally]:
        """Yield the blocks' tallies in the scene's order, so that sums do not depend on which finished first."""
        for (tally,) in self._database.execute("SELECT tally FROM blocks ORDER BY row, col"):
            yield tally_from_bytes(tally)

    def read(self, layer: str, bands: range, window: Window) -> np.ndarray:
        """Return float32 (bands, rows, cols) for one of `band_groups`. Every block in the window must be finished."""
        return self.excerpt(layer, bands, window).read(layer, bands, window)

    def excerpt(self, layer: str, bands: range, window: Window) -> Excerpt:
        """Return the pieces that touch a window, with some whole groups of a layer's bands, still packed."""
        with self._lock:
            found = list(self._spans(layer, bands, window))
            starts = [start + int(edges[0]) for *_, start, edges in found]
            runs = self._values.read(starts, [int(edges[-1] - edges[0]) for *_, edges in found])
        return Excerpt(
            [
                Piece(place, valid, {layer: [Span(first_group, (edges - edges[0]).tolist(), data)]})
                for (place, valid, first_group, _, edges), data in zip(found, runs, strict=True)
            ]
        )

    def group_sizes(self, layer: str, band_count: int, window: Window) -> np.ndarray:
        """Return the bytes that each group of a layer's bands would take in an excerpt."""
        sizes = np.zeros(math.ceil(band_count / BANDS_PER_GROUP), np.int64)
        with self._lock:
            for _, _, first_group, _, edges in self._spans(layer, range(band_count), window):
                sizes[first_group : first_group + len(edges) // 2] += edges[2::2] - edges[:-2:2]
        return sizes

    def _spans(self, layer: str, bands: range, window: Window) -> Iterator[tuple[Window, bytes, int, int, np.ndarray]]:
        """Yield the piece, valid pixels, first group, offset and edges of each span, cut down to these bands."""
        if self._tallest is None:  # it bounds the search, which would otherwise start at the scene's top
            (self._tallest,) = self._database.execute("SELECT coalesce(max(height), 0) FROM pieces").fetchone()
        (rows, cols), first, last = window.slices, bands[0] // BANDS_PER_GROUP, bands[-1] // BANDS_PER_GROUP
        found = self._database.execute(
            """SELECT row, col, height, width, valid, first_group, start, edges
            FROM pieces CROSS JOIN spans ON piece = id AND layer = ? AND first_group BETWEEN ? AND ?
            WHERE row > ? AND row < ? AND row + height > ? AND col < ? AND col + width > ?""",
            (
                layer,
                first - first % GROUPS_PER_SPAN,
                last,
                rows.start - self._tallest,
                rows.stop,
                rows.start,
                cols.stop,
                cols.start,
            ),
        )
        for *place, valid, group, start, saved in found:
            skipped = max(first - group, 0)
            edges = np.frombuffer(saved, _EDGE)[2 * skipped : 2 * (last - group) + 3]
            if len(edges) > 1:
                yield Window(*place), valid, group + skipped, start, edges

    def _bytes_in_use(self) -> int:
        return int(self._database.execute("SELECT coalesce(max(stop), 0) FROM spans").fetchone()[0])

    def _record_spans(self, placed: Iterable[tuple[int | None, str, Span, int]]) -> None:
        rows = (
            (piece, layer, span.first_group, start, start + len(span.data), np.array(span.edges, _EDGE).tobytes())
            for piece, layer, span, start in placed
        )
        self._database.executemany("INSERT INTO spans VALUES (?, ?, ?, ?, ?, ?)", rows)

    def _set_header(self, header: dict[str, Any]) -> None:
        self._database.execute("DELETE FROM header")
        text = json.dumps(header | {"format_version": FORMAT_VERSION})
        self._database.execute("INSERT INTO header VALUES (?)", (text,))


def _without_locks(path: Path) -> str:
    """Return a URI that turns SQLite's locks off. Some file systems have none, and the folder has one writer."""
    absolute = path.absolute().as_posix()
    return f"file://{'' if absolute.startswith('/') else '/'}{quote(os.fsencode(absolute), safe='/:')}?nolock=1"
