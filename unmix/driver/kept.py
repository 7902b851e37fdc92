"""Tracks the solved blocks that stay on a cluster's workers, so that they need not be sent there again for writing.

They are only a copy of what the block store has. Whatever is not kept, or is lost, is sent from the store.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from unmix.driver.packing import BANDS_PER_GROUP, PIECE_ROWS, Piece
from unmix.driver.task import TaskResult
from unmix.readers.cubes.cube import Window

_MOST_FETCHED_BYTES = 200_000_000  # for one excerpt; a worker fetches whole results, however little of them it wants


@dataclass(frozen=True)
class Wanted:
    """Names some bands of a layer in a window."""

    layer: str
    bands: range
    window: Window

    def among(self, results: Sequence[TaskResult]) -> Iterator[Piece]:
        first, last = self.bands[0] // BANDS_PER_GROUP, self.bands[-1] // BANDS_PER_GROUP
        for piece in (piece for result in results for piece in result.pieces):
            if self.layer in piece.layers and _shared_pixels(piece.window, self.window):
                spans = [
                    span for span in piece.layers[self.layer] if span.groups[0] <= last and first <= span.groups[-1]
                ]
                yield Piece(piece.window, piece.valid, {self.layer: spans})


class KeptExcerpt(NamedTuple):
    """Stands for an excerpt that a worker will put together from the results of these futures."""

    wanted: Wanted
    tasks: dict[Any, Sequence[Window]]  # the blocks of each


class KeptBlocks:
    """Holds the futures of solved tasks, up to so many bytes. dask frees a result when its future is dropped."""

    def __init__(self, room: int = 0) -> None:
        self._room = room
        self._by_stripe: dict[int, dict[Any, Sequence[Window]]] = defaultdict(dict)
        self._sizes: dict[str, int] = {}

    def offer(self, future: Any, results: Sequence[TaskResult]) -> None:
        windows, size = [result.window for result in results], sum(result.nbytes for result in results)
        if size < self._room:
            self._room, self._sizes[future.key] = self._room - size, size
            for stripe in {stripe for window in windows for stripe in _stripes(window)}:
                self._by_stripe[stripe][future] = windows

    def drop_lost(self) -> None:
        """Let go of the results that died with a worker, or dask would solve them again."""
        for tasks in self._by_stripe.values():
            for future in [future for future in tasks if future.status != "finished"]:
                del tasks[future]

    def excerpt(self, layer: str, bands: range, window: Window) -> KeptExcerpt | None:
        """Return the excerpt's stand-in, if the workers have all of the window, in results of a modest size."""
        near = {future: blocks for stripe in _stripes(window) for future, blocks in self._by_stripe[stripe].items()}
        shares = {future: sum(_shared_pixels(block, window) for block in blocks) for future, blocks in near.items()}
        tasks = {future: blocks for future, blocks in near.items() if shares[future] and future.status == "finished"}
        is_whole = sum(shares[future] for future in tasks) == window.height * window.width
        if not is_whole or sum(self._sizes[future.key] for future in tasks) > _MOST_FETCHED_BYTES:
            return None
        return KeptExcerpt(Wanted(layer, bands, window), tasks)


def _stripes(window: Window) -> range:
    return range(window.row // PIECE_ROWS, (window.row + window.height - 1) // PIECE_ROWS + 1)


def _shared_pixels(one: Window, other: Window) -> int:
    shared = one.clipped(other)
    return shared.height * shared.width
