"""Opens a remote raster with GDAL, and never takes a failed read for pixels."""

import itertools
import math
import re
import uuid
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from unmix.readers.addresses import address_path, public_name
from unmix.readers.cubes.cube import Window
from unmix.readers.cubes.formats.gdal_raster import RasterLayout, decoding_turn
from unmix.readers.cubes.formats.remote import libgdal
from unmix.readers.cubes.formats.remote.files import RemoteFile
from unmix.readers.cubes.formats.remote.network import (
    RequestError,
    Result,
    network_settings,
    repeating_each_request,
    with_retries,
)
from unmix.readers.cubes.formats.remote.pixels import GdalError, fetch_metadata, opened_handle, read_pixels
from unmix.readers.cubes.products.decoded_tiles import decoded_tile
from unmix.readers.gdal import READING_ERRORS, innermost_message, open_dataset
from unmix.readers.signatures import is_tiff

# GDAL only reports these, and goes on without the tag, mask or tile that it could not read.
_READ_FAILURE = re.compile(
    r"I/?O error|can ?not read|fail(ed|ure) to read|read error|Request for"
    r"|bytes instead|TIFFReadDirectory ?(\(\))? failed|HTTP \w+ code.*: (408|429|5\d\d)",
    re.IGNORECASE,
)
_WORLD_FILE = re.compile(rb"(\s*[-+.\d][-+.,\deE]*\s){5}")
_MOST_CHECKED_FILES = 16
_MOST_KEPT_BYTES = 128_000_000
_LEAST_KEPT_PIXELS = 4096


@dataclass(frozen=True, eq=False)
class RemoteDataset:
    name: str
    gdal_name: str = field(repr=False)
    files: tuple[RemoteFile, ...]  # all that GDAL reads for it
    settings: dict[str, str] = field(default_factory=dict)
    key: str = field(default_factory=lambda: uuid.uuid4().hex)  # of its kept tiles

    def describe(self, look: Callable[[Any], Result]) -> Result:
        """Return what `look` finds in rasterio's dataset."""

        def use(handle: int, messages: list[str]) -> Result:
            used, is_placed = fetch_metadata(handle)
            # GDAL takes a side file that it fails to fetch for one that does not exist.
            if lost := [name for name in self._side_files(is_placed) if name not in used]:
                messages.append(f"cannot read {public_name(lost[0])}")
            if _read_failure(messages):
                raise GdalError
            with open_dataset(self.gdal_name) as dataset:
                return look(dataset)

        return self._with_retries(use, is_opening=True)

    def thinned(self, layout: RasterLayout, window: Window, shape: tuple[int, int], is_opening: bool) -> np.ndarray:
        """Fetch the window as (rows, cols, bands). A smaller `shape` is taken from the overviews."""
        return self._with_retries(lambda handle, _: read_pixels(handle, layout, window, shape), is_opening)

    def read(self, layout: RasterLayout, window: Window, tiling: "Tiling") -> np.ndarray:
        """Return the window. Its tiles are kept, because the plan and the blocks' halos ask for them again."""

        def download(part: Window) -> np.ndarray:
            with decoding_turn(math.prod(tiling.block_shape) * tiling.pixel_bytes):
                return self.thinned(layout, part, (part.height, part.width), is_opening=False)

        around, image = tiling.around(window), None
        if around.height * around.width * tiling.pixel_bytes > _MOST_KEPT_BYTES:
            return download(window)
        fetched: list[tuple[Window, np.ndarray]] = []

        def missing_tile(tile: Window) -> np.ndarray:
            # Tiles come row by row, so one read from this row down serves all that are still missing.
            if not fetched:
                is_last_row = tile.row + tile.height == around.row + around.height
                rest = around._replace(row=tile.row, col=tile.col if is_last_row else around.col).clipped(around)
                fetched.append((rest, download(rest)))
            rest, values = fetched[0]
            return values[tile.inside(rest).slices]

        for tile in around.split(*tiling.shape):
            values = decoded_tile((self.key, tile), partial(missing_tile, tile))
            shared = tile.clipped(window)
            image = np.empty((*window[2:], *values.shape[2:]), values.dtype) if image is None else image
            image[shared.inside(window).slices] = values[shared.inside(tile).slices]
        assert image is not None
        return image

    def _side_files(self, is_placed: bool) -> list[str]:
        """Return the files on the server that GDAL must have read for this dataset."""
        name, needs_world_file = self.gdal_name, not is_placed and bool(self.files) and is_tiff(self.files[0].head)
        return [
            file.gdal_name
            for file in self.files
            if file.gdal_name == f"{name}.aux.xml"
            or (file.gdal_name == f"{name}.msk" and is_tiff(file.head))
            or (file.gdal_name == f"{name.rpartition('.')[0]}.tfw" and needs_world_file and _is_world(file))
        ]

    def _with_retries(self, use: Callable[[int, list[str]], Result], is_opening: bool) -> Result:
        """Send the first attempt's requests together, and those of a later one in turn, each with its own retries."""
        settings = itertools.chain([self.settings], itertools.repeat(self.settings | repeating_each_request()))
        # GDAL's pool of VRT sources remembers a failed opening under the VRT's address in memory. Handles are
        # closed only after the last attempt, so that no attempt gets the address of one that failed.
        with ExitStack() as handles:
            return with_retries(lambda: self._attempt(use, next(settings), is_opening, handles), is_opening=is_opening)

    def _attempt(
        self, use: Callable[[int, list[str]], Result], settings: dict[str, str], is_opening: bool, handles: ExitStack
    ) -> Result:
        with network_settings(**settings) as messages:
            try:
                handle = handles.enter_context(opened_handle(self.gdal_name))
                result = use(handle, messages)
                if (fault := _read_failure(messages)) is None:
                    handles.close()
            except GdalError:
                fault = _read_failure(messages) or (messages or ["GDAL gives no reason"])[-1]
            except READING_ERRORS as error:
                fault = innermost_message(error)
        if fault is not None:
            for file in self.files:
                libgdal.forget(file.gdal_name)
        # The server's own answer also tells why a read failed. A large mosaic is not asked about all its files.
        named = [file for file in self.files if address_path(file.address).name in (fault or "")]
        for file in dict.fromkeys([*named, *self.files][:_MOST_CHECKED_FILES]):
            with_retries(file.require_unchanged, is_opening=is_opening)
        if fault is None:
            return result
        cause = f"cannot be read ({fault})"
        raise RequestError(self.name, cause, "Check the connection and that the file is whole", may_pass=True)


def _is_world(file: RemoteFile) -> bool:
    return bool(_WORLD_FILE.match(file.head))


def _read_failure(messages: list[str]) -> str | None:
    return next((text for text in messages if _READ_FAILURE.search(text) and "Retrying again" not in text), None)


@dataclass(frozen=True)
class Tiling:
    """Describes the tiles in which a raster is fetched and kept."""

    whole: Window
    block_shape: tuple[int, int]
    pixel_bytes: int

    @property
    def shape(self) -> tuple[int, int]:
        rows, cols = self.block_shape
        return rows * (max(_LEAST_KEPT_PIXELS // (rows * cols), 1) if cols >= self.whole.width else 1), cols

    def around(self, window: Window) -> Window:
        """Return the whole tiles that a window touches."""
        (top, bottom), (left, right) = (
            (span.start // side * side, -(-span.stop // side) * side)
            for span, side in zip(window.slices, self.shape, strict=True)
        )
        return Window(top, left, bottom - top, right - left).clipped(self.whole)
