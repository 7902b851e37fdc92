"""Fits a few vectors to rows that each lack different values."""

import numpy as np

_ROWS_AT_ONCE = 512


def regress_on_known(rows: np.ndarray, basis: np.ndarray, ridge: float) -> np.ndarray:
    """Return the (rows, vectors) coefficients of the `basis` that best fit each row's values other than NaN."""
    # It is imported here because most scenes have no gaps.
    from scipy.sparse import csr_array

    (size, length), missing = basis.shape, np.isnan(rows)
    outers = np.einsum("ib,jb->bij", basis, basis, order="C").reshape(length, size * size)
    whole, found = basis @ basis.T + ridge * np.eye(size), np.where(missing, 0, rows) @ basis.T
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        part = slice(first, first + _ROWS_AT_ONCE)
        count, gaps = len(found[part]), np.divmod(np.flatnonzero(missing[part]), length)
        lost = csr_array((np.ones(len(gaps[0])), gaps), shape=(count, length)) @ outers
        found[part] = np.linalg.solve(whole - lost.reshape(count, size, size), found[part, :, None])[..., 0]
    return found
