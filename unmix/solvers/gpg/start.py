"""Finds the start of the active-set method: abundances that are optimal on their own support."""

import math

import numpy as np

from unmix.solvers.gpg.gram import Gram, GramArrays, product
from unmix.solvers.gpg.support import Support, apply_inverse, pivot, remove, set_member, support_stride
from unmix.solvers.kernels.compilation import kernel, routine
from unmix.solvers.kernels.simd import Pointer, address, ahead
from unmix.solvers.kernels.vectors import add_scaled, dot, set_scaled

# Pixels use most of a library this small, so taking spectra out is quicker than putting them in.
MOST_FOR_FULL_START = 18
LARGEST_TRACE = 1e7  # of P; it bounds the condition number


def full_inverse(gram: GramArrays) -> np.ndarray:
    """Return P (see `support`) for the whole library, with no rows if the library is large or nearly dependent."""
    count, stride = gram.spectrum_count, support_stride(gram)
    if 1 < count <= min(MOST_FOR_FULL_START, gram.bands):
        inverse = np.zeros((count, stride))
        if _fill_inverse(gram.spectra[:count] - gram.spectra[0], np.zeros((count, stride)), inverse) < LARGEST_TRACE:
            return inverse
    return np.zeros((0, stride))


@kernel
def _fill_inverse(edges: np.ndarray, mixtures: np.ndarray, inverse: np.ndarray) -> float:
    """Orthogonalise the edges from the first spectrum by modified Gram-Schmidt, sum P from them, and return its trace.

    `mixtures` starts as zeros, and ends with each orthonormal edge's coefficients on the spectra.
    """
    (count, bands), stride, trace = edges.shape, inverse.shape[1], 0.0
    for row in range(1, count):
        edge, mixture = ahead(address(edges), row * bands), ahead(address(mixtures), row * stride)
        mixture[0], mixture[row] = -1.0, 1.0
        for earlier in range(1, row):
            overlap = dot(edge, ahead(address(edges), earlier * bands), bands)
            add_scaled(edge, -overlap, ahead(address(edges), earlier * bands), bands)
            add_scaled(mixture, -overlap, ahead(address(mixtures), earlier * stride), count)
        factor = 1.0 / math.sqrt(dot(edge, edge, bands))
        set_scaled(edge, factor, edge, bands)
        set_scaled(mixture, factor, mixture, count)
        for member in range(count):
            add_scaled(ahead(address(inverse), member * stride), mixture[member], mixture, count)
        trace += dot(mixture, mixture, count)
    return trace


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
