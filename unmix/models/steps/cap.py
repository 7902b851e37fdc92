"""Applies `--max-endmembers` to a mean of draws, which holds more spectra than any one draw."""

from dataclasses import replace

import numpy as np

from unmix.models.step import Estimate, Estimator, Place, Prepare, Problem, Step, prepare_steps


class CappedMean(Step):
    """Solves the draws without the cap, then fits their mean spectrum with at most that many spectra."""

    place = Place.CAP

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        estimate_mean, fit_capped = inner(problem.with_cap(None)), prepare_steps((), problem)

        def estimate(pixels: np.ndarray) -> Estimate:
            mean = estimate_mean(pixels)
            return with_capped_fit(mean, fit_capped(mean.abundances @ problem.endmembers))

        return estimate


def with_capped_fit(mean: Estimate, capped: Estimate) -> Estimate:
    """Return the mean with the abundances of the capped fit, at its own brightness."""
    weights = capped.abundances * mean.weights.sum(axis=1, keepdims=True)
    outcome = np.minimum(mean.outcome, capped.outcome)
    return replace(mean, abundances=capped.abundances, weights=weights, outcome=outcome)
