"""Lays deflated tiles out as a GeoTIFF, plain or cloud-optimised."""

import itertools
import os
import struct
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from unmix.readers.cubes.cube import Window
from unmix.writers.geotiff.directories import Directory, Tag, file_header, integers
from unmix.writers.geotiff.tiles import TileFormat

# GDAL's rule: above this uncompressed size a file might pass 4 GB, if only after a GIS has added overviews.
_MOST_CLASSIC_BYTES = 2_000_000_000
# An overview repeats the tags that say how to decode its tiles, the colour table and the nodata value.
_OVERVIEW_TAGS = (258, 259, 262, 277, 284, 317, 320, 322, 323, 338, 339, 42113)
_IS_OVERVIEW = 1
# GDAL recognises a cloud-optimised file by this text, which promises a size before each tile and an echo after it.
_COG_LAYOUT = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_COG_PREAMBLE = b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n%b" % (len(_COG_LAYOUT), _COG_LAYOUT)
_COPY_BUFFER = 1 << 20


class TiledFile:
    """Takes the tiles of an image and its overviews in any order. `levels` has the whole window of each."""

    def __init__(
        self, path: Path, tags: Directory, tiling: TileFormat, band_count: int, levels: Sequence[Window], cog: bool
    ) -> None:
        self._path, self._tags, self._tiling, self._levels, self._cog = path, tags, tiling, levels, cog
        shapes = [(1 if tiling.interleaved else band_count, *tiling.covering(whole)[2:]) for whole in levels]
        self._offsets = [np.zeros(shape, np.int64) for shape in shapes]
        self._sizes = [np.zeros(shape, np.uint32) for shape in shapes]
        tile_bytes = tiling.side**2 * np.dtype(tiling.dtype).itemsize
        self._is_big = band_count * self._sizes[0][0].size * tile_bytes > _MOST_CLASSIC_BYTES
        # A cloud-optimised file has its tiles in a fixed order, so they wait in another file until all are there.
        self._unordered = path.with_suffix(".tiles")
        self._file = (self._unordered if cog else path).open("w+b")
        self._file.seek(0 if cog else len(self._header()))

    def add(self, level: int, first_band: int, window: Window, tiles: np.ndarray, sizes: np.ndarray) -> None:
        """Append a window's tiles, which are joined in the order of `deflate_tiles`."""
        places = self._tiling.covering(window)
        shape = (-1, places.height, places.width)
        index = (slice(first_band, first_band + len(sizes) // (places.height * places.width)), *places.slices)
        self._offsets[level][index] = (self._file.tell() + np.cumsum(sizes) - sizes).reshape(shape)
        self._sizes[level][index] = sizes.reshape(shape)
        self._file.write(tiles.data)
        if not self._cog and hasattr(os, "posix_fadvise"):
            # Linux then writes the tiles out while more are made, and uses their pages of its cache again.
            with suppress(OSError):
                os.posix_fadvise(self._file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def finish(self) -> None:
        """Complete the file. OSError is raised if the disk did not take all of it."""
        if not all(sizes.all() for sizes in self._sizes):
            raise RuntimeError(f"{self._path.name} lacks some of its tiles")
        if self._cog:
            with self._path.open("wb", buffering=_COPY_BUFFER) as ordered:
                self._copy_in_order(ordered)
                self._write_header(ordered)
            self._file.close()
            self._unordered.unlink()
        else:
            self._write_header(self._file)
            self._file.close()

    def close(self) -> None:
        """Give up a file that is not finished."""
        with suppress(OSError):
            self._file.close()

    def _copy_in_order(self, ordered: BinaryIO) -> None:
        """Copy the tiles from the smallest overview to the full image, and record their new offsets."""
        position = ordered.seek(len(self._header()))
        for offsets, sizes in zip(self._offsets[::-1], self._sizes[::-1], strict=True):
            for band_offsets, band_sizes in zip(offsets, sizes, strict=True):
                for offset, size in zip(band_offsets.ravel().tolist(), band_sizes.ravel().tolist(), strict=True):
                    self._file.seek(offset)
                    tile = self._file.read(size)
                    ordered.writelines((struct.pack("<I", size), tile, tile[-4:]))
            ends = position + np.cumsum(sizes.astype(np.int64) + 8).reshape(sizes.shape)
            offsets[:], position = ends - 4 - sizes, int(ends.max())

    def _write_header(self, file: BinaryIO) -> None:
        file.seek(0)
        file.write(self._header())

    def _header(self) -> bytes:
        shared = {tag: self._tags[tag] for tag in _OVERVIEW_TAGS if tag in self._tags}
        every = itertools.chain([self._tags], itertools.repeat(shared | {Tag.SUBFILE_TYPE: integers(_IS_OVERVIEW)}))
        directories = [
            tags
            | {Tag.WIDTH: integers(whole.width), Tag.HEIGHT: integers(whole.height)}
            | {Tag.TILE_OFFSETS: integers(offsets, wide=self._is_big), Tag.TILE_SIZES: integers(sizes)}
            for tags, whole, offsets, sizes in zip(every, self._levels, self._offsets, self._sizes, strict=False)
        ]
        return file_header(directories, self._is_big, _COG_PREAMBLE if self._cog else b"")
