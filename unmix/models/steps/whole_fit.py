"""Takes only the spread from the draws. Where the library is exact, the fit to all of it is better than their mean."""

from dataclasses import dataclass, replace

import numpy as np

from unmix.models.step import Estimate, Estimator, Place, Prepare, Problem, Step
from unmix.models.steps.draws import Draws


@dataclass(frozen=True, eq=False)
class WholeFitWithSpread(Step):
    draws: Draws

    place = Place.DRAWS
    gives_spread = True

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        estimate_whole, estimate_drawn = inner(problem), self.draws.prepare(problem, inner)

        def estimate(pixels: np.ndarray) -> Estimate:
            return replace(estimate_whole(pixels), spread=estimate_drawn(pixels).spread)

        return estimate
