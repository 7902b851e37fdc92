"""Turns shares of the grains' cross-section into shares of their mass."""

from dataclasses import dataclass

import numpy as np

from unmix.models.step import Estimator, Place, Prepare, Problem, Step


@dataclass(frozen=True, eq=False)
class MassShares(Step):
    mass_per_cross_section: np.ndarray  # of each endmember: density times grain size, in any units

    place = Place.REPORTING
    shares_of = "mass"

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        estimate = inner(problem)
        return lambda pixels: estimate(pixels).rescaled(self.mass_per_cross_section, problem.grouping)
