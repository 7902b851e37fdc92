"""Offers some spectra only to the pixels that need them, so that they do not absorb the residuals of other pixels."""

from dataclasses import dataclass

import numpy as np

from unmix.models.step import Estimate, Estimator, Place, Prepare, Problem, Step


@dataclass(frozen=True, eq=False)
class RareSpectra(Step):
    spectra: np.ndarray  # indices among the model's endmembers
    least_rise: float  # a pixel keeps them if its squared misfit would grow by this factor without them

    place = Place.VARIANTS

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        rare = problem.rows_of(self.spectra)
        common = np.setdiff1d(np.arange(len(problem.endmembers)), rare)
        if not len(rare) or not len(common):
            return inner(problem)
        estimate_all, estimate_common = inner(problem), inner(problem.with_spectra(common))

        def estimate(pixels: np.ndarray) -> Estimate:
            found = estimate_all(pixels)
            users = np.flatnonzero(found.abundances[:, rare].any(axis=1))
            without = estimate_common(pixels[users])
            assert found.misfit is not None and without.misfit is not None, "the steps inside pass the misfit on"
            needless = without.misfit < self.least_rise * found.misfit[users]
            rows = users[needless]
            for values, replacement in ((found.abundances, without.abundances), (found.weights, without.weights)):
                values[rows] = 0
                values[np.ix_(rows, common)] = replacement[needless]
            found.misfit[rows] = without.misfit[needless]
            found.outcome[users] = np.minimum(found.outcome[users], without.outcome)
            for name, values in found.extras.items():
                values[rows] = without.extras[name][needless]
            return found

        return estimate
