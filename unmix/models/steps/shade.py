"""Adds a black endmember, and reports the other fractions without it (`--shade`)."""

from dataclasses import replace

import numpy as np

from unmix.models.grouping import Grouping
from unmix.models.step import Estimate, Estimator, Place, Prepare, Problem, Step, lengths

ALL_SHADE = 1e-9


class Shade(Step):
    place = Place.SHADE
    diagnostics = ("shade",)

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        endmembers = problem.endmembers
        with_black = replace(
            problem,
            endmembers=np.vstack([endmembers, np.zeros(endmembers.shape[1])]),
            grouping=Grouping(np.append(problem.grouping.band_of_spectrum, -1)),
        )
        solve = _with_black_uncapped(with_black, inner)

        def estimate(pixels: np.ndarray) -> Estimate:
            found = solve(pixels)
            lit, shade = found.abundances[:, :-1].copy(), found.abundances[:, -1]
            # A pixel that is all shade is given to the spectrum nearest in shape.
            dark = np.flatnonzero(lit.sum(axis=1) < ALL_SHADE)
            if len(dark):
                lit[dark] = 0
                lit[dark, (pixels[dark] @ endmembers.T / lengths(endmembers)).argmax(axis=1)] = 1
            lit /= lit.sum(axis=1, keepdims=True)
            return replace(found, abundances=lit, weights=lit * (1 - shade[:, None]), extras={"shade": shade})

        return estimate


def _with_black_uncapped(problem: Problem, inner: Prepare) -> Estimator:
    """Return an estimator for which the last spectrum, black, does not count towards the cap."""
    cap, solve_at_cap = problem.settings.max_endmembers, inner(problem)
    if not cap:
        return solve_at_cap
    solve_with_one_more = inner(problem.with_cap(cap + 1))

    def estimate(pixels: np.ndarray) -> Estimate:
        found = solve_with_one_more(pixels)
        over = np.count_nonzero(found.abundances[:, :-1], axis=1) > cap
        again = solve_at_cap(pixels[over])
        assert found.misfit is not None, "only the solver is inside this step"
        found.abundances[over], found.misfit[over] = again.abundances, again.misfit
        found.outcome[over] = np.minimum(found.outcome[over], again.outcome)
        return found

    return estimate
