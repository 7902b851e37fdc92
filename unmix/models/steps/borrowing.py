"""Lets draws use pixels of the scene beside the library's spectra.

A borrowed pixel carries the scene's own light, calibration and variant of its class. It stands for the mixture of
library spectra that a first pass found in it, so the abundances are still those of the library.
"""

from dataclasses import dataclass, replace

import numpy as np

from unmix.models.step import Borrowed, Estimator, Place, Prepare, Problem, Step


@dataclass(frozen=True, eq=False)
class Borrowing(Step):
    """Adds the pixels to the problem, so that inner steps transform them like the library. Each draw picks some."""

    borrowed: Borrowed

    place = Place.BORROWING

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        pixels: np.ndarray = self.borrowed.spectra[:, problem.bands]
        return inner(replace(problem, borrowed=self.borrowed._replace(spectra=pixels)))
