"""Assembles the rasters from the saved blocks. Workers make the tiles, and this process only moves bytes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from unmix.driver.packing import BANDS_PER_GROUP, PIECE_COLUMNS, band_groups
from unmix.readers.cubes.cube import Window
from unmix.writers.geotiff.file import TiledFile
from unmix.writers.geotiff.overviews import level_windows
from unmix.writers.geotiff.parts import EncodedPart, Part, Place, encode_part, held_window
from unmix.writers.geotiff.tiles import TILE
from unmix.writers.rasters import Raster, describe_in_tags
from unmix.writers.store import BandReader, BlockStore

Map = Callable[[Callable[[Part], EncodedPart], Iterable[Part]], Iterator[EncodedPart]]
# Gives a stand-in for some bands of a layer in a window, if the workers have those already.
FindKept = Callable[[str, range, Window], Any]

PART_BYTES = 8_000_000  # packed; a window's bands are cut into parts of about this size
_LEAST_TILE_BYTES = 400  # what a tile of zeros takes, with its entries in the lists
_LEAST_PART_COLUMNS = 1024  # a narrower scene gets taller parts
_MOST_PART_ROWS = 16 * TILE


class Collector(Protocol):
    """Derives something from a layer's full image, through an observer that goes with each of its parts."""

    layer: str

    def observer(self, place: Place) -> Any:
        """Return an `Observer`. If a raster is derived from the layer, it is also that raster's `BandReader`."""

    def collect(self, place: Place, observer: Any) -> BandReader | None:
        """Take in the observers in order. Return the derived raster's values, if this completes the window for it."""


def part_windows(whole: Window) -> list[Window]:
    """Return the windows in which an image is written. They depend on nothing but its size."""
    rows = min(TILE * max(_LEAST_PART_COLUMNS // whole.width, 1), _MOST_PART_ROWS)
    return list(whole.split(rows, PIECE_COLUMNS))


def write_rasters(
    folder: Path,
    rasters: Sequence[Raster],
    store: BlockStore,
    map_parts: Map,
    collectors: Sequence[Collector] = (),
    progress: Callable[[float], None] = lambda share: None,
    part_bytes: int = PART_BYTES,
    find_kept: FindKept | None = None,
    direct: bool = False,
) -> None:
    """Write rasters that share a grid, and raise OSError or sqlite3.Error unless all of them reached the disk."""
    with ExitStack() as stack:
        assembly = _Assembly(rasters, collectors, part_bytes, find_kept)
        for raster in rasters:
            levels, tags = _levels(raster), describe_in_tags(raster)
            path, band_count = folder / f"{raster.layer}.tif", len(raster.descriptions)
            file = TiledFile(path, tags, raster.tiling, band_count, levels, direct)
            assembly.files[raster.layer] = stack.enter_context(closing(file))
        total = sum(len(raster.descriptions) * sum(map(_pixels, _levels(raster))) for raster in rasters)
        for level in range(depth := max(len(_levels(raster)) for raster in rasters)):
            parts = assembly.parts(level, store)
            if level + 1 < depth:
                overviews = BlockStore(folder / f"overview{level + 1}.sqlite", temporary=True, direct=direct)
                store = assembly.overviews = stack.enter_context(closing(overviews))
            for encoded in map_parts(encode_part, parts):
                assembly.keep(encoded)
                progress(assembly.values_kept / total)
        for file in assembly.files.values():
            file.finish()


class _Assembly:
    """Cuts the rasters into parts, and keeps each part that comes back encoded."""

    def __init__(
        self, rasters: Sequence[Raster], collectors: Sequence[Collector], part_bytes: int, find_kept: FindKept | None
    ) -> None:
        self._part_bytes, self._find_kept = part_bytes, find_kept
        self._rasters = rasters
        self._derived = {raster.derived_from: raster for raster in rasters if raster.derived_from}
        self._collectors = {collector.layer: collector for collector in collectors}
        self.files: dict[str, TiledFile] = {}
        self.overviews: BlockStore | None = None
        self.values_kept = 0

    def parts(self, level: int, store: BlockStore) -> Iterator[Part]:
        for raster in self._rasters:
            if level < len(levels := _levels(raster)) and (level or not raster.derived_from):
                for window in part_windows(levels[level]):
                    yield from self._parts_of_window(raster, level, window, store)

    def keep(self, encoded: EncodedPart) -> None:
        place = encoded.place
        self.files[place.layer].add(place.level, place.bands.start, place.window, encoded.tiles, encoded.sizes)
        self.values_kept += len(place.bands) * _pixels(place.window)
        if self.overviews and encoded.overview:
            self.overviews.save_pieces(encoded.overview)
        if encoded.observer and (values := self._collectors[place.layer].collect(place, encoded.observer)):
            # If the bands went to several workers, none could encode it. That costs less here than sending it.
            self.keep(encoded.derived or encode_part(self._derived_part(place, values)))

    def _derived_part(self, place: Place, values: BandReader) -> Part:
        return self._part(self._derived[place.layer], 0, range(1), place.window, values)

    def _parts_of_window(self, raster: Raster, level: int, window: Window, store: BlockStore) -> Iterator[Part]:
        count, tiling = len(raster.descriptions), raster.tiling
        if raster.source:
            yield self._part(raster, level, range(count), window, raster.source)
            return
        held, tiles = held_window(window, _halved_from(raster, level)), _pixels(tiling.covering(window))
        first, size = 0, 0
        for bands, packed in zip(
            band_groups(count), store.group_sizes(raster.layer, count, held).tolist(), strict=True
        ):
            size += packed + len(bands) * tiles * _LEAST_TILE_BYTES
            if bands.stop == count or (size >= self._part_bytes and not tiling.interleaved):
                taken = range(first, bands.stop)
                if not level and self._find_kept and (kept := self._find_kept(raster.layer, taken, held)):
                    yield self._part(raster, level, taken, window, kept)
                else:
                    yield self._part(raster, level, taken, window, store.excerpt(raster.layer, taken, held), size)
                first, size = bands.stop, 0

    def _part(
        self, raster: Raster, level: int, bands: range, window: Window, source: BandReader, packed_bytes: int = 0
    ) -> Part:
        halved_from, tiling = _halved_from(raster, level), raster.tiling
        place = Place(raster.layer, level, bands, window, held_window(window, halved_from))
        collector = None if level else self._collectors.get(raster.layer)
        observer = collector.observer(place) if collector else None
        unpacked_bands = len(bands) if tiling.interleaved else min(len(bands), BANDS_PER_GROUP)
        nbytes = 2 * packed_bytes + unpacked_bands * _pixels(window) * np.dtype(tiling.dtype).itemsize
        derives = raster.layer in self._derived and len(bands) == len(raster.descriptions)
        derived = self._derived_part(place, observer) if observer and derives else None
        return Part(place, source, tiling, halved_from, raster.holds_codes, observer, nbytes, derived)


def _levels(raster: Raster) -> list[Window]:
    return level_windows(raster.grid.window) if raster.cog else [raster.grid.window]


def _halved_from(raster: Raster, level: int) -> Window | None:
    levels = _levels(raster)
    return levels[level] if level + 1 < len(levels) else None


def _pixels(window: Window) -> int:
    return window.height * window.width
