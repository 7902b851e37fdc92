"""Gives Wyvern L2A the scale that it does not declare, also when it was renamed or is on a server."""

import re
from dataclasses import replace

import numpy as np

from unmix.notes import Note
from unmix.readers.cubes.cube import Cube

_GAIN = 1e-4
_VNIR_BAND = re.compile(r"Band_[4-9]\d\d")


def has_wyvern_bands(cube: Cube) -> bool:
    """Return whether the bands are described as Wyvern's are: by names such as Band_503, each with its width."""
    return cube.fwhm_nm is not None and cube.band_names is not None and all(map(_VNIR_BAND.fullmatch, cube.band_names))


def with_wyvern_scale(cube: Cube) -> Cube:
    """Add the scale to a cube of 16-bit counts that has none."""
    if cube.dtype not in (np.uint16, np.int16) or cube.gain is not None:
        return cube
    text = f"{cube.name} is taken as Wyvern L2A, which stores reflectance × 10,000 (--cube-scale overrides it)."
    return replace(cube, gain=np.full(cube.band_count, _GAIN), notes=(*cube.notes, Note("scale", text)))
