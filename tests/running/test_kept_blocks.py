"""Blocks are kept on the workers while there is room, and are used only while the workers have them."""

from dataclasses import dataclass
from types import SimpleNamespace

from unmix.driver.kept import KeptBlocks
from unmix.readers.cubes.cube import Window

ROWS = [Window(row, 0, 1, 10) for row in range(3)]


@dataclass(eq=False)
class Future:
    key: str
    status: str = "finished"


def offered(room):
    """Return the kept blocks after a task of 100 bytes has been offered for each row, and the tasks' futures."""
    kept, futures = KeptBlocks(room), [Future(f"task {window.row}") for window in ROWS]
    for future, window in zip(futures, ROWS, strict=True):
        kept.offer(future, [SimpleNamespace(window=window, nbytes=100)])
    return kept, futures


def rows_in(kept):
    return [window.row for window in ROWS if kept.excerpt("abundances", range(1), window)]


def test_blocks_are_kept_until_the_room_is_used_up():
    assert [rows_in(offered(room)[0]) for room in (0, 250, 350)] == [[], [0, 1], [0, 1, 2]]


def test_a_lost_block_is_not_used_even_before_it_is_dropped():
    kept, futures = offered(350)
    futures[1].status = "lost"
    assert rows_in(kept) == [0, 2] and kept.excerpt("abundances", range(1), Window(0, 0, 2, 10)) is None
