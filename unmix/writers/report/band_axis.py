"""Lays a spectrum's values along the horizontal axis of a plot."""

from dataclasses import dataclass

import numpy as np

from unmix.plan.matching.match import Match

_FEW_BANDS = 25  # these are never taken to have gaps
_GAP_STEPS = 3.5


@dataclass(frozen=True)
class BandAxis:
    label: str
    positions: np.ndarray  # of all the cube's bands: nm, or band numbers
    used: np.ndarray  # the bands that a spectrum has values for

    @classmethod
    def of(cls, match: Match, band_count: int) -> "BandAxis":
        if match.wavelength_nm is None:
            return cls("Band", np.arange(1.0, band_count + 1), match.decoding.bands)
        return cls("Wavelength (nm)", match.wavelength_nm, match.decoding.bands)

    @property
    def has_few_bands(self) -> bool:
        return len(self.used) <= _FEW_BANDS

    def curve(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return positions and values in order of wavelength, with NaN at each gap so that the line breaks there."""
        order = np.argsort(self.positions[self.used])
        positions, gaps = self.positions[self.used][order], np.arange(0)
        if not self.has_few_bands:
            # A gap is wider than the steps on both its sides, which a change of sampling is not.
            steps = np.diff(positions)
            around = np.maximum(np.append(steps[1:], 0), np.append(0, steps[:-1]))
            gaps = np.flatnonzero(steps > _GAP_STEPS * around) + 1
        return np.insert(positions, gaps, np.nan), np.insert(values[order], gaps, np.nan)
