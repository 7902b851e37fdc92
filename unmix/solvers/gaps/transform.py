"""Describes what a model's steps have done to a library, which decides what a missing band does to it."""

from typing import NamedTuple

import numpy as np

from unmix.solvers.kernels.simd import aligned_zeros, padded

LEAST_KEPT = 1e-4  # of a squared norm; with less, subtracting the missing bands would lose too many digits
_MOST_WHITENED_GAPS = 256  # the work grows with the cube of their number


class Directions(NamedTuple):
    """Holds what whitening made of each band's unit vector. Without whitening, the arrays have no rows.

    In a whitened pixel, a NaN stands for zero.
    """

    vectors: np.ndarray  # (bands, bands)
    overlaps: np.ndarray  # (bands, bands): their products with each other

    @classmethod
    def of(cls, whitening: np.ndarray) -> "Directions":
        return cls(padded_rows(whitening, padded(len(whitening))), whitening @ whitening.T)

    def most_gaps(self, bands: int) -> int:
        """Return the number of bands that a pixel may lack."""
        return min(bands // 4, _MOST_WHITENED_GAPS if len(self.vectors) else bands)


UNIT_VECTORS = Directions(np.zeros((0, 0)), np.zeros((0, 0)))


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


def padded_rows(rows: np.ndarray, width: int) -> np.ndarray:
    result = aligned_zeros(len(rows), width)
    result[:, : rows.shape[1]] = rows
    return result
