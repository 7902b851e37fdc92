"""Runs Algorithm 1 on each pixel by itself, from the uniform start. This is `gpg-paper`."""

from dataclasses import replace

import numpy as np

from unmix.solvers.as_printed.algorithm1 import (
    DEFAULT_MAX_ITER,
    DEFAULT_TOL,
    Constants,
    Controls,
    Problem,
    lipschitz_bound,
    run_algorithm1,
)
from unmix.solvers.gpg.sizes import make_gpg_solver
from unmix.solvers.solution import Solution, SolverSettings


class PaperSolver:
    def __init__(self, endmembers: np.ndarray, settings: SolverSettings) -> None:
        self._endmembers, self._settings = endmembers, settings
        # The paper has no rule for λ and no cap, so both come from the default solver.
        self._default = make_gpg_solver(endmembers, replace(settings, tol=None, max_iter=None))
        self._gram_norm = float(np.linalg.norm(endmembers, 2)) ** 2
        self._controls = Controls(
            0.0, settings.fixed_lambda, settings.tol or DEFAULT_TOL, settings.max_iter or DEFAULT_MAX_ITER, Constants()
        )

    def run(self, spectra: np.ndarray) -> Solution:
        solution = self._default.run(spectra)
        for index in np.flatnonzero(~np.isnan(solution.residual_square)):
            pixel = spectra[index].astype(np.float64)
            # With a cap, the algorithm starts uniformly on the spectra that the default solver chose.
            start = (
                np.ones(len(self._endmembers))
                if self._settings.max_endmembers is None
                else solution.abundances[index] > 0
            )
            problem = Problem(self._endmembers, pixel[None], lipschitz_bound(self._gram_norm, self._endmembers @ pixel))
            result = run_algorithm1(problem, start[None], self._controls._replace(weight=solution.sparsity[index]))
            solution.abundances[index], solution.converged[index] = result.abundances[0], result.converged
            solution.iterations[index], solution.sparsity[index] = len(result.step) - 1, result.sparsity[-1]
            solution.residual_square[index] = np.sum((result.abundances[0] @ self._endmembers - pixel) ** 2)
        return solution
