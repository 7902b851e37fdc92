"""Finds the median eigenvalue of a covariance matrix C over the bands that each pixel has, which scales its whitening.

Without k bands, the jth eigenvalue lies between C's jth and (j + k)th, and bisection finds it. The number below μ is
C's, less the negative eigenvalues of (C - μ)⁻¹ on the missing bands (Haynsworth's inertia formula).
"""

import math
from typing import NamedTuple

import numpy as np

from unmix.solvers.gaps.elimination import SPAN, Factors, allocate_rows, factorise, gather_rows, set_products
from unmix.solvers.gaps.transform import most_gaps
from unmix.solvers.gaps.whitened import padded_rows
from unmix.solvers.gpg.pixel_batches import read_only
from unmix.solvers.kernels.compilation import kernel, routine
from unmix.solvers.kernels.simd import address, aligned_zeros, padded

_TOLERANCE = 1e-6  # an error of this share of λ moves abundances by less than the solver's own tolerance
_SPLIT = 0.4999321  # a half could fall exactly on an eigenvalue of C


class _Covariance(NamedTuple):
    eigenvalues: np.ndarray  # ascending, and padded with infinity
    axes: np.ndarray  # a row for each band, or none if C is diagonal
    variances: np.ndarray  # of each band, if C is diagonal


class _Workspace(NamedTuple):
    missing: np.ndarray
    weights: np.ndarray  # of each eigenvalue
    axes: np.ndarray  # the rows of the missing bands
    weighted: np.ndarray
    factors: Factors


class MedianVariance:
    def __init__(self, variances: np.ndarray, axes: np.ndarray | None = None) -> None:
        """Prepare for a variance for each band, or for what `np.linalg.eigh` gives for a matrix."""
        width, self._whole = padded(len(variances), SPAN), float(np.median(variances))
        eigenvalues = np.append(np.sort(variances), np.full(width - len(variances), np.inf))
        rows = padded_rows(np.zeros((0, 0)) if axes is None else axes, width)
        self._covariance = _Covariance(eigenvalues, rows, read_only(variances))

    def relative(self, pixels: np.ndarray) -> np.ndarray:
        """Return each pixel's median as a multiple of that over all bands, or 1 if it lacks too many."""
        medians, bands, axes = np.full(len(pixels), self._whole), pixels.shape[1], self._covariance.axes
        size = most_gaps(len(axes))
        rows = allocate_rows(size, bands), allocate_rows(size, bands)
        work = _Workspace(np.zeros(bands + 1, np.int64), aligned_zeros(axes.shape[1]), *rows, Factors.of(size))
        _find_medians(self._covariance, work, most_gaps(bands), read_only(pixels), medians)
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
            if len(covariance.axes):
                for index in range(len(work.weights)):
                    work.weights[index] = 1.0
                gather_rows(covariance.axes, address(work.missing), count, address(work.weights), address(work.axes))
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
    lost, width = 0, len(work.weights)
    if not len(covariance.axes):
        for row in range(count):
            lost += covariance.variances[work.missing[row]] < level
        return lost
    for index in range(width):
        work.weights[index] = 1.0 / (covariance.eigenvalues[index] - level)
    gather_rows(covariance.axes, address(work.missing), count, address(work.weights), address(work.weighted))
    set_products(work.factors, address(work.weighted), address(work.axes), count, width)
    factorise(work.factors, count)
    for row in range(count):
        lost += work.factors.pivots[row] < 0.0
    return lost
