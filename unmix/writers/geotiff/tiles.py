"""Cuts an image into the deflated tiles of a TIFF."""

import itertools
import math
import zlib
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from isal import isal_zlib

from unmix.readers.cubes.cube import Window

TILE = 256
FRAME_BYTES = 4  # a cloud-optimised file has a tile's size before it, and an echo of its end after it


@dataclass(frozen=True)
class TileFormat:
    side: int
    dtype: str
    interleaved: bool = False  # a tile holds every band, rather than one
    predicted: bool = False  # with TIFF's floating-point predictor, which suits smooth values
    cog: bool = False

    def covering(self, window: Window) -> Window:
        """Return the rows and columns of the tiles in a window that begins at a tile's corner."""
        return Window(*(math.ceil(pixels / self.side) for pixels in window))


def deflate_tiles(image: np.ndarray, tiling: TileFormat) -> list[bytes]:
    """Return the tiles of (bands, rows, cols), by band unless they are interleaved, then row by row."""
    side, dtype = tiling.side, np.dtype(tiling.dtype).newbyteorder("<")
    planes = image.transpose(1, 2, 0)[None] if tiling.interleaved else image[..., None]
    places = [window.slices for window in Window(0, 0, *image.shape[1:]).split(side, side)]
    tile, tiles = np.empty((side, side, planes.shape[3]), dtype), []
    for plane in planes:
        for place in places:
            values = plane[place]
            if values.shape != tile.shape:
                tile.fill(values[0, 0, 0])  # so that a uniform tile stays uniform
            tile[: values.shape[0], : values.shape[1]] = values
            tiles.append(isal_zlib.compress(_predicted(tile).data, 1) if tiling.predicted else _deflate(tile))
    return tiles


def join_tiles(tiles: list[bytes], tiling: TileFormat) -> tuple[np.ndarray, np.ndarray]:
    """Return the bytes of the tiles as they lie in the file, and how many each takes."""
    sizes = np.array([len(tile) for tile in tiles])
    if tiling.cog:
        framed = ((len(tile).to_bytes(FRAME_BYTES, "little"), tile, tile[-FRAME_BYTES:]) for tile in tiles)
        tiles, sizes = list(itertools.chain.from_iterable(framed)), sizes + 2 * FRAME_BYTES
    return np.frombuffer(b"".join(tiles), np.uint8), sizes


def _deflate(tile: np.ndarray) -> bytes:
    # Bits are compared, because NaN equals nothing. Only tiles of zeros and of nodata are common.
    bits, first = tile.view(f"u{tile.itemsize}"), tile[0, 0, 0]
    if not abs(first) > 0 and all((part == bits[0, 0, 0]).all() for part in (bits[::16], bits)):
        return _uniform_tile(tile[0, 0, :1].tobytes(), tile.size)
    return isal_zlib.compress(tile.data, 1)


@lru_cache(maxsize=16)
def _uniform_tile(value: bytes, count: int) -> bytes:
    return zlib.compress(value * count)


def _predicted(tile: np.ndarray) -> np.ndarray:
    """Return each row of a one-band tile as differences of its bytes, with the most significant bytes first."""
    rows = tile.view(np.uint8)[..., ::-1].transpose(0, 2, 1).reshape(len(tile), -1)
    return np.diff(rows, axis=1, prepend=np.uint8(0))
