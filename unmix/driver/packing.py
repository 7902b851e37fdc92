"""Packs results into the compact form in which they are sent between machines and stored.

Abundances of a large library are nearly all zero, so a band is kept as one bit a pixel and its other values.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from isal import isal_zlib

from unmix.readers.cubes.cube import Window

BANDS_PER_GROUP = 8
# No piece crosses a multiple of this column, so that a wide scene can be written a part of its width at a time.
PIECE_COLUMNS = 2048
_LEAST_DEFLATED_BYTES = 512

# One group of a piece's bands: the piece's row, col, height and width, its `valid`, and the group's PackedBands.
# It is a plain tuple because thousands are read from the store and pickled.
PlacedBands = tuple[int, int, int, int, bytes, bytes, bytes]


class PackedBands(NamedTuple):
    nonzero: bytes
    values: bytes


@dataclass(frozen=True)
class Piece:
    """Holds a rectangle of results, each layer in groups of BANDS_PER_GROUP bands."""

    window: Window
    valid: bytes
    layers: dict[str, list[PackedBands]]


def pack_piece(window: Window, valid: np.ndarray, layers: dict[str, np.ndarray]) -> Piece:
    """Pack a window's results. `valid` is (rows, cols), and each layer is (bands, valid pixels)."""
    packed = {
        name: [_pack(layer[first : first + BANDS_PER_GROUP]) for first in range(0, len(layer), BANDS_PER_GROUP)]
        for name, layer in layers.items()
    }
    return Piece(window, _pack_bits(valid), packed)


def pack_image(window: Window, image: np.ndarray) -> PlacedBands:
    """Pack one group of bands, given as (bands, rows, cols) with NaN at nodata."""
    valid = ~np.isnan(image).all(axis=0)
    values = image if valid.all() else image.reshape(len(image), -1).compress(valid.ravel(), axis=1)
    return (*window, _pack_bits(valid), *_pack(values))


def unpack_bands(window: Window, valid: bytes, packed: PackedBands, band_count: int) -> np.ndarray:
    """Return one group of bands as float32 (bands, rows, cols), with NaN at nodata. It may be read-only."""
    is_valid = _unpack_bits(valid, window.height * window.width)
    solved = np.count_nonzero(is_valid)
    bands = values = np.frombuffer(packed.values, dtype="<f4")
    if len(values) < band_count * solved:
        bands = np.zeros(band_count * solved, dtype=np.float32)
        if len(values):
            # Scattered values are placed several times faster by their positions than by a mask.
            bands[np.flatnonzero(_unpack_bits(packed.nonzero, bands.size))] = values
    if solved < is_valid.size:
        everywhere = np.full(band_count * is_valid.size, np.nan, dtype=np.float32)
        everywhere[np.tile(is_valid, band_count)] = bands
        bands = everywhere
    return bands.reshape(band_count, window.height, window.width)


def assemble(pieces: Iterable[PlacedBands], band_count: int, window: Window) -> np.ndarray:
    """Return float32 (bands, rows, cols) for a window that the pieces cover."""
    image = np.empty((band_count, window.height, window.width), dtype=np.float32)
    for row, col, height, width, valid, nonzero, values in pieces:
        piece = Window(row, col, height, width)
        shared = piece.clipped(window)
        unpacked = unpack_bands(piece, valid, PackedBands(nonzero, values), band_count)
        image[:, *shared.inside(window).slices] = unpacked[:, *shared.inside(piece).slices]
    return image


def _pack(bands: np.ndarray) -> PackedBands:
    values = bands.ravel()
    nonzero = values != 0
    kept = values if nonzero.all() else values.take(np.flatnonzero(nonzero))
    return PackedBands(_pack_bits(nonzero), kept.astype("<f4", copy=False).tobytes())


def _pack_bits(flags: np.ndarray) -> bytes:
    """Return a bit for each flag, deflated if that is shorter. The length therefore tells which form it is."""
    plain = np.packbits(flags).tobytes()
    return plain if len(plain) < _LEAST_DEFLATED_BYTES else min(plain, isal_zlib.compress(plain, 1), key=len)


def _unpack_bits(packed: bytes, count: int) -> np.ndarray:
    if 8 * len(packed) < count:
        packed = isal_zlib.decompress(packed, bufsize=count // 8 + 2)
    return np.unpackbits(np.frombuffer(packed, dtype=np.uint8), count=count).view(bool)
