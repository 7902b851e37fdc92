"""Whitens pixels that lack bands, in a way that keeps the record of which."""

import numpy as np


def whitened_with_gaps(pixels: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """Return the whitened pixels, with NaN in the same bands as before. There it stands for zero.

    The solver projects out whatever a missing value adds, so any may be put in. Those chosen make these bands zero.
    """
    missing = np.isnan(pixels)
    filled, counts = np.where(missing, 0, pixels), missing.sum(axis=1)
    excess = filled @ whitening
    for count in np.unique(counts[counts > 0]):
        rows = np.flatnonzero(counts == count)[:, None]
        bands = np.nonzero(missing[rows[:, 0]])[1].reshape(-1, count)
        coupling = whitening[bands[:, None, :], bands[:, :, None]]
        filled[rows, bands] = -np.linalg.solve(coupling, excess[rows, bands][..., None])[..., 0]
    return np.where(missing, np.nan, filled @ whitening)
