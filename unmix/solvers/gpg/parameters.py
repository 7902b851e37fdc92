"""Turns the solver's settings into the numbers that its kernels take."""

from typing import NamedTuple

from unmix.solvers.solution import SolverSettings

AUTOMATIC = -1.0
SUM_TOLERANCE = 1e-6  # abundances that miss a sum of one by more are the result of a numerical breakdown
_DEFAULT_TOL = 1e-6
_DEFAULT_MAX_ITER = 10_000


class Parameters(NamedTuple):
    weight: float  # λ in the Gram matrix's units, or AUTOMATIC
    factor: float  # of the automatic λ
    tol: float
    max_iter: int


def kernel_parameters(settings: SolverSettings, scale: float) -> Parameters:
    """Return the parameters for spectra that were multiplied by `scale`."""
    weight = AUTOMATIC if isinstance(settings.sparsity, str) else settings.sparsity * scale * scale
    tol, max_iter = settings.tol or _DEFAULT_TOL, settings.max_iter or _DEFAULT_MAX_ITER
    return Parameters(float(weight), settings.sparsity_factor, tol, max_iter)
