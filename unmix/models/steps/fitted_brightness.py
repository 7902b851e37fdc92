"""Lets each pixel be a little darker or brighter than the library.

A first fit, in which each spectrum is offered at both ends of the range, finds the pixel's brightness. The steps inside
see the pixel divided by it. Offering both copies in every draw would take nearly twice as long.
"""

from dataclasses import dataclass, replace

import numpy as np

from unmix.models.step import Estimate, Estimator, Place, Prepare, Problem, Step
from unmix.models.steps.draws import Draw, spectra_of

_RANGE = 0.06  # a wider one lets classes that differ mostly in brightness replace each other


@dataclass(frozen=True, eq=False)
class FittedBrightness(Step):
    draw: Draw  # the spectra of the first fit

    place = Place.BEFORE_DRAWS

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        spectra = spectra_of(self.draw, problem)
        factors = np.repeat([1 - _RANGE, 1 + _RANGE], len(spectra))
        offered, settings = factors[:, None] * np.vstack([spectra] * 2), replace(problem.settings, sparsity=0.0)
        first = replace(problem.ungrouped(offered), settings=settings, is_draw=True)
        estimate_first, estimate_divided = inner(first.with_cap(None)), inner(problem)

        def estimate(pixels: np.ndarray) -> Estimate:
            pilot = estimate_first(pixels)
            brightness = np.einsum("ps,s->p", pilot.weights, factors)
            if "shade" in pilot.extras:
                # Shade and the darker copies fit equally well, so all of a pixel's darkness is left to shade.
                brightness = np.maximum(brightness, 1)
            found = estimate_divided(pixels * (1 / brightness)[:, None])
            return replace(
                found,
                weights=found.weights * brightness[:, None],
                outcome=np.minimum(found.outcome, pilot.outcome),
                misfit=None if found.misfit is None else found.misfit * brightness**2,
            )

        return estimate
