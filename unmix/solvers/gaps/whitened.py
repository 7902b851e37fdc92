"""Describes whitened pixels, in which a missing band is no longer one value but a direction to project out.

Such a pixel is a row of twice as many values as bands. The first half is the pixel, whitened with zeros in its gaps.
The second has its product with the direction of each band that it lacks, and NaN for the others. So the products are
found once however often the pixel is solved, and stay right when it is multiplied by a number. The solvers ignore
any further columns.
"""

import math
from typing import NamedTuple

import numpy as np

from unmix.solvers.gaps.elimination import SPAN, long_dot
from unmix.solvers.kernels.compilation import kernel
from unmix.solvers.kernels.simd import address, ahead, aligned_zeros, padded


class Directions(NamedTuple):
    """Holds what whitening made of each band's unit vector. An array that does not apply has no rows."""

    vectors: np.ndarray  # (bands, padded bands)
    overlaps: np.ndarray  # (bands, bands): their products with each other, without any `weights`
    weights: np.ndarray  # (padded bands,): what the whitened bands were then multiplied by, and so these must be

    @classmethod
    def of(cls, whitening: np.ndarray) -> "Directions":
        return cls(padded_rows(whitening, padded(len(whitening), SPAN)), whitening @ whitening.T, aligned_zeros(0))

    def with_weights(self, weights: np.ndarray) -> "Directions":
        return self._replace(weights=padded_rows(weights[None], self.vectors.shape[1])[0])

    def coordinates(self, spectra: np.ndarray) -> np.ndarray:
        """Return (bands, n): the products of each direction with the spectra."""
        bands = spectra.shape[1]
        weighted = spectra * self.weights[:bands] if len(self.weights) else spectra
        return self.vectors[:, :bands] @ weighted.T if len(self.vectors) else spectra.T

    def missing(self, pixels: np.ndarray) -> np.ndarray:
        """Return (pixels, bands): whether each pixel lacks each band."""
        bands = len(self.vectors)
        return ~np.isnan(pixels[:, bands : 2 * bands]) if bands else np.isnan(pixels)

    def with_gaps(self, whitened: np.ndarray, missing: np.ndarray, further: np.ndarray) -> np.ndarray:
        """Return whitened spectra as pixels that lack these bands, followed by the `further` columns."""
        bands = len(self.vectors)
        pixels = np.empty((len(whitened), 2 * bands + further.shape[1]))
        pixels[:, :bands], pixels[:, 2 * bands :] = whitened, further
        _find_products(self.vectors, np.ascontiguousarray(missing), aligned_zeros(self.vectors.shape[1]), pixels)
        return pixels


UNIT_VECTORS = Directions(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0))


def padded_rows(rows: np.ndarray, width: int) -> np.ndarray:
    result = aligned_zeros(len(rows), width)
    result[:, : rows.shape[1]] = rows
    return result


@kernel
def _find_products(vectors: np.ndarray, missing: np.ndarray, padded_pixel: np.ndarray, pixels: np.ndarray) -> None:
    bands, width = vectors.shape
    for pixel in range(len(pixels)):
        values, whitened = ahead(address(pixels), pixel * pixels.shape[1]), address(padded_pixel)
        for band in range(bands):
            whitened[band], values[bands + band] = values[band], math.nan
        for band in range(bands):
            if missing[pixel, band]:
                values[bands + band] = long_dot(ahead(address(vectors), band * width), whitened, width)
