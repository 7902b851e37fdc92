"""Defines what every reader of marked places returns."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from unmix.notes import Note
from unmix.readers.cubes.cube import Cube, Grid


class Mark(NamedTuple):
    """Holds one marked place as pixels of a grid. It has none if it lies outside."""

    origin: str  # for people, such as "polygon 12"
    label: str  # its class
    rows: np.ndarray
    cols: np.ndarray
    most_spectra: int = 1


class Locator(Protocol):
    def locate(self, grid: Grid) -> tuple[list[Mark], list[Note]]:
        """Return the marks on this grid, and what was inferred to put them there."""


@dataclass(frozen=True, eq=False)
class MarkedPlaces:
    """Stands in for a library until there is a cube to take the spectra from."""

    source: str  # as the user gave it, for messages
    files: tuple[Path, ...]
    noun: str  # what the marks are called in messages
    locator: Locator
    notes: tuple[Note, ...] = ()
    whole_scene: Cube | None = None  # with --bounds, the cube before it was cut, since marks elsewhere count too
