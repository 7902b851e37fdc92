"""Runs the default solver on a library too large for its Gram matrix, with the same objective.

Each pixel is solved on a shortlist. The gradient over the whole library, one matrix product for many pixels,
then names the spectra to add, until none would lower the misfit.
"""

from dataclasses import replace

import numpy as np

from unmix.solvers.gpg.exchanges import exchange_gains
from unmix.solvers.gpg.solver import GpgSolver
from unmix.solvers.solution import Solution, SolverSettings

_NEWCOMERS = 96
_BATCH_PIXELS = 64
_MOST_ROUNDS = 200
_EXCHANGE_NEWCOMERS = 16
_MOST_EXCHANGE_ROUNDS = 12
_JOINING_SLOPE = 1e-10  # above the active set's own, so that an added spectrum always joins the support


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
                shortlist, one = self._solve(pixels[index], shortlist)
                row = solution.rows(slice(first + index, first + index + 1))
                for whole, part in zip(row[1:], one[1:], strict=True):
                    whole[:] = part
                row.converged[:] &= complete
                row.abundances[0, shortlist] = one.abundances[0]
        solution.abundances[np.isnan(solution.residual_square)] = np.nan
        return solution

    def _solve(self, pixel: np.ndarray, shortlist: np.ndarray) -> tuple[np.ndarray, Solution]:
        """Return the final shortlist and the solution on it.

        The best few spectra need not be in the uncapped support. So under a cap the shortlist grows, until it
        holds the library's best replacements for each member.
        """
        tried = []
        for _ in range(_MOST_EXCHANGE_ROUNDS):
            one = GpgSolver(self._endmembers[shortlist], self._settings).run(pixel[None])
            if not self._settings.max_endmembers or np.isnan(one.residual_square[0]):
                return shortlist, one
            tried.append((shortlist, one))
            grown = np.union1d(shortlist, self._replacements(pixel, shortlist[one.abundances[0] > 0]))
            if len(grown) == len(shortlist):
                break
            shortlist = grown
        return min(tried, key=lambda attempt: _objective(attempt[1]))

    def _replacements(self, pixel: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return the spectra nearest to the pixel, and those that would best join the members or replace one."""
        costs = [self._distances(pixel)]
        subsets = [np.delete(members, index) for index in range(len(members))] if len(members) > 1 else []
        for kept in [*subsets, members] if len(members) != self._settings.max_endmembers else subsets:
            costs.append(-exchange_gains(self._endmembers, self._centre, self._squares, pixel, kept))
        return np.concatenate([_lowest(cost, _EXCHANGE_NEWCOMERS) for cost in costs])

    def _distances(self, pixels: np.ndarray) -> np.ndarray:
        """Return the squared distances to all spectra, less a constant for each pixel."""
        return self._squares - 2 * (pixels - self._centre) @ self._endmembers.T

    def _shortlists(self, pixels: np.ndarray) -> list[tuple[np.ndarray, bool]]:
        """Return for each pixel a list of spectra that includes the exact support, and whether that was proven."""
        pixels = np.where(np.isfinite(pixels).all(axis=1, keepdims=True), pixels, self._centre)
        lists = [_lowest(row) for row in self._distances(pixels)]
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


def _objective(one: Solution) -> float:
    return float(0.5 * one.residual_square[0] + one.sparsity[0] * np.sqrt(one.abundances[0]).sum())


def _lowest(values: np.ndarray, count: int = _NEWCOMERS) -> np.ndarray:
    return np.sort(np.argpartition(values, count)[:count])
