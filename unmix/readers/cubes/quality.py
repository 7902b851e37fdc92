"""Describes a product's own flags for pixels that do not show the ground (`--cloud-mask`)."""

from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

if TYPE_CHECKING:
    from unmix.readers.cubes.cube import Window


class Flag(IntEnum):
    """A pixel with several flags takes the first of them."""

    CLEAR = 0
    CLOUD = 1
    CIRRUS = 2
    CLOUD_SHADOW = 3
    SATURATED = 4
    DECLARED = 5  # nodata by the layer, although the bands may hold values


class FlagSource(Protocol):
    """A source pickles as its arguments, holds no open file between calls, and serves any number of threads."""

    def read(self, window: "Window") -> np.ndarray:
        """Return a uint8 `Flag` for each pixel of the cube's grid, as (rows, cols), or raise InputError."""


@dataclass(frozen=True, eq=False)
class QualityLayer:
    name: str  # for messages, such as "QA_PIXEL"
    source: FlagSource
    files: tuple[Path, ...] = ()  # those that are read beyond the cube's own
    on_by_default: bool = True


class MissingLayer(NamedTuple):
    """Names a quality file that a product is delivered with, and that is not there."""

    name: str
    on_by_default: bool = True
    warns: bool = True  # False where the image is often passed on alone
