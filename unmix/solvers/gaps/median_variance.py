"""Finds the median eigenvalue of a covariance matrix C over the bands that each pixel has, which scales its whitening.

Without k bands, the jth eigenvalue lies between C's jth and (j + k)th, and bisection finds it. The number below μ is
C's, less the negative eigenvalues of (C - μ)⁻¹ on the missing bands (Haynsworth's inertia formula).
"""

import math
from typing import NamedTuple

import numpy as np

from unmix.solvers.gaps.transform import padded_rows
from unmix.solvers.gpg.pixel_batches import read_only
from unmix.solvers.kernels.compilation import kernel, routine
from unmix.solvers.kernels.simd import LANES, address, ahead, load, padded, splat, store
from unmix.solvers.kernels.vectors import dot

_TOLERANCE = 1e-7
_SPLIT = 0.4999321  # a half could fall exactly on an eigenvalue of C


class _Covariance(NamedTuple):
    eigenvalues: np.ndarray  # ascending, and padded with infinity
    axes: np.ndarray  # a row for each band, or none if C is diagonal
    variances: np.ndarray  # the diagonal


class _Workspace(NamedTuple):
    missing: np.ndarray
    weighted_axis: np.ndarray
    factor: np.ndarray  # L and D of LDLᵀ


class MedianVariance:
    def __init__(self, covariance: np.ndarray, most_gaps: int) -> None:
        """Prepare for a matrix, or for a variance for each band."""
        width, self._most_gaps = padded(len(covariance)), most_gaps
        if covariance.ndim == 1:
            variances, eigenvalues, axes = covariance, np.sort(covariance), np.zeros((0, 0))
        else:
            variances, (eigenvalues, axes) = covariance.diagonal(), np.linalg.eigh(covariance)
        self._whole = float(np.median(eigenvalues))
        eigenvalues = np.append(eigenvalues, np.full(width - len(covariance), np.inf))
        self._covariance = _Covariance(eigenvalues, padded_rows(axes, width), read_only(variances))

    def relative(self, pixels: np.ndarray) -> np.ndarray:
        """Return each pixel's median as a multiple of that over all bands, or 1 if it lacks too many."""
        medians, (eigenvalues, axes, _) = np.full(len(pixels), self._whole), self._covariance
        size = self._most_gaps if len(axes) else 0
        work = _Workspace(np.zeros(pixels.shape[1] + 1, np.int64), np.zeros(len(eigenvalues)), np.zeros((size, size)))
        _find_medians(self._covariance, work, self._most_gaps, read_only(pixels), medians)
        return medians / self._whole


@kernel
def _find_medians(
    covariance: _Covariance, work: _Workspace, most: int, pixels: np.ndarray, medians: np.ndarray
) -> None:
    bands = pixels.shape[1]
    for pixel in range(len(pixels)):
        count, is_new = 0, pixel == 0
        for band in range(bands):
            is_missing = math.isnan(pixels[pixel, band])
            is_new |= is_missing != math.isnan(pixels[max(pixel - 1, 0), band])
            work.missing[count] = band
            count += is_missing
        if not is_new:
            medians[pixel] = medians[pixel - 1]
        elif count <= most:
            first, last, total = (bands - count - 1) // 2, (bands - count) // 2, 0.0
            for rank in range(first, last + 1):
                total += _eigenvalue(covariance, work, count, rank)
            medians[pixel] = total / (last + 1 - first)


@routine
def _eigenvalue(covariance: _Covariance, work: _Workspace, count: int, rank: int) -> float:
    """Return the eigenvalue that has `rank` others below it, without the `count` missing bands."""
    low, high = covariance.eigenvalues[rank], covariance.eigenvalues[rank + count]
    while high - low > _TOLERANCE * abs(high):
        middle, gained = low + _SPLIT * (high - low), 0
        for index in range(rank, rank + count):
            gained += covariance.eigenvalues[index] < middle
        if gained > _lost_below(covariance, work, count, middle):
            high = middle
        else:
            low = middle
    return 0.5 * (low + high)


@routine
def _lost_below(covariance: _Covariance, work: _Workspace, count: int, level: float) -> int:
    """Return how many fewer eigenvalues are below `level` without the missing bands."""
    axes, width, weighted, lost = address(covariance.axes), len(work.weighted_axis), address(work.weighted_axis), 0
    for row in range(count):
        if not len(covariance.axes):
            lost += covariance.variances[work.missing[row]] < level
            continue
        for at in range(0, width, LANES):
            distance = load(address(covariance.eigenvalues), at) - splat(level)
            store(weighted, at, load(axes, work.missing[row] * width + at) / distance)
        pivot = dot(weighted, ahead(axes, work.missing[row] * width), width)
        for column in range(row):
            value = dot(weighted, ahead(axes, work.missing[column] * width), width)
            for inner in range(column):
                value -= work.factor[row, inner] * work.factor[column, inner] * work.factor[inner, inner]
            work.factor[row, column] = value / work.factor[column, column]
            pivot -= value * work.factor[row, column]
        work.factor[row, row] = pivot
        lost += pivot < 0.0
    return lost
