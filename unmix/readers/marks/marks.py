"""Defines what every reader of marked places returns."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from unmix.notes import Note
from unmix.readers.cubes.cube import Cube, Grid
from unmix.readers.cubes.geolocation import Geolocation


class Mark(NamedTuple):
    """Holds one marked place as pixels of a grid. It has none if it lies outside."""

    origin: str  # for people, such as "polygon 12"
    label: str  # its class
    rows: np.ndarray
    cols: np.ndarray
    most_spectra: int = 1


class Locator(Protocol):
    def locate(self, grid: Grid, geolocation: Geolocation | None = None) -> tuple[list[Mark], list[Note]]:
        """Return the marks on this grid, and what was inferred to put them there. A swath needs its `geolocation`."""


@dataclass(frozen=True, eq=False)
class MarkedPlaces:
    """Stands in for a library until there is a cube to take the spectra from."""

    source: str  # as the user gave it, for messages
    files: tuple[Path, ...]
    noun: str  # what a mark is called in messages
    locator: Locator
    notes: tuple[Note, ...] = ()
    whole_scene: Cube | None = None  # with --bounds, the cube before it was cut, since marks elsewhere count too


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Return "1 feature" or "2 features"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
