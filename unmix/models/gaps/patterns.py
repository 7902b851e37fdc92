"""Groups pixels by the bands that they lack."""

import numpy as np


def by_pattern(missing: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """Split these rows of `missing` (pixels, bands) into groups of equal rows."""
    groups: dict[bytes, list[int]] = {}
    for row in rows.tolist():
        groups.setdefault(missing[row].tobytes(), []).append(row)
    return [np.array(members) for members in groups.values()]
