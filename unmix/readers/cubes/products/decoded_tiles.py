"""Keeps decoded JPEG 2000 tiles in a nameless temporary file.

Decoding a tile takes longer than unmixing it, and the plan's samples, a model's halo, `--bounds` and a small memory
budget all ask for a tile more than once.
"""

import os
import tempfile
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import IO

import numpy as np

_MOST_BYTES = 1_000_000_000  # a Sentinel-2 product takes 570 MB


class _TileFile:
    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._places: dict[Hashable, tuple[int, tuple[int, ...], np.dtype]] = {}
        self._decoding: dict[Hashable, threading.Lock] = {}
        self._end = 0
        self._lock = threading.Lock()

    def tile(self, key: Hashable, decode: Callable[[], np.ndarray]) -> np.ndarray:
        with self._lock:
            turn = self._decoding.setdefault(key, threading.Lock())
        with turn:
            if (values := self._load(key)) is None:
                values = decode()
                # Without room for it, the tile is decoded again when it is next needed.
                with suppress(OSError):
                    self._save(key, values)
        return values

    def _load(self, key: Hashable) -> np.ndarray | None:
        with self._lock:
            if self._file is None or key not in self._places:
                return None
            start, shape, dtype = self._places[key]
            self._file.seek(start)
            return np.frombuffer(self._file.read(int(np.prod(shape)) * dtype.itemsize), dtype).reshape(shape)

    def _save(self, key: Hashable, values: np.ndarray) -> None:
        with self._lock:
            self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            if self._end + values.nbytes > _MOST_BYTES:
                self._places, self._decoding, self._end = {}, {}, 0
            self._file.seek(self._end)
            if self._file.write(values.tobytes()) == values.nbytes:
                self._places[key] = self._end, values.shape, values.dtype
                self._end += values.nbytes


# A forked process would share its parent's position in the file, so each process has its own.
_by_process: dict[int, _TileFile] = {}


def decoded_tile(key: Hashable, decode: Callable[[], np.ndarray]) -> np.ndarray:
    """Return the tile that `decode` gives, and call that only if the tile is not kept. Do not write to the result."""
    return _by_process.setdefault(os.getpid(), _TileFile()).tile(key, decode)
