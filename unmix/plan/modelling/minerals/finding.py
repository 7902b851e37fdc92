"""Holds what the plan has found out about a scene's minerals."""

from dataclasses import dataclass
from enum import Enum

import numpy as np


class LibraryFit(Enum):
    """Says how the library relates to the scene. The values appear in summary.json."""

    EXACT = "exact"  # some of its spectra explain the scene to within noise
    CALIBRATED = "calibrated"  # they do so after a gain for each band
    ADAPTED = "adapted"  # the scene has one spectrum for each mineral, but not the library's
    APPROXIMATE = "approximate"  # the minerals vary, or more is in the scene than can be told apart
    UNTESTED = "untested"  # there are too few bands to tell


@dataclass(frozen=True, eq=False)
class Finding:
    fit: LibraryFit
    members: np.ndarray  # the library spectrum that each endmember is, or is nearest to
    endmembers: np.ndarray  # (members, bands used), as they appear in the scene
    brightness_varies: bool = True
    gain: np.ndarray | None = None
    rare_count: int = 0  # how many of the last members were added to an inexact library for a few places
    rare_pixels: np.ndarray | None = None  # badly fitted pixels from the whole scene, for which minerals were added
