"""Solves pixels on shortlists, and under a cap searches the library for better members."""

from dataclasses import replace

import numpy as np

from unmix.solvers.gpg.parameters import kernel_parameters
from unmix.solvers.gpg.shortlists.exchanges import exchange_gains
from unmix.solvers.gpg.shortlists.newcomers import prepare_library
from unmix.solvers.gpg.shortlists.own_bands import OwnBands
from unmix.solvers.gpg.shortlists.rounds import solve_on_shortlists
from unmix.solvers.gpg.solver import GpgSolver
from unmix.solvers.solution import Solution, SolverSettings

_SAMPLED = 768  # spectra, at most. Starting from the answer on these nearly halves the rounds.
_RUNNERS_UP = 96  # the spectra of least slope, with which the search under a cap begins
_EXCHANGE_NEWCOMERS = 16
_MOST_EXCHANGE_ROUNDS = 12


class ShortlistSolver:
    def __init__(self, endmembers: np.ndarray, settings: SolverSettings) -> None:
        self.library = library = prepare_library(endmembers)
        self._endmembers, self._centre, self._settings = library.endmembers, library.centre, settings
        self._squares = library.squares / library.scale / library.scale
        exact = replace(settings, sparsity=0.0, max_endmembers=None, max_iter=None)
        self._parameters = kernel_parameters(exact if settings.max_endmembers else settings, library.scale)
        # A regular spacing could fall in step with a library's own order, and miss whole materials.
        self._sampled = np.sort(np.random.default_rng(0).permutation(len(endmembers))[:_SAMPLED])
        self._sample = GpgSolver(library.endmembers[self._sampled], exact)

    def run(self, spectra: np.ndarray) -> Solution:
        solution = solve_on_shortlists(self.library, self._sample, self._sampled, self._parameters, spectra)
        if self._settings.max_endmembers:
            for index in np.flatnonzero(~np.isnan(solution.residual_square)):
                self._cap(spectra[index].astype(np.float64), solution.rows(slice(index, index + 1)))
        return solution

    def run_on_own_bands(self, spectra: np.ndarray, own_bands: OwnBands) -> Solution:
        """Solve pixels that each lack some bands. There must be no cap."""
        return solve_on_shortlists(self.library, self._sample, self._sampled, self._parameters, spectra, own_bands)

    def _cap(self, pixel: np.ndarray, row: Solution) -> None:
        """Replace the pixel's exact λ = 0 answer in `row` with its answer under the cap."""
        members, was_exact = np.flatnonzero(row.abundances[0]), row.converged[0]
        gradient = self._endmembers @ (row.abundances[0, members] @ self._endmembers[members] - pixel)
        gradient[members] = np.inf
        shortlist, one = self._solve(pixel, np.union1d(members, _lowest(gradient, _RUNNERS_UP)))
        for whole, part in zip(row[1:], one[1:], strict=True):
            whole[:] = part
        row.converged[0] &= was_exact
        row.abundances[0, members] = 0
        row.abundances[0, shortlist] = one.abundances[0]

    def _solve(self, pixel: np.ndarray, shortlist: np.ndarray) -> tuple[np.ndarray, Solution]:
        """Return the final shortlist and the solution on it.

        The best few spectra need not be in the uncapped support. So the shortlist grows, until it
        holds the library's best replacements for each member.
        """
        tried = []
        for _ in range(_MOST_EXCHANGE_ROUNDS):
            one = GpgSolver(self._endmembers[shortlist], self._settings).run(pixel[None])
            if np.isnan(one.residual_square[0]):
                return shortlist, one
            tried.append((shortlist, one))
            grown = np.union1d(shortlist, self._replacements(pixel, shortlist[one.abundances[0] > 0]))
            if len(grown) == len(shortlist):
                break
            shortlist = grown
        return min(tried, key=lambda attempt: _objective(attempt[1]))

    def _replacements(self, pixel: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return the spectra nearest to the pixel, and those that would best join the members or replace one."""
        costs = [self._squares - self._endmembers @ (2 * (pixel - self._centre))]
        subsets = [np.delete(members, index) for index in range(len(members))] if len(members) > 1 else []
        for kept in [*subsets, members] if len(members) != self._settings.max_endmembers else subsets:
            costs.append(-exchange_gains(self._endmembers, self._centre, self._squares, pixel, kept))
        return np.concatenate([_lowest(cost, _EXCHANGE_NEWCOMERS) for cost in costs])


def _objective(one: Solution) -> float:
    return float(0.5 * one.residual_square[0] + one.sparsity[0] * np.sqrt(one.abundances[0]).sum())


def _lowest(values: np.ndarray, count: int) -> np.ndarray:
    return np.sort(np.argpartition(values, count)[:count])
