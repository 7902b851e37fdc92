"""What every cube reader returns: metadata, and a way to fetch pixels later."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
from affine import Affine

from unmix.notes import Note
from unmix.readers.cubes.geolocation import Geolocation
from unmix.readers.cubes.quality import MissingLayer, QualityLayer
from unmix.readers.cubes.sensors.curves import ResponseCurve

_WINDOW_BYTES = 64_000_000


class Window(NamedTuple):
    """A rectangle of pixels."""

    row: int
    col: int
    height: int
    width: int

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.row, self.row + self.height), slice(self.col, self.col + self.width)

    def inside(self, outer: "Window") -> "Window":
        """Return the same pixels, counted from the corner of `outer`."""
        return self._replace(row=self.row - outer.row, col=self.col - outer.col)

    def clipped(self, limit: "Window") -> "Window":
        row, col = max(self.row, limit.row), max(self.col, limit.col)
        bottom = min(self.row + self.height, limit.row + limit.height)
        right = min(self.col + self.width, limit.col + limit.width)
        return Window(row, col, max(bottom - row, 0), max(right - col, 0))

    def grown(self, margin: int) -> "Window":
        return Window(self.row - margin, self.col - margin, self.height + 2 * margin, self.width + 2 * margin)

    def split(self, height: int, width: int) -> Iterator["Window"]:
        """Cover this window with smaller ones, row by row."""
        for row in range(self.row, self.row + self.height, height):
            for col in range(self.col, self.col + self.width, width):
                yield Window(row, col, height, width).clipped(self)


@dataclass(frozen=True)
class Grid:
    """Where the pixels lie. `transform` is None without georeferencing."""

    height: int
    width: int
    transform: Affine | None = None
    crs_wkt: str | None = None
    cut_from: tuple[tuple[int, int], tuple[int, int]] | None = None  # the whole shape, and this part's corner in it

    @property
    def window(self) -> Window:
        return Window(0, 0, self.height, self.width)


class RemoteStamp(NamedTuple):
    """Identifies the version of a file on a server, or of a document that points to such files."""

    name: str
    bytes: int
    version: str


class PixelSource(Protocol):
    """Reads a cube's pixels. It pickles as its arguments, holds no open file, and serves any number of threads."""

    def read(self, window: Window) -> np.ndarray:
        """Return stored values as (rows, cols, bands) with any strides, in native byte order. Raises InputError."""


@dataclass(frozen=True, eq=False)
class Cube:
    """An image as its file describes it. Per-band arrays are in file order, and None when not declared."""

    name: str  # as the user gave it, for messages; an address without its secrets
    format: str
    files: tuple[Path, ...]  # every local file that the pixels or metadata come from
    grid: Grid
    band_count: int
    dtype: np.dtype  # of what `source` returns
    block_shape: tuple[int, int]  # the smallest (rows, cols) that can be read without waste
    source: PixelSource
    wavelength_nm: np.ndarray | None = None
    fwhm_nm: np.ndarray | None = None
    responses: tuple[ResponseCurve | None, ...] | None = None  # None for a layer that is no band of the sensor
    good_bands: np.ndarray | None = None
    gain: np.ndarray | None = None  # reflectance = stored * gain + offset
    offset: np.ndarray | None = None
    nodata: float | None = None  # NaN when a mask band or lookup table marks the gaps
    band_nodata: np.ndarray | None = None  # in place of `nodata` where bands differ; NaN for a band that has none
    band_names: tuple[str, ...] | None = None  # as the file has them, such as "B8A" or "Red"; may be empty texts
    quality: QualityLayer | None = None  # `read_scene` keeps it only if it is to be used
    missing_quality: MissingLayer | None = None
    geolocation: Geolocation | None = None
    sample_names: tuple[str, ...] | None = None  # of the rows, for a table of spectra: a cube one pixel wide
    remote_files: tuple[RemoteStamp, ...] = ()
    acquired: datetime | None = None
    notes: tuple[Note, ...] = ()

    @property
    def stored_nodata(self) -> float | None:
        """The nodata value rounded to the cube's type, since -0.01 in a header differs from -0.01 in float32."""
        if self.nodata is None or self.dtype.kind != "f":
            return self.nodata
        with np.errstate(over="ignore"):
            return float(self.dtype.type(self.nodata))

    @property
    def offset_is_in_counts(self) -> bool:
        """Whether the file declares an offset such as -1000 with no scale, so that it cannot be a reflectance."""
        return self.offset is not None and (self.gain is None or (self.gain == 1).all()) and abs(self.offset).max() > 1


def pixel_major(image: np.ndarray) -> np.ndarray:
    """Return an image of (rows, cols, bands) as C-contiguous and in native byte order."""
    if image.flags.c_contiguous and image.dtype.isnative:
        return image
    result = np.empty(image.shape, dtype=image.dtype.newbyteorder("="))
    # Copying a few hundred pixels at a time keeps a band-major image within the processor's cache.
    for part in Window(0, 0, *image.shape[:2]).split(max(256 // image.shape[1], 1), 256):
        result[part.slices] = image[part.slices]
    return result


def reading_shape(cube: Cube, pixels: int) -> tuple[int, int]:
    """Return the shape to read: whole blocks with at least `pixels` together, or a part of a very large block."""
    block = Window(0, 0, *cube.block_shape).clipped(cube.grid.window)
    most = max(_WINDOW_BYTES // (cube.band_count * cube.dtype.itemsize), 1)
    cols = min(block.width, most)
    return min(block.height * math.ceil(pixels / (block.height * cols)), most // cols), cols
