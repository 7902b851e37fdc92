"""Lets each pixel of a batch see the library over bands of its own."""

from typing import NamedTuple

import numpy as np

from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.simd import LANES, Pointer, address, ahead, load, store
from unmix.solvers.kernels.vectors import add_scaled, dot


class OwnBands(NamedTuple):
    """Holds a row for each pixel of a batch. An array that does not apply has no rows.

    The missing directions must already have been taken out of the pixels, about the library's centre.
    """

    gaps: np.ndarray  # the number of missing bands
    present: np.ndarray  # (pixels, padded bands) of 1 and 0, unless there are `bases`
    bases: np.ndarray  # (pixels, gaps, padded bands): the missing directions, orthonormal
    scales: np.ndarray  # (pixels, n): the factor on each spectrum
    penalty_factors: np.ndarray  # on a λ that is given


ALL_BANDS = OwnBands(np.zeros(0, dtype=np.int64), np.zeros((0, 0)), np.zeros((0, 0, 0)), np.zeros((0, 0)), np.zeros(0))


@routine
def remove_missing(own: OwnBands, pixel: int, spectrum: Pointer) -> None:
    """Take the pixel's missing directions out of a centred spectrum."""
    width = own.present.shape[1]
    for at in range(0, width, LANES):
        store(spectrum, at, load(spectrum, at) * load(address(own.present), pixel * width + at))
    width = own.bases.shape[2]
    for gap in range(own.gaps[pixel] if len(own.bases) else 0):
        direction = ahead(address(own.bases), (pixel * own.bases.shape[1] + gap) * width)
        add_scaled(spectrum, -dot(direction, spectrum, width), direction, width)
