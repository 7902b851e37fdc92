"""Marks the bands that whitened pixels lack, although whitening has mixed those bands with the others."""

import numpy as np

from unmix.models.gaps.patterns import by_pattern

_MOST_SOLVED_TOGETHER = 16  # missing bands; with more, pixels that lack the same ones share a factorisation


def with_gaps(whitened: np.ndarray, missing: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """Return the whitened pixels with NaN in the `missing` bands. There it stands for zero.

    The solver projects out whatever a missing value adds, so any may be put in. Those chosen make these bands zero.
    """
    added, counts = np.zeros(whitened.shape), missing.sum(axis=1)
    for count in np.unique(counts[(counts > 0) & (counts <= _MOST_SOLVED_TOGETHER)]):
        rows = np.flatnonzero(counts == count)[:, None]
        bands = np.nonzero(missing[rows[:, 0]])[1].reshape(-1, count)
        coupling = whitening[bands[:, None, :], bands[:, :, None]]
        added[rows, bands] = np.linalg.solve(coupling, whitened[rows, bands][..., None])[..., 0]
    for rows in by_pattern(missing, np.flatnonzero(counts > _MOST_SOLVED_TOGETHER)):
        shared = np.flatnonzero(missing[rows[0]])
        places = np.ix_(rows, shared)
        added[places] = np.linalg.solve(whitening[np.ix_(shared, shared)].T, whitened[places].T).T
    marked = whitened - added @ whitening
    marked[missing] = np.nan
    return marked
