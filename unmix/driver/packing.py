"""Packs results into the compact form in which they are sent between machines and stored.

Abundances of a large library are nearly all zero, so a band is kept as one bit a pixel and its other values.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from isal import isal_zlib

from unmix.readers.cubes.cube import Window

BANDS_PER_GROUP = 8  # they are packed and unpacked together
GROUPS_PER_SPAN = 32  # they are sent and stored as one run of bytes
# No piece crosses a multiple of this column, so that a wide scene can be written a part of its width at a time.
PIECE_COLUMNS = 2048
PIECE_ROWS = 256  # nor does a wide piece cross a multiple of this row, or it would be needed for two rows of tiles
_LEAST_DEFLATED_BYTES = 512

PackedGroup = tuple[bytes, bytes | memoryview]  # a bit for each value, and the float32 values that are not zero


class Span(NamedTuple):
    """Holds successive groups of a layer's bands. It does not cross a multiple of GROUPS_PER_SPAN."""

    first_group: int
    edges: Sequence[int]  # where each group's bits and then its values begin in `data`, and where the last end
    data: np.ndarray  # of bytes; dask sends an array from where it lies, whereas pickle copies a `bytes`

    @property
    def groups(self) -> range:
        return range(self.first_group, self.first_group + len(self.edges) // 2)


@dataclass(frozen=True)
class Piece:
    """Holds a rectangle of results, for all or some of each layer's bands."""

    window: Window
    valid: bytes
    layers: dict[str, list[Span]]


@dataclass(frozen=True)
class Excerpt:
    """Holds packed pieces in memory, and gives their values as the block store does."""

    pieces: Sequence[Piece]

    def read(self, layer: str, bands: range, window: Window) -> np.ndarray:
        """Return float32 (bands, rows, cols) for one of `band_groups`, with NaN at nodata."""
        image, group = np.empty((len(bands), window.height, window.width), np.float32), bands.start // BANDS_PER_GROUP
        for piece in self.pieces:
            for span in piece.layers.get(layer, ()):
                if group in span.groups:
                    shared, unpacked = piece.window.clipped(window), _unpack(piece, span, group, len(bands))
                    image[:, *shared.inside(window).slices] = unpacked[:, *shared.inside(piece.window).slices]
        return image


def band_groups(band_count: int, first_band: int = 0) -> list[range]:
    """Return the ranges of bands that are packed together."""
    firsts = range(first_band, band_count, BANDS_PER_GROUP)
    return [range(band_count)[first : first + BANDS_PER_GROUP] for first in firsts]


def pack_piece(window: Window, valid: np.ndarray, layers: dict[str, np.ndarray]) -> Piece:
    """Pack a window's results. `valid` is (rows, cols), and each layer is (bands, valid pixels)."""
    spans = {
        name: join_groups(_pack(layer[bands.start : bands.stop]) for bands in band_groups(len(layer)))
        for name, layer in layers.items()
    }
    return Piece(window, _pack_bits(valid), spans)


def pack_image(image: np.ndarray) -> tuple[bytes, PackedGroup]:
    """Return the valid pixels and the values of one group of bands, given as (bands, rows, cols) with NaN at nodata."""
    valid = ~np.isnan(image).all(axis=0)
    values = image if valid.all() else image.reshape(len(image), -1).compress(valid.ravel(), axis=1)
    return _pack_bits(valid), _pack(values)


def join_groups(groups: Iterable[PackedGroup], first_group: int = 0) -> list[Span]:
    spans = []
    for _, run in itertools.groupby(enumerate(groups, first_group), lambda each: each[0] // GROUPS_PER_SPAN):
        numbers, packed = zip(*run, strict=True)
        blobs = list(itertools.chain.from_iterable(packed))
        edges = list(itertools.accumulate(map(len, blobs), initial=0))
        spans.append(Span(numbers[0], edges, np.frombuffer(b"".join(blobs), np.uint8)))
    return spans


def _unpack(piece: Piece, span: Span, group: int, band_count: int) -> np.ndarray:
    height, width, at = piece.window.height, piece.window.width, 2 * (group - span.first_group)
    start, middle, stop = span.edges[at : at + 3]
    assert stop <= len(span.data), "a span that is cut short would read as zeros"
    is_valid = _unpack_bits(piece.valid, height * width)
    solved = np.count_nonzero(is_valid)
    bands = values = span.data[middle:stop].view("<f4")
    if len(values) < band_count * solved:
        bands = np.zeros(band_count * solved, dtype=np.float32)
        if len(values):
            # Scattered values are placed several times faster by their positions than by a mask.
            bands[np.flatnonzero(_unpack_bits(span.data[start:middle].data, bands.size))] = values
    if solved < is_valid.size:
        everywhere = np.full(band_count * is_valid.size, np.nan, dtype=np.float32)
        everywhere[np.tile(is_valid, band_count)] = bands
        bands = everywhere
    return bands.reshape(band_count, height, width)


def _pack(bands: np.ndarray) -> PackedGroup:
    values = bands.ravel()
    nonzero = values != 0
    kept = values if nonzero.all() else values.take(np.flatnonzero(nonzero))
    return _pack_bits(nonzero), kept.astype("<f4", copy=False).view(np.uint8).data


def _pack_bits(flags: np.ndarray) -> bytes:
    """Return a bit for each flag, deflated if that is shorter. The length therefore tells which form it is."""
    plain = np.packbits(flags).tobytes()
    return plain if len(plain) < _LEAST_DEFLATED_BYTES else min(plain, isal_zlib.compress(plain, 1), key=len)


def _unpack_bits(packed: bytes | memoryview, count: int) -> np.ndarray:
    if 8 * len(packed) < count:
        packed = isal_zlib.decompress(packed, bufsize=count // 8 + 2)
    return np.unpackbits(np.frombuffer(packed, dtype=np.uint8), count=count).view(bool)
