"""Finds the start of the active-set method: abundances that are optimal on their own support."""

import math

import numpy as np

from unmix.solvers.gpg.gram import Gram, product
from unmix.solvers.gpg.support import Support, apply_inverse, pivot, remove, set_member
from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.simd import Pointer, ahead
from unmix.solvers.kernels.vectors import set_scaled

# Pixels use most of a library this small, so taking spectra out is quicker than putting them in.
MOST_FOR_FULL_START = 18
_WORST_CONDITION = 1e7


def full_inverse(spectra: np.ndarray, stride: int) -> np.ndarray:
    """Return P (see `support`) for the whole library, with no rows if the library is large or nearly dependent."""
    count, bands = spectra.shape
    if 1 < count <= min(MOST_FOR_FULL_START, bands):
        basis, spread, _ = np.linalg.svd(spectra - spectra.mean(axis=0), full_matrices=False)
        if spread[count - 2] ** 2 * _WORST_CONDITION > 1:
            factor = basis[:, : count - 1] / spread[: count - 1]
            inverse = np.zeros((count, stride))
            inverse[:, :count] = factor @ factor.T
            return inverse
    return np.zeros((0, stride))


@routine
def nearest_spectrum(gram: Gram, support: Support) -> int:
    nearest, least = 0, math.inf
    for spectrum in range(gram.spectrum_count):
        distance = gram.diagonal[spectrum] - 2.0 * support.cross[spectrum]
        if distance < least:
            nearest, least = spectrum, distance
    return nearest


@routine
def start(gram: Gram, support: Support, inverse: Pointer, from_all: bool) -> int:
    """Start from the nearest spectrum, or from all spectra less those that come out negative. Return the size."""
    nearest = nearest_spectrum(gram, support)
    size, x = gram.spectrum_count if from_all else 1, support.abundances
    for member in range(size):
        set_member(support, member, member if from_all else nearest)
    if not from_all:
        x[0] = 1.0
        return size

    for member in range(size):
        set_scaled(ahead(support.inverse, member * support.stride), 1.0, ahead(inverse, member * support.stride), size)
        # Stepping from the nearest spectrum leaves exact zeros when the pixel is that spectrum.
        support.gradient[member] = product(gram, nearest, member) - support.cross[member]
        support.largest_update[0] = max(support.largest_update[0], pivot(support, member))
    apply_inverse(support, size, -1.0, support.gradient, x)
    x[nearest] += 1.0
    while True:
        worst, greatest = -1, -1.0
        for member in range(size):
            if x[member] <= 0.0:
                cost = x[member] ** 2 / pivot(support, member)
                if cost > greatest:
                    worst, greatest = member, cost
        if worst < 0:
            return size
        size = remove(support, size, worst, x)
