"""Reads images that are plain bytes described by a header.

GDAL is not used: it fills a truncated file with zeros, ignores most padding, and rereads gzip for each window.
"""

import gzip
import shutil
import tempfile
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.cubes.cube import Window, pixel_major
from unmix.readers.envi_header import check_file_size
from unmix.readers.signatures import is_tiff
from unmix.readers.text.encodings import first_bytes, reading

# Which of rows (0), columns (1) and bands (2) varies slowest, next and fastest in the file.
_AXIS_ORDERS = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}
_GZIP_MARK = b"\x1f\x8b\x08"
_unpacking = threading.Lock()


class Padding(NamedTuple):
    """The bytes to skip around each frame. A minor frame is a run of values, and a major frame a run of minor ones."""

    before: int = 0
    after: int = 0


_NO_PADDING = Padding()


@dataclass(frozen=True)
class RawSource:
    path: Path
    shape: tuple[int, int, int]  # rows, cols, bands
    dtype: np.dtype
    start: int  # the position of the first value
    strides: tuple[int, int, int]  # the bytes from one row, column and band to the next
    band_sequential: bool
    compressed: bool
    padded: bool

    def read(self, window: Window) -> np.ndarray:
        (_, width, bands), (row_stride, _, band_stride) = self.shape, self.strides
        # Whole rows are one run of bytes, or one for each band.
        runs = bands if self.band_sequential else 1
        run_bytes = self.span((window.height, width, bands // runs))
        stored = np.empty((runs, run_bytes), dtype=np.uint8)
        with self.opened() as file:
            for band, run in enumerate(stored):
                file.seek(self.start + band * band_stride + window.row * row_stride)
                if file.readinto(run) < run_bytes:
                    raise InputError(f"{self.path}: is truncated. Copy the file again.")
        strides = (*self.strides[:2], run_bytes if self.band_sequential else band_stride)
        image = np.ndarray((window.height, width, bands), self.dtype, stored, strides=strides)
        return pixel_major(image[:, window.slices[1]])

    def span(self, shape: tuple[int, int, int]) -> int:
        """Return the bytes from the first value of a part of this shape to the end of its last."""
        return sum((size - 1) * stride for size, stride in zip(shape, self.strides, strict=True)) + self.dtype.itemsize

    @contextmanager
    def opened(self) -> Iterator[Any]:
        with reading(self.path):
            if self.compressed:
                with _unpacking:
                    yield _unpacked(self.path, self.path.stat().st_mtime_ns)
            else:
                with self.path.open("rb", buffering=512) as file:
                    yield file


def open_raw_image(
    data: Path,
    header: Path,
    shape: tuple[int, int, int],
    dtype: np.dtype,
    interleave: str,
    skip: int,
    major: Padding = _NO_PADDING,
    minor: Padding = _NO_PADDING,
) -> tuple[RawSource, tuple[Note, ...]]:
    """Return the source of an image that starts after `skip` bytes, and a note if the file is longer than that."""
    if interleave not in _AXIS_ORDERS:
        raise InputError(f"{header}: the interleave is {interleave[:20]!r}. Set it to bsq, bil or bip.")
    slow, middle, fast = _AXIS_ORDERS[interleave]
    strides = {fast: dtype.itemsize, middle: shape[fast] * dtype.itemsize + sum(minor)}
    strides[slow] = shape[middle] * strides[middle] + sum(major)
    source = RawSource(
        data.absolute(),
        shape,
        dtype,
        start=skip + major.before + minor.before,
        strides=(strides[0], strides[1], strides[2]),
        band_sequential=interleave == "bsq",
        compressed=first_bytes(data).startswith(_GZIP_MARK),
        padded=any(major + minor),
    )
    with source.opened() as file:
        file.seek(0)
        if is_tiff(file.read(4)):
            raise InputError(f"{data}: holds a TIFF, not the plain values that {header.name} describes. Unpack it.")
        size = file.seek(0, 2)
    # The last frame's padding may be left off.
    needed = source.start + source.span(shape)
    return source, check_file_size(data, header, size, min(max(size, needed), needed + major.after + minor.after))


@lru_cache(maxsize=1)
def _unpacked(path: Path, modified_ns: int) -> IO[bytes]:
    """Unpack a gzip file, once in each process, into a nameless temporary file that vanishes with the process."""
    file = tempfile.TemporaryFile()  # noqa: SIM115
    try:
        with gzip.open(path) as packed:
            shutil.copyfileobj(packed, file)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        file.close()
        raise InputError(f"{path}: its gzip data is truncated or damaged. Copy the file again.") from None
    return file
