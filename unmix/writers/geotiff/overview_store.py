"""Keeps the packed values of overviews on disk, from when a level is halved until the next is encoded."""

from collections.abc import Sequence
from pathlib import Path

from unmix.driver.packing import BANDS_PER_GROUP, PlacedBands
from unmix.readers.cubes.cube import Window
from unmix.writers.store import open_database

# Nothing here outlives the run, so nothing is journalled or synced.
_SCHEMA = """
PRAGMA page_size = 32768;
PRAGMA journal_mode = OFF;
PRAGMA synchronous = OFF;
CREATE TABLE bands (
    layer TEXT, band_group INT, row INT, col INT, height INT, width INT, valid BLOB, nonzero BLOB, nonzero_values BLOB
);
CREATE INDEX bands_by_place ON bands (layer, band_group, row, col, height, width);
"""


class OverviewStore:
    """Holds one level of every raster. Its file is removed when it is closed."""

    def __init__(self, path: Path) -> None:
        self._path, self._database, self._tallest = path, open_database(path, _SCHEMA), 0

    def close(self) -> None:
        self._database.close()
        self._path.unlink(missing_ok=True)

    def add(self, layer: str, first_band: int, groups: Sequence[PlacedBands]) -> None:
        self._tallest = max(self._tallest, groups[0][2])
        numbered = enumerate(groups, start=first_band // BANDS_PER_GROUP)
        rows = ((layer, group, *placed) for group, placed in numbered)
        self._database.executemany("INSERT INTO bands VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)

    def pieces(self, layer: str, bands: range, window: Window) -> list[PlacedBands]:
        """Return the packed pieces of one group of bands that touch a window."""
        rows, cols = window.slices
        group, highest = bands.start // BANDS_PER_GROUP, rows.start - self._tallest
        return self._database.execute(
            """SELECT row, col, height, width, valid, nonzero, nonzero_values FROM bands
            WHERE layer = ? AND band_group = ? AND row > ?
            AND row < ? AND row + height > ? AND col < ? AND col + width > ?""",
            (layer, group, highest, rows.stop, rows.start, cols.stop, cols.start),
        ).fetchall()
