"""Keeps the block store's packed values in one file that only grows. The store's database says where each run is."""

import os
import sqlite3
from pathlib import Path

import numpy as np


class ValuesFile:
    """Takes and gives arrays of bytes. Only `sync` may be called while another thread is using the file."""

    def __init__(self, path: Path) -> None:
        # Without a buffer, a write that fails leaves nothing behind to fail again in a later call.
        self._file = path.open("a+b", buffering=0)

    def close(self) -> None:
        self._file.close()

    def append(self, data: np.ndarray) -> int:
        """Add the bytes, and return their offset."""
        start, written = self._file.seek(0, os.SEEK_END), 0
        while written < len(data):
            written += self._file.write(data.data[written:])
        return start

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def read(self, start: int, size: int) -> np.ndarray:
        self._file.seek(start)
        data, filled = np.empty(size, np.uint8), 0
        while filled < size:
            if not (count := self._file.readinto(data.data[filled:])):
                raise _cut_short()
            filled += count
        return data

    def require(self, size: int) -> None:
        """Raise the error of a damaged database, unless the file has so many bytes."""
        if self._file.seek(0, os.SEEK_END) < size:
            raise _cut_short()

    def cut_to(self, size: int) -> None:
        self._file.truncate(size)


def _cut_short() -> sqlite3.DatabaseError:
    return sqlite3.DatabaseError("the saved values are cut short")
