"""Joins the user's mask and the product's quality layer into the one mask that a plan applies."""

from typing import NamedTuple

import numpy as np

from unmix.notes import Note
from unmix.options import Options
from unmix.plan.matching.decoding import PixelState
from unmix.readers.cubes.aligned import AlignedRaster, open_mask
from unmix.readers.cubes.cloud_mask import leaving_out_note
from unmix.readers.cubes.cube import Cube, Window
from unmix.readers.cubes.quality import Flag, QualityLayer

_STATE_OF_FLAG = np.array([PixelState[flag.name] if flag else PixelState.COMPLETE for flag in Flag], np.uint8)


class FlaggedMask(NamedTuple):
    quality: QualityLayer
    given: AlignedRaster | None  # by --mask

    @property
    def notes(self) -> tuple[Note, ...]:
        return leaving_out_note(self.quality), *(self.given.notes if self.given else ())


Mask = AlignedRaster | FlaggedMask


def choose_mask(cube: Cube, options: Options) -> Mask | None:
    given = open_mask(options.mask, cube.grid) if options.mask else None
    return FlaggedMask(cube.quality, given) if cube.quality else given


def read_causes(mask: Mask, window: Window) -> np.ndarray:
    """Return (rows, cols): the PixelState for which the mask leaves each pixel out, or COMPLETE where it does not."""
    given = mask.given if isinstance(mask, FlaggedMask) else mask
    causes = np.zeros((window.height, window.width), np.uint8)
    if given is not None:
        causes[np.nan_to_num(given.read(window)[..., 0]) == 0] = PixelState.MASKED
    if isinstance(mask, FlaggedMask) and not causes.all():
        causes = np.where(causes, causes, _STATE_OF_FLAG[mask.quality.source.read(window)])
    return causes
