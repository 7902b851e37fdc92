"""Averages the solutions for several draws from the library, and gives their spread (`--draws`)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from unmix.models.step import Estimate, Estimator, Place, Prepare, Problem, Step

_KEPT_SOLVER_BYTES = 100_000_000  # beyond this, the solver of each draw is prepared anew for each chunk


class Draw(NamedTuple):
    spectra: np.ndarray
    band_weights: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Draws(Step):
    draws: tuple[Draw, ...]

    place = Place.DRAWS
    gives_spread = True

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        draws = [draw._replace(spectra=problem.rows_of(draw.spectra)) for draw in self.draws]

        def prepare_draw(draw: Draw) -> Estimator:
            drawn = problem.with_spectra(draw.spectra)
            if draw.band_weights is None:
                return inner(drawn)
            weights = draw.band_weights[problem.bands]
            estimate = inner(replace(drawn, endmembers=drawn.endmembers * weights))
            return lambda pixels: estimate(pixels * weights)

        size = sum(12 * len(draw.spectra) * (len(draw.spectra) + 2 * len(problem.bands)) for draw in draws)
        kept = list(map(prepare_draw, draws)) if size <= _KEPT_SOLVER_BYTES else None
        groupings = [problem.grouping.of(draw.spectra) for draw in draws]

        def estimate(pixels: np.ndarray) -> Estimate:
            count, bands = len(draws), problem.grouping.bands
            mean, squares = np.zeros((len(problem.endmembers), len(pixels))), np.zeros((len(bands), len(pixels)))
            brightness, converged = np.zeros(len(pixels)), np.ones(len(pixels), dtype=bool)
            extras: dict[str, np.ndarray] = {}
            for draw, grouping, solve in zip(draws, groupings, kept or map(prepare_draw, draws), strict=True):
                found = solve(pixels)
                mean[draw.spectra] += found.abundances.T / count
                squares[np.searchsorted(bands, grouping.bands)] += grouping.total(found.abundances).T ** 2
                brightness += (1 if found.weights is found.abundances else found.weights.sum(axis=1)) / count
                converged &= found.converged
                extras = {name: extras.get(name, 0) + values / count for name, values in found.extras.items()}
            mean = np.ascontiguousarray(mean.T)
            variance = (squares.T - count * problem.grouping.total(mean) ** 2) / max(count - 1, 1)
            spread = np.sqrt(np.maximum(variance, 0))
            return Estimate(mean, mean * brightness[:, None], converged, spread, extras=extras)

        return estimate
