"""Samples the valid pixels of a scene. The sample depends on the pixels and the seed, never on the file's layout."""

import itertools
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from unmix.cores import usable_cores
from unmix.errors import NoValidPixelError
from unmix.plan.matching.decoding import Decoding
from unmix.plan.sampling.masks import FlaggedMask, Mask
from unmix.plan.sampling.places import REGION_SIDE, Places, choose_places, count_regions, random_rank
from unmix.plan.sampling.scene_pixels import read_keep
from unmix.readers.cubes.cube import Cube, Window, reading_shape
from unmix.readers.fill_values import USUAL_FILL
from unmix.readers.gdal import CACHE_BYTES, GDAL_CACHES_BANDS_BELOW

_PIXELS_PER_REGION = 256
_PIXELS_PER_SEGMENT = 64
_SHARE_OF_REGIONS = 0.04  # a large scene can afford more regions than the count asks for,
_MOST_EXTRA_REGIONS = 16  # up to this many
_WIDENING = 4
_DENSE_ROWS = 0.25  # with this share of the rows chosen, one long read is quicker than many short ones
_DENSE_WINDOW_PIXELS = 16384
_BYTES_IN_HAND = 64_000_000  # of blocks, over all threads
_JUDGED_AT_ONCE = 2048


class Sample(NamedTuple):
    """Holds pixels in random order, so that any first part of a sample is spread as widely as the whole."""

    stored: np.ndarray  # (pixels, all bands)
    rows: np.ndarray
    cols: np.ndarray

    def take(self, pixels: np.ndarray) -> "Sample":
        return Sample(*(values[pixels] for values in self))


def sample_pixels(cube: Cube, mask: Mask | None, count: int, seed: int = 0, workers: int | None = None) -> Sample:
    """Return up to `count` pixels that are not nodata, fill or masked, and at least half that if the scene has them.

    The cost grows with `count` and not with the scene: about one tile for 256 pixels, or one strip for 64. Where valid
    pixels are scarce the search widens, to the whole scene if need be.
    """
    height, width = cube.grid.height, cube.grid.width
    all_regions = math.prod(count_regions(height, width))
    regions = max(math.ceil(count / _PIXELS_PER_REGION), min(int(_SHARE_OF_REGIONS * all_regions), _MOST_EXTRA_REGIONS))
    planned_segments = segments = count / min(width, _PIXELS_PER_SEGMENT)
    for attempt in itertools.count():
        places = choose_places(height, width, regions, segments, seed)
        sample = _read_sample(cube, mask, places, count, seed, workers or usable_cores())
        segments_found = len(np.unique(sample.rows * all_regions + sample.cols // REGION_SIDE))
        if places.are_everywhere or (2 * len(sample.rows) >= count and 2 * segments_found >= planned_segments):
            break
        # Each attempt decodes its tiles again, so once a widened search has met them all, the next is the last.
        segments = math.inf if attempt and places.regions.all() else segments * _WIDENING
        regions = min(regions * _WIDENING, all_regions)
    if not len(sample.rows) and isinstance(mask, FlaggedMask):
        inside = " inside the mask" if mask.given else ""
        raise NoValidPixelError(
            f"{cube.name}: no pixel{inside} is valid: all are nodata, cloud or flagged in {mask.quality.name}. "
            "Use another date or part of the scene, or give --no-cloud-mask to unmix the flagged pixels."
        )
    if not len(sample.rows):
        inside, remedy = (" inside the mask", "--mask, ") if mask else ("", "")
        raise NoValidPixelError(
            f"{cube.name}: no pixel{inside} is valid: all are nodata, NaN, or fill (one value in every band). "
            f"Check {remedy}--nodata and --bounds, or use another part of the scene."
        )
    return sample


def _read_sample(cube: Cube, mask: Mask | None, places: Places, count: int, seed: int, workers: int) -> Sample:
    """Return the `count` valid pixels among the places that come first in the seed's random order."""
    good = np.arange(cube.band_count)
    if cube.good_bands is not None and cube.good_bands.any():
        good = good[cube.good_bands]
    markers = Decoding.of(cube, USUAL_FILL).on_bands(good)

    def in_order(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return np.argsort(random_rank(rows * cube.grid.width + cols, seed))

    def read(window: Window) -> list[Sample]:
        wanted, keep = places.within(window), read_keep(mask, window)
        rows, cols = np.nonzero(wanted if keep is None else wanted & keep)
        if not len(rows):
            return []
        stored, order = cube.source.read(window), in_order(rows + window.row, cols + window.col)
        found: list[Sample] = []
        for some in np.array_split(order, math.ceil(len(order) / _JUDGED_AT_ONCE)):
            pixels = Sample(stored[rows[some], cols[some]], rows[some] + window.row, cols[some] + window.col)
            found.append(pixels.take(markers.has_signal(pixels.stored[:, good])))
            if sum(len(part.rows) for part in found) >= count:
                break
        return found

    def first_of(parts: list[Sample]) -> Sample:
        joined = Sample(*map(np.concatenate, zip(*parts, strict=True)))
        return joined.take(in_order(joined.rows, joined.cols)[:count])

    shape = reading_shape(cube, _DENSE_WINDOW_PIXELS if places.rows.mean() >= _DENSE_ROWS else 1)
    windows = _windows(cube, places, shape)
    # With fewer bands GDAL caches every band of a block, and threads that overfill its cache evict each other's.
    budget = CACHE_BYTES if cube.band_count < GDAL_CACHES_BANDS_BELOW else _BYTES_IN_HAND
    threads = min(max(budget // (math.prod(shape) * cube.band_count * cube.dtype.itemsize), 1), workers)
    kept = [Sample(np.empty((0, cube.band_count), cube.dtype), np.empty(0, int), np.empty(0, int))]
    with ThreadPoolExecutor(threads, thread_name_prefix="unmix") as pool:
        # Windows are handed out a few at a time, so that results cannot pile up and Ctrl-C need not wait.
        while batch := list(itertools.islice(windows, 4 * threads)):
            kept += itertools.chain.from_iterable(pool.map(read, batch))
            if sum(len(part.rows) for part in kept) > 2 * count:
                kept = [first_of(kept)]
    return first_of(kept)


def _windows(cube: Cube, places: Places, shape: tuple[int, int]) -> Iterator[Window]:
    """Yield the rectangle around the chosen pixels in each of the file's blocks, so that a block is decoded once."""
    grid, (rows, cols) = cube.grid, shape
    if rows < (block_rows := cube.block_shape[0]) <= grid.height:
        # A block too large to hold is read in even parts.
        rows = math.ceil(block_rows / math.ceil(block_rows / rows))
    top, left = grid.cut_from[1] if grid.cut_from else (0, 0)
    top, left = top % rows, left % cols if cols < grid.width else 0
    for row in np.unique((np.flatnonzero(places.rows) + top) // rows) * rows - top:
        for col in range(-left, grid.width, cols):
            block = Window(int(row), col, rows, cols).clipped(grid.window)
            if (wanted := places.within(block)).any():
                down, across = np.flatnonzero(wanted.any(axis=1)).tolist(), np.flatnonzero(wanted.any(axis=0)).tolist()
                yield Window(
                    block.row + down[0], block.col + across[0], down[-1] - down[0] + 1, across[-1] - across[0] + 1
                )
