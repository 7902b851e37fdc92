"""Turns shares of the grains' cross-section into shares of their mass."""

from dataclasses import dataclass, replace

import numpy as np

from unmix.models.step import Estimate, Estimator, Place, Prepare, Problem, Step


@dataclass(frozen=True, eq=False)
class MassShares(Step):
    mass_per_cross_section: np.ndarray  # of each endmember: density times grain size, in any units

    place = Place.REPORTING
    shares_of = "mass"

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        estimate_cross_section, total = inner(problem), problem.grouping.total

        def estimate(pixels: np.ndarray) -> Estimate:
            found = estimate_cross_section(pixels)
            mass = found.abundances * self.mass_per_cross_section
            mass /= mass.sum(axis=1, keepdims=True)
            if found.spread is None:
                return replace(found, abundances=mass)
            # The odds of a class are multiplied by a constant, so its share changes at the rate m(1 − m) / a(1 − a).
            before, after = (share * (1 - share) for share in (total(found.abundances), total(mass)))
            rate = np.divide(after, before, out=np.ones_like(before), where=before > 1e-9)
            return replace(found, abundances=mass, spread=found.spread * rate)

        return estimate
