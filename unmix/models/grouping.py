"""Adds the abundances of spectra up into output bands."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Grouping:
    band_of_spectrum: np.ndarray

    @cached_property
    def bands(self) -> np.ndarray:
        """The output bands that hold a spectrum, ascending. The others stay zero."""
        return np.unique(self.band_of_spectrum)

    @cached_property
    def column_of_spectrum(self) -> np.ndarray:
        """The column of `total` that each spectrum counts towards."""
        return np.searchsorted(self.bands, self.band_of_spectrum)

    @cached_property
    def _membership(self) -> np.ndarray | None:
        if np.array_equal(self.bands, self.band_of_spectrum):
            return None
        return (self.band_of_spectrum[:, None] == self.bands).astype(np.float64)

    def total(self, abundances: np.ndarray) -> np.ndarray:
        """Sum abundances (pixels, spectra) within each output band, giving (pixels, len(bands))."""
        return abundances if self._membership is None else abundances @ self._membership

    def of(self, spectra: np.ndarray) -> "Grouping":
        """Return the grouping of some of the spectra."""
        return Grouping(self.band_of_spectrum[spectra])
