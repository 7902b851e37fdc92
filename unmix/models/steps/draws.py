"""Averages the solutions for several draws from the library, and gives their spread (`--draws`)."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from unmix.models.grouping import Grouping
from unmix.models.step import Estimate, Estimator, Place, Prepare, Problem, Step

_KEPT_SOLVER_BYTES = 100_000_000  # beyond this, the solver of each draw is prepared anew for each chunk


class Draw(NamedTuple):
    spectra: np.ndarray
    band_weights: np.ndarray | None = None
    borrowed: np.ndarray = np.empty(0, dtype=int)  # among the problem's borrowed pixels


@dataclass(frozen=True, eq=False)
class Draws(Step):
    draws: tuple[Draw, ...]

    place = Place.DRAWS
    gives_spread = True

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        draws = [draw._replace(spectra=problem.rows_of(draw.spectra)) for draw in self.draws]
        prepare_draw = partial(_prepare_draw, problem, inner)
        size = sum(12 * len(draw.spectra) * (len(draw.spectra) + 2 * len(problem.bands)) for draw in draws)
        kept = list(map(prepare_draw, draws)) if size <= _KEPT_SOLVER_BYTES else None
        groupings = [problem.grouping.of(draw.spectra) for draw in draws]
        stands_for = problem.borrowed.stands_for if problem.borrowed else np.zeros((0, len(problem.endmembers)))
        count, bands, bands_of_borrowed = len(draws), problem.grouping.bands, problem.grouping.total(stands_for)

        def estimate(pixels: np.ndarray) -> Estimate:
            mean, of_borrowed, squares = (
                np.zeros((len(rows), len(pixels))) for rows in (problem.endmembers, stands_for, bands)
            )
            converged = np.ones(len(pixels), dtype=bool)
            means: dict[str, np.ndarray] = {}
            for draw, grouping, solve in zip(draws, groupings, kept or map(prepare_draw, draws), strict=True):
                found = solve(pixels)
                own, borrowed = np.hsplit(found.abundances, [len(draw.spectra)])
                mean[draw.spectra] += own.T / count
                of_borrowed[draw.borrowed] += borrowed.T / count
                totals = bands_of_borrowed[draw.borrowed].T @ borrowed.T
                totals[np.searchsorted(bands, grouping.bands)] += grouping.total(own).T
                squares += totals**2
                converged &= found.converged
                scale = np.ones(len(pixels)) if found.weights is found.abundances else found.weights.sum(axis=1)
                per_pixel = {"scale": scale, "misfit": np.asarray(found.misfit), **found.extras}
                means = {name: means.get(name, 0) + np.divide(values, count) for name, values in per_pixel.items()}
            mean = np.ascontiguousarray((mean + stands_for.T @ of_borrowed).T if len(stands_for) else mean.T)
            variance = (squares.T - count * problem.grouping.total(mean) ** 2) / max(count - 1, 1)
            weights, misfit = mean * means.pop("scale")[:, None], means.pop("misfit")
            return Estimate(mean, weights, converged, np.sqrt(np.maximum(variance, 0)), misfit=misfit, extras=means)

        return estimate


def _prepare_draw(problem: Problem, inner: Prepare, draw: Draw) -> Estimator:
    drawn = problem.with_spectra(draw.spectra)
    if problem.borrowed:
        # The steps inside treat each spectrum alike, so a borrowed pixel needs no output band of its own.
        endmembers = np.vstack([drawn.endmembers, problem.borrowed.spectra[draw.borrowed]])
        drawn = Problem(endmembers, Grouping(np.arange(len(endmembers))), problem.bands, problem.settings)
    if draw.band_weights is None:
        return inner(drawn)
    weights = draw.band_weights[problem.bands]
    estimate = inner(drawn.transformed(lambda spectra: spectra * weights))
    return lambda pixels: estimate(pixels * weights)
