"""Describes what a model's steps have done to a library, which decides what a missing band does to it."""

from typing import NamedTuple

import numpy as np

from unmix.solvers.gaps.whitened import UNIT_VECTORS, Directions

LEAST_KEPT = 1e-4  # of a squared norm; with less, subtracting the missing bands would lose too many digits


def most_gaps(bands: int) -> int:
    """Return the number of bands that a pixel may lack. It is above the fifth beyond which a pixel is nodata."""
    return bands // 4


class Transform(NamedTuple):
    directions: Directions = UNIT_VECTORS
    # Set if each spectrum was divided by a power of its norm, before any whitening:
    norm_shares: np.ndarray | None = None  # (bands, n): the band's share of each spectrum's squared norm
    power: float = 0.0
    # Set if the last spectrum is shade. A pixel with less light gets this much of the spectrum nearest in shape.
    least_light: float = 0.0

    def scales(self, missing: np.ndarray) -> np.ndarray | float:
        """Return the factors (pixels, n) that make the norms those over each pixel's bands. They are bounded."""
        if self.norm_shares is None:
            return 1.0
        return np.maximum(1 - missing @ self.norm_shares, LEAST_KEPT) ** (-0.5 * self.power)
