"""Independent answers, in plain numpy and scipy."""

import numpy as np
from scipy.optimize import nnls


def simplex_least_squares(endmembers, pixel):
    """Exact: NNLS on the differences with a row of ones, rescaled onto the simplex."""
    weights, _ = nnls(
        np.vstack([(endmembers - pixel).T, np.ones(len(endmembers))]), np.eye(len(pixel) + 1)[-1], maxiter=10**5
    )
    return weights / weights.sum()


def optimality_gap(endmembers, pixels, abundances):
    """The Frank-Wolfe gap, an upper bound on how far the objective is from its minimum, relative to the data."""
    centre = endmembers.mean(axis=0)
    library, pixels = endmembers - centre, pixels - centre
    gradient = (abundances @ library - pixels) @ library.T
    scale = (library**2).sum(axis=1).max() + (pixels**2).sum(axis=1) + 1e-300
    return ((gradient * abundances).sum(axis=1) - gradient.min(axis=1)) / scale


def objective(endmembers, pixel, y, weight):
    return 0.5 * np.sum((y**2 @ endmembers - pixel) ** 2) + weight * np.abs(y).sum()


def gradient(endmembers, pixel, y):
    return 2 * (endmembers @ (y**2 @ endmembers - pixel)) * y


def proximal_step(y, slope, step, weight):
    """Algorithm 2."""
    z = y - step * slope
    signs, w = np.where(z >= 0, 1.0, -1.0), weight - np.abs(z) / step
    if w.min() >= 0:
        return np.eye(len(y))[w.argmin()] * signs
    return -np.minimum(w, 0) / np.linalg.norm(np.minimum(w, 0)) * signs


def assert_on_simplex(abundances, tolerance=1e-9):
    assert abundances.min() >= 0
    np.testing.assert_allclose(abundances.sum(axis=-1), 1, atol=tolerance)
