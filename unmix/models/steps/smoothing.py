"""Averages each pixel with the neighbours that differ from it only by noise (`--spatial`).

Pixels are compared in a few coordinates in which noise has unit variance. Among similar neighbours, each
coordinate is shrunk towards their mean by the share of their variance that is noise (Lee's filter). So flat areas
are averaged, while edges and texture stay as they are.
"""

import math
from dataclasses import dataclass

import numpy as np

from unmix.solvers.kernels.compilation import kernel
from unmix.solvers.kernels.simd import LANES, address, ahead, fma, load, padded, splat, store, total

RADIUS = 5
_TOLERANCE = 1.5  # in standard deviations of the squared distance between two pixels that differ only by noise
_NOISE_MARGIN = 1.2
_FAINTEST = 12.0  # a weight of e⁻¹² counts as none


@dataclass(frozen=True, eq=False)
class Smoother:
    centre: np.ndarray
    noise: np.ndarray  # the standard deviation in each band
    axes: np.ndarray  # (coordinates, bands), orthonormal once bands are divided by their noise

    def context(self, reflectance: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """Return each pixel's smoothed coordinates, followed by the share of its noise variance that is left."""
        count = len(self.axes)
        coordinates = np.zeros((*usable.shape, padded(count)))
        coordinates[usable, :count] = ((reflectance[usable] - self.centre) / self.noise) @ self.axes.T
        context = np.zeros((*usable.shape, count + 1))
        _smooth(coordinates, np.ascontiguousarray(usable), np.zeros((2, padded(count))), context)
        return context

    def smoothed(self, pixels: np.ndarray, context: np.ndarray) -> np.ndarray:
        """Return the pixels rebuilt from their smoothed coordinates. One that lacks bands is left as it is."""
        whitened = (pixels - self.centre) / self.noise
        rest = whitened - (whitened @ self.axes.T) @ self.axes
        # The solver reads the noise level from what it cannot fit, so that part must shrink with the noise.
        noise_share = (pixels.shape[1] - len(self.axes)) / np.maximum(np.einsum("pb,pb->p", rest, rest), 1e-300)
        kept = np.sqrt(np.maximum(context[:, -1], 1 - _NOISE_MARGIN * noise_share))
        result = (context[:, :-1] @ self.axes + kept[:, None] * rest) * self.noise + self.centre
        return np.where(np.isnan(result), pixels, result)


@kernel
def _smooth(coordinates: np.ndarray, usable: np.ndarray, sums: np.ndarray, context: np.ndarray) -> None:
    (height, width, stride), count = coordinates.shape, context.shape[2] - 1
    expected, tolerance = 2.0 * count, _TOLERANCE * math.sqrt(8.0 * count)
    offsets, squares = address(sums), ahead(address(sums), stride)
    for row in range(height):
        for col in range(width):
            if not usable[row, col]:
                continue
            own = ahead(address(coordinates), (row * width + col) * stride)
            for at in range(2 * stride):
                offsets[at] = 0.0
            whole = whole_square = 0.0
            for other_row in range(max(row - RADIUS, 0), min(row + RADIUS + 1, height)):
                for other_col in range(max(col - RADIUS, 0), min(col + RADIUS + 1, width)):
                    other = ahead(address(coordinates), (other_row * width + other_col) * stride)
                    distance = splat(0.0)
                    for at in range(0, stride, LANES):
                        difference = load(other, at) - load(own, at)
                        distance = fma(difference, difference, distance)
                    excess = max(total(distance) - expected, 0.0) / tolerance
                    if excess > _FAINTEST or not usable[other_row, other_col]:
                        continue
                    weight = math.exp(-excess)
                    whole, whole_square = whole + weight, whole_square + weight * weight
                    for at in range(0, stride, LANES):
                        difference = load(other, at) - load(own, at)
                        store(offsets, at, fma(splat(weight), difference, load(offsets, at)))
                        store(squares, at, fma(splat(weight) * difference, difference, load(squares, at)))

            averaged, left = whole_square / whole**2, 0.0
            for at in range(count):
                offset = offsets[at] / whole
                variance = squares[at] / whole - offset * offset
                pull = min(_NOISE_MARGIN * (1.0 - averaged) / max(variance, 1e-300), 1.0)
                context[row, col, at] = own[at] + pull * offset
                left += (1.0 - pull) ** 2 + pull * (2.0 - pull) * averaged
            context[row, col, count] = left / count
