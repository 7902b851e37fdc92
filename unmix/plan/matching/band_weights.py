"""Holds the weights that turn a library's channels into a sensor's bands, in memory that is linear in both."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_BANDS_PER_BLOCK = 32


class Row(NamedTuple):
    """Holds one band's weights. They sum to one, or there are none if the band has no match."""

    channels: np.ndarray
    weights: np.ndarray


class BandWeights:
    """Keeps a dense block for each run of bands, over only the channels that they use.

    That is as fast as a dense matrix, and spares every run the time that importing scipy.sparse takes.
    """

    def __init__(self, rows: Sequence[Row]) -> None:
        self.sums = np.array([row.weights.sum() for row in rows])
        self._blocks = []
        for first in range(0, len(rows), _BANDS_PER_BLOCK):
            some = rows[first : first + _BANDS_PER_BLOCK]
            channels = np.unique(np.concatenate([row.channels for row in some]))
            block = np.zeros((len(channels), len(some)))
            for band, row in enumerate(some):
                block[np.searchsorted(channels, row.channels), band] = row.weights
            self._blocks.append((channels, block))

    @classmethod
    def of_matrix(cls, weights: np.ndarray) -> "BandWeights":
        """Return the weights of a dense (bands, channels) matrix."""
        return cls([Row(np.flatnonzero(row), row[row != 0]) for row in weights])

    def apply(self, spectra: np.ndarray) -> np.ndarray:
        """Turn (..., channels) into (..., bands)."""
        return np.concatenate([spectra[..., channels] @ block for channels, block in self._blocks], axis=-1)
