"""Lays deflated tiles out as a GeoTIFF, plain or cloud-optimised."""

import itertools
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from unmix.readers.cubes.cube import Window
from unmix.writers.bulk_file import BulkFile
from unmix.writers.geotiff.directories import Directory, Tag, file_header, integers
from unmix.writers.geotiff.tiles import FRAME_BYTES, TileFormat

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
_COPY_BYTES = 1_000_000  # of tiles that are put in order at once
_DIRECT_COPY_BYTES = 16_000_000  # a direct read is costly unless it is long


class TiledFile:
    """Takes the tiles of an image and its overviews in any order. `levels` has the whole window of each.

    A `direct` file bypasses the system's cache.
    """

    def __init__(
        self,
        path: Path,
        tags: Directory,
        tiling: TileFormat,
        band_count: int,
        levels: Sequence[Window],
        direct: bool = False,
    ) -> None:
        self._path, self._tags, self._tiling, self._levels, self._direct = path, tags, tiling, levels, direct
        shapes = [(1 if tiling.interleaved else band_count, *tiling.covering(whole)[2:]) for whole in levels]
        self._offsets = [np.zeros(shape, np.int64) for shape in shapes]
        self._sizes = [np.zeros(shape, np.uint32) for shape in shapes]
        tile_bytes = tiling.side**2 * np.dtype(tiling.dtype).itemsize
        self._is_big = band_count * self._sizes[0][0].size * tile_bytes > _MOST_CLASSIC_BYTES
        # A cloud-optimised file has its tiles in a fixed order, so they wait in another file until all are there.
        self._unordered = path.with_suffix(".tiles")
        self._file = BulkFile(self._unordered if tiling.cog else path, direct)
        self._file.resize(0 if tiling.cog else len(self._header()))

    def add(self, level: int, first_band: int, window: Window, tiles: np.ndarray, sizes: np.ndarray) -> None:
        """Append a window's tiles, which are as `join_tiles` gives them."""
        places = self._tiling.covering(window)
        shape = (-1, places.height, places.width)
        index = (slice(first_band, first_band + len(sizes) // (places.height * places.width)), *places.slices)
        (start,) = self._file.append([tiles], with_gaps=self._tiling.cog)
        self._offsets[level][index] = (start + np.cumsum(sizes) - sizes).reshape(shape)
        self._sizes[level][index] = sizes.reshape(shape)
        if not self._tiling.cog:
            self._file.evict()

    def finish(self) -> None:
        """Complete the file. OSError is raised if the disk did not take all of it."""
        if not all(sizes.all() for sizes in self._sizes):
            raise RuntimeError(f"{self._path.name} lacks some of its tiles")
        if self._tiling.cog:
            with closing(BulkFile(self._path, self._direct)) as ordered:
                self._copy_in_order(ordered)
                ordered.write(0, self._header())
            self._file.close()
            self._unordered.unlink()
        else:
            self._file.write(0, self._header())
            self._file.close()

    def close(self) -> None:
        """Give up a file that is not finished."""
        with suppress(OSError):
            self._file.close()

    def _copy_in_order(self, ordered: BulkFile) -> None:
        """Copy the tiles from the smallest overview to the full image, and record their new offsets."""
        ordered.resize(len(self._header()))
        for offsets, sizes in zip(self._offsets[::-1], self._sizes[::-1], strict=True):
            old, edges = offsets.flatten(), np.append(0, np.cumsum(sizes, dtype=np.int64))
            offsets[:] = ordered.size() + edges[:-1].reshape(sizes.shape)
            # Tiles that already follow one another are copied as one run.
            batches = edges[:-1] // (_DIRECT_COPY_BYTES if self._direct else _COPY_BYTES)
            firsts = np.flatnonzero(np.append(True, (np.diff(old - edges[:-1]) != 0) | (np.diff(batches) != 0)))
            runs = np.stack([old[firsts], np.diff(edges[firsts], append=edges[-1])])
            for batch in np.split(runs, np.flatnonzero(np.diff(batches[firsts])) + 1, axis=1):
                ordered.append(self._file.read(*batch.tolist()))

    def _header(self) -> bytes:
        shared = {tag: self._tags[tag] for tag in _OVERVIEW_TAGS if tag in self._tags}
        every = itertools.chain([self._tags], itertools.repeat(shared | {Tag.SUBFILE_TYPE: integers(_IS_OVERVIEW)}))
        frame = FRAME_BYTES if self._tiling.cog else 0
        directories = [
            tags
            | {Tag.WIDTH: integers(whole.width), Tag.HEIGHT: integers(whole.height)}
            | {Tag.TILE_OFFSETS: integers(offsets + frame, wide=self._is_big)}
            | {Tag.TILE_SIZES: integers(sizes - 2 * frame)}
            for tags, whole, offsets, sizes in zip(every, self._levels, self._offsets, self._sizes, strict=False)
        ]
        return file_header(directories, self._is_big, _COG_PREAMBLE if self._tiling.cog else b"")
