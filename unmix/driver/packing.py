"""Packs results into the compact form in which they are sent to the writer and stored.

Abundances of a large library are nearly all zero, so a band is kept as one bit a pixel and its other values.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unmix.readers.cubes.cube import Window

BANDS_PER_GROUP = 8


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
    return Piece(window, np.packbits(valid).tobytes(), packed)


def unpack_bands(window: Window, valid: bytes, packed: PackedBands, band_count: int) -> np.ndarray:
    """Return one group of bands as float32 (bands, rows, cols), with NaN at nodata."""
    is_valid = _bits(valid, window.height * window.width)
    solved = np.count_nonzero(is_valid)
    bands = np.zeros(band_count * solved, dtype=np.float32)
    bands[_bits(packed.nonzero, bands.size)] = np.frombuffer(packed.values, dtype="<f4")
    if solved < is_valid.size:
        everywhere = np.full(band_count * is_valid.size, np.nan, dtype=np.float32)
        everywhere[np.tile(is_valid, band_count)] = bands
        bands = everywhere
    return bands.reshape(band_count, window.height, window.width)


def _pack(bands: np.ndarray) -> PackedBands:
    values = bands.ravel()
    nonzero = values != 0
    return PackedBands(np.packbits(nonzero).tobytes(), values[nonzero].astype("<f4", copy=False).tobytes())


def _bits(packed: bytes, count: int) -> np.ndarray:
    return np.unpackbits(np.frombuffer(packed, dtype=np.uint8), count=count).view(bool)
