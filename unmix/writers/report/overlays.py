"""Places marks and outlines on a map. The page draws them, so that they stay sharp when the map is enlarged."""

from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from unmix.writers.report.maps import Folding, folded

_MOST_SEGMENTS = 4000


class Mark(NamedTuple):
    left: float  # percent of the map's width
    top: float
    colour: str
    label: str


def mark_at(shape: tuple[int, ...], row: int, col: int, colour: str, label: str = "") -> Mark:
    """Return a mark on the middle of this pixel of a map."""
    folding = Folding.of(shape)
    top, left = 100 * np.add(folding.place(row, col), 0.5) / folding.shape
    return Mark(round(float(left), 2), round(float(top), 2), colour, label)


def outline(inside: np.ndarray) -> str:
    """Return an SVG path around the true pixels of a map. A very ragged outline is drawn on coarser cells."""
    inside, cell = folded(inside) > 0, 1
    while len(across := _edges(inside)) + len(down := _edges(inside.T)) > _MOST_SEGMENTS:
        inside = np.pad(inside, [(0, size % 2) for size in inside.shape])
        inside, cell = inside[::2, ::2] | inside[::2, 1::2] | inside[1::2, ::2] | inside[1::2, 1::2], 2 * cell
    segments = [f"M{start} {row}H{stop}" for row, start, stop in cell * across]
    return Markup("".join(segments + [f"M{col} {start}V{stop}" for col, start, stop in cell * down]))


def _edges(inside: np.ndarray) -> np.ndarray:
    """Return the row, first column and last column of each straight edge between rows."""
    is_edge = np.diff(inside, axis=0, prepend=False, append=False)
    rows, cols = np.nonzero(np.diff(is_edge, axis=1, prepend=False, append=False))
    return np.column_stack([rows[::2], cols[::2], cols[1::2]])
