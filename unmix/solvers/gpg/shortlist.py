"""The default solver for a library too large for its Gram matrix: the same objective and the same answer.

Each pixel is solved on a shortlist. The gradient over the whole library, one matrix product for many pixels,
then names the spectra to add, until none would lower the misfit.
"""

from dataclasses import replace

import numpy as np

from unmix.solvers.gpg.solver import GpgSolver
from unmix.solvers.solution import Solution, SolverSettings

_NEWCOMERS = 96
_BATCH_PIXELS = 64
_MOST_ROUNDS = 200
_JOINING_SLOPE = 1e-10  # above the active set's own, so that a newcomer always gets in


class ShortlistSolver:
    def __init__(self, endmembers: np.ndarray, settings: SolverSettings) -> None:
        self._endmembers, self._settings = endmembers, settings
        self._exact = replace(settings, sparsity=0.0, max_endmembers=None, max_iter=None)
        self._centre = endmembers.mean(axis=0)
        self._squares = np.array([np.sum((spectrum - self._centre) ** 2) for spectrum in endmembers])

    def run(self, spectra: np.ndarray) -> Solution:
        solution = Solution.zeros(len(spectra), len(self._endmembers))
        for first in range(0, len(spectra), _BATCH_PIXELS):
            pixels = spectra[first : first + _BATCH_PIXELS].astype(np.float64)
            for index, (shortlist, complete) in enumerate(self._shortlists(pixels)):
                one = GpgSolver(self._endmembers[shortlist], self._settings).run(pixels[index, None])
                row = solution.rows(slice(first + index, first + index + 1))
                for whole, part in zip(row[1:], one[1:], strict=True):
                    whole[:] = part
                row.converged[:] &= complete
                row.abundances[0, shortlist] = one.abundances[0]
        solution.abundances[np.isnan(solution.residual_square)] = np.nan
        return solution

    def _shortlists(self, pixels: np.ndarray) -> list[tuple[np.ndarray, bool]]:
        """For each pixel, spectra that include the exact answer's support, and whether that was proven."""
        pixels = np.where(np.isfinite(pixels).all(axis=1, keepdims=True), pixels, self._centre)
        distances = self._squares - 2 * (pixels - self._centre) @ self._endmembers.T
        lists = [_lowest(row) for row in distances]
        waiting = list(range(len(pixels)))
        for _ in range(_MOST_ROUNDS):
            weights = [
                GpgSolver(self._endmembers[lists[index]], self._exact).run(pixels[index, None]).abundances[0]
                for index in waiting
            ]
            fitted = np.array([x @ self._endmembers[lists[index]] for index, x in zip(waiting, weights, strict=True)])
            gradients = (fitted - pixels[waiting]) @ self._endmembers.T
            unfinished = []
            for index, x, gradient in zip(waiting, weights, gradients, strict=True):
                slopes = gradient - x @ gradient[lists[index]]
                slopes += _JOINING_SLOPE * (self._squares + np.sum((pixels[index] - self._centre) ** 2))
                slopes[lists[index]] = 0
                if slopes.min() < 0:
                    lists[index] = np.union1d(lists[index][x > 0], _lowest(slopes))
                    unfinished.append(index)
            if not (waiting := unfinished):
                break
        return [(shortlist, index not in waiting) for index, shortlist in enumerate(lists)]


def _lowest(values: np.ndarray) -> np.ndarray:
    return np.sort(np.argpartition(values, _NEWCOMERS)[:_NEWCOMERS])
