"""Does the heavy work of writing, for one window and some bands of a raster. It runs on a thread or a cluster."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from unmix.driver.packing import BANDS_PER_GROUP, PackedGroup, Piece, band_groups, join_groups, pack_image
from unmix.readers.cubes.cube import Window
from unmix.writers.geotiff.overviews import halve, halved, with_margin
from unmix.writers.geotiff.tiles import TileFormat, deflate_tiles, join_tiles
from unmix.writers.store import BandReader


class Place(NamedTuple):
    """Says which pixels of which raster a part has."""

    layer: str
    level: int  # 0 is the full image, and the others are its overviews
    bands: range
    window: Window
    held: Window  # the window, with any margin that the next overview needs


class Observer(Protocol):
    """Sees a part's values while they are unpacked, so that what is derived from them needs no second pass."""

    def see(self, place: Place, bands: range, image: np.ndarray) -> None:
        """Take in one group of bands, as (bands, rows, cols) of `place.held`."""


@dataclass(frozen=True)
class Part:
    place: Place
    source: BandReader
    tiling: TileFormat
    halved_from: Window | None = None  # the whole of this level, if an overview follows it
    holds_codes: bool = False
    observer: Observer | None = None
    nbytes: int = 0  # about the memory that encoding it takes
    derived: "Part | None" = None  # its source is the observer


@dataclass(frozen=True)
class EncodedPart:
    place: Place
    tiles: np.ndarray  # of bytes; unlike a `bytes`, an array is not copied when it is unpickled
    sizes: np.ndarray
    overview: Sequence[Piece]
    observer: Observer | None
    derived: "EncodedPart | None"


def held_window(window: Window, halved_from: Window | None) -> Window:
    return window if halved_from is None else with_margin(window, halved_from)


def encode_part(part: Part) -> EncodedPart:
    """Return a part's deflated tiles, and its packed share of the next overview."""
    place, tiles, overview, interleaved = part.place, [], [], []
    for bands in band_groups(place.bands.stop, place.bands.start):
        image = part.source.read(place.layer, bands, place.held)
        if part.observer:
            part.observer.see(place, bands, image)
        if part.halved_from:
            # Averaging keeps fractions between 0 and 1 and their sum at one, but would invent codes.
            smaller = halve(image, place.window, part.halved_from, nearest=part.holds_codes)
            overview.append(pack_image(smaller))
        image = image[:, *place.window.inside(place.held).slices]
        if part.tiling.interleaved:
            interleaved.append(image)
        else:
            tiles += deflate_tiles(image, part.tiling)
    if interleaved:
        for tile in Window(0, 0, *place.window[2:]).split(part.tiling.side, part.tiling.side):
            tiles += deflate_tiles(np.concatenate([image[:, *tile.slices] for image in interleaved]), part.tiling)
    joined, sizes = join_tiles(tiles, part.tiling)
    derived = encode_part(part.derived) if part.derived else None
    return EncodedPart(place, joined, sizes, list(_overview_pieces(place, overview)), part.observer, derived)


def _overview_pieces(place: Place, groups: Sequence[tuple[bytes, PackedGroup]]) -> Iterator[Piece]:
    """Yield a piece for each run of groups that have the same valid pixels. Nearly always, all of them do."""
    first = place.bands.start // BANDS_PER_GROUP
    for valid, run in itertools.groupby(groups, lambda group: group[0]):
        packed = [group[1] for group in run]
        yield Piece(halved(place.window), valid, {place.layer: join_groups(packed, first)})
        first += len(packed)
