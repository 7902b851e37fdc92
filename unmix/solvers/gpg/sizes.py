"""Chooses the form of the default solver that suits the size of the library."""

from dataclasses import replace

import numpy as np

from unmix.solvers.gpg.solver import GpgSolver
from unmix.solvers.solution import Solver, SolverSettings

_MOST_FOR_GRAM = 3000  # spectra; the Gram matrix takes 12 n² bytes


def make_gpg_solver(endmembers: np.ndarray, settings: SolverSettings) -> Solver:
    if len(endmembers) <= _MOST_FOR_GRAM:
        return GpgSolver(endmembers, settings)
    from unmix.solvers.gpg.shortlists.solver import ShortlistSolver  # few runs need it, and all would wait for it

    return ShortlistSolver(endmembers, settings)


def make_fcls_solver(endmembers: np.ndarray, settings: SolverSettings) -> Solver:
    """Return the default solver with λ = 0, which stops after its exact first stage."""
    return make_gpg_solver(endmembers, replace(settings, sparsity=0.0))
