"""Finds the coherent patches that the library fits far worse than the rest of the scene."""

from typing import NamedTuple

import numpy as np

_TIMES_USUAL_MISFIT = 4.0
_USUAL_PERCENTILE = 25  # a missing material can cover half of a scene
_GOOD_FIT_DB = 25.0  # a misfit under 6% of the signal is no sign of a missing material
_BELOW_USUAL_DB = 10.0  # bright pixels have a large misfit, and dark ones a low RSNR, without lacking anything
_LEAST_PIXELS = 9
_LEAST_SHARE = 0.001
_MOST_PATCHES = 3


class Patch(NamedTuple):
    rows: np.ndarray
    cols: np.ndarray


def find_poor_patches(rmse: np.ndarray, rsnr_db: np.ndarray) -> list[Patch]:
    """Return the few largest patches, largest first. Both maps are (rows, cols), with NaN at nodata."""
    known = rmse[~np.isnan(rmse)]
    if len(known) < 2 * _LEAST_PIXELS:
        return []
    least_db = min(_GOOD_FIT_DB, np.nanpercentile(rsnr_db, 100 - _USUAL_PERCENTILE) - _BELOW_USUAL_DB)
    poor = (rmse > _TIMES_USUAL_MISFIT * np.percentile(known, _USUAL_PERCENTILE)) & (rsnr_db < least_db)
    # Only squares of 2 × 2 count, which leaves out scattered pixels and a detector's bad column.
    corners = poor[:-1, :-1] & poor[1:, :-1] & poor[:-1, 1:] & poor[1:, 1:]
    least = max(_LEAST_PIXELS, _LEAST_SHARE * len(known))
    if 4 * corners.sum() < least:
        return []
    # Imported here, so that a scene that fits well need not wait for it.
    from scipy import ndimage

    labels, _ = ndimage.label(ndimage.binary_opening(poor, np.ones((2, 2))))
    sizes = np.bincount(labels.ravel())[1:]
    largest = np.argsort(-sizes, kind="stable")[:_MOST_PATCHES]
    return [Patch(*np.nonzero(labels == label + 1)) for label in largest if sizes[label] >= least]
