"""Finds the spectra of a large library that would best replace a member of a capped support, or join it."""

import numpy as np


def exchange_gains(
    endmembers: np.ndarray, centre: np.ndarray, squares: np.ndarray, pixel: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """Return how far each spectrum would lower the squared residual if it joined the spectra numbered in `kept`.

    `squares` holds each spectrum's squared distance from `centre`. The step stops where a kept abundance is zero.
    """
    anchor = endmembers[kept[0]]
    edges = endmembers[kept[1:]] - anchor
    inverse = np.linalg.pinv(edges)
    weights = (pixel - anchor) @ inverse
    residual = pixel - anchor - weights @ edges
    vectors = np.column_stack([residual, anchor - centre, inverse, edges.T])
    products = endmembers @ vectors - anchor @ vectors
    slope, along_anchor = products[:, 0], products[:, 1]
    coordinates, along_edges = np.hsplit(products[:, 2:], [len(edges)])
    # The curvature is each spectrum's squared distance from the affine span of the kept ones.
    curvature = squares - squares[kept[0]] - 2 * along_anchor - (coordinates * along_edges).sum(axis=1)

    abundances = np.maximum([1 - weights.sum(), *weights], 0)
    falls = np.column_stack([1 - coordinates.sum(axis=1), coordinates])
    longest = np.divide(abundances, falls, out=np.ones_like(falls), where=falls > 0).min(axis=1)
    best = np.divide(slope, curvature, out=np.ones_like(slope), where=curvature > np.abs(slope))
    length = np.where(slope > 0, np.minimum(best, longest), 0)
    return length * (2 * slope - length * curvature)
