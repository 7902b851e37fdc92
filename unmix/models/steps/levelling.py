"""Brings all bands to one level, and takes a little of each spectrum's brightness out.

Dividing by the whole norm would give shares of signal. A small power of it only stops dark classes from standing in
for shade.
"""

from dataclasses import dataclass

import numpy as np

from unmix.models.step import Estimate, Estimator, Place, Prepare, Problem, Step, lengths
from unmix.models.steps.normalizing import scaled_to_pixels


@dataclass(frozen=True, eq=False)
class Levelling(Step):
    level: np.ndarray  # what each band is divided by
    power: float  # of the norm

    place = Place.BRIGHTNESS
    diagnostics = ("brightness",)

    def transform(self, spectra: np.ndarray) -> np.ndarray:
        return self._levelled(spectra, self.level)

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        level = self.level[problem.bands]
        estimate = inner(problem.transformed(lambda spectra: self._levelled(spectra, level)))

        def estimate_in_reflectance(pixels: np.ndarray) -> Estimate:
            found = estimate(self._levelled(pixels, level))
            return scaled_to_pixels(found, found.abundances, problem.endmembers, pixels)

        return estimate_in_reflectance

    def _levelled(self, spectra: np.ndarray, level: np.ndarray) -> np.ndarray:
        spectra = spectra * (1 / level)
        spectra *= lengths(spectra)[:, None] ** -self.power
        return spectra
