"""Keeps runs of bytes in a file that grows at its end: the block store's values, or a raster's tiles."""

import os
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np

_PAGE = 4096  # a direct transfer begins and ends at a multiple of this, in memory and in the file
_BUFFER_BYTES = 4 << 20
_LEAST_DIRECT_BYTES = 256 << 10


class BulkFile:
    """Takes and gives arrays of bytes. Only `sync` may be called while another thread is using the file.

    A `direct` file bypasses the system's cache where it can. That takes a fraction of the CPU time, but waits for
    the disk. What a direct transfer fails to do is done again in the usual way, which reports any true fault.
    """

    def __init__(self, path: Path, direct: bool = False) -> None:
        path.open("ab").close()
        # Without a buffer, a write that fails leaves nothing behind to fail again in a later call.
        self._file = path.open("r+b", buffering=0)
        self._direct: int | None = None
        if direct and hasattr(os, "O_DIRECT"):
            with suppress(OSError):
                self._direct = os.open(path, os.O_RDWR | os.O_DIRECT)

    def close(self) -> None:
        direct, self._direct = self._direct, None
        if direct is not None:
            os.close(direct)
        self._file.close()

    def size(self) -> int:
        return self._file.seek(0, os.SEEK_END)

    def resize(self, size: int) -> None:
        self._file.truncate(size)

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def evict(self) -> None:
        """Have Linux write the cached bytes out while more are made, and use their pages again."""
        if self._direct is None and hasattr(os, "posix_fadvise"):
            with suppress(OSError):
                os.posix_fadvise(self._file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def append(self, runs: Sequence[np.ndarray], with_gaps: bool = False) -> list[int]:
        """Add the runs, and return the offset of each. Allowing gaps spares a copy, which pays if the runs are long."""
        if with_gaps and self._direct is not None:
            return [self._write_in_place(run) for run in runs]
        starts = np.cumsum([self.size(), *map(len, runs)]).tolist()
        if self._direct is None or starts[-1] - starts[0] < _LEAST_DIRECT_BYTES:
            for start, run in zip(starts, runs, strict=False):
                self.write(start, run.data)
        else:
            self._write_through_buffer(starts[0], runs)
        return starts[:-1]

    def write(self, start: int, data: bytes | memoryview) -> None:
        self._file.seek(start)
        while data:
            data = data[self._file.write(data) :]

    def read(self, starts: Sequence[int], sizes: Sequence[int]) -> list[np.ndarray]:
        """Return the runs at these offsets, which must not overlap. Neighbours in the file are read together."""
        stretches: list[list[int]] = []
        stop = -_PAGE
        # An empty run shares its offset with the next, and must not be taken for the end of a stretch.
        for run in sorted(range(len(starts)), key=lambda run: (starts[run], sizes[run])):
            if starts[run] - stop >= _PAGE:
                stretches.append([])
            stretches[-1].append(run)
            stop = starts[run] + sizes[run]
        found: dict[int, np.ndarray] = {}
        for runs in stretches:
            first = starts[runs[0]]
            data = self._read(first, starts[runs[-1]] + sizes[runs[-1]] - first)
            found |= {run: data[starts[run] - first :][: sizes[run]] for run in runs}
        return [found[run] for run in range(len(starts))]

    def _read(self, start: int, size: int) -> np.ndarray:
        if self._direct is not None and size:
            before = start % _PAGE
            pages = _aligned(before + size + -(start + size) % _PAGE)
            with suppress(OSError):
                if os.preadv(self._direct, [pages.data], start - before) >= before + size:
                    return pages[before : before + size]
        self._file.seek(start)
        data, filled = np.empty(size, np.uint8), 0
        while filled < size:
            if not (count := self._file.readinto(data.data[filled:])):
                raise OSError(f"{Path(self._file.name).name} is cut short")
            filled += count
        return data

    def _write_in_place(self, run: np.ndarray) -> int:
        """Write a run from where it lies, after a gap that lines the file's pages up with those of its memory."""
        start = self.size()
        start += (run.ctypes.data - start) % _PAGE if len(run) else 0
        self._write_pages(start, run.data)
        return start

    @cached_property
    def _buffer(self) -> memoryview:
        return _aligned(_BUFFER_BYTES).data

    def _write_through_buffer(self, start: int, runs: Sequence[np.ndarray]) -> None:
        """Copy the runs to a buffer whose pages line up with the file's, and write it whenever it is full."""
        first = filled = start % _PAGE
        for run in runs:
            rest = run.data
            while rest:
                count = min(len(rest), _BUFFER_BYTES - filled)
                self._buffer[filled : filled + count], rest = rest[:count], rest[count:]
                if (filled := filled + count) == _BUFFER_BYTES:
                    self._write_pages(start, self._buffer[first:])
                    start, first, filled = start + filled - first, 0, 0
        self._write_pages(start, self._buffer[first:filled])

    def _write_pages(self, start: int, data: memoryview) -> None:
        """Write the whole pages directly, and the parts of a page before and after them in the usual way."""
        assert self._direct is not None
        done = -start % _PAGE
        self.write(start, data[:done])
        with suppress(OSError):
            done += os.pwrite(self._direct, data[done:][: max(len(data) - done, 0) // _PAGE * _PAGE], start + done)
        self.write(start + done, data[done:])


def _aligned(size: int) -> np.ndarray:
    spare = np.empty(size + _PAGE, np.uint8)
    return spare[-spare.ctypes.data % _PAGE :][:size]
