"""Turns the arguments of the public functions that run Algorithm 1 into its controls."""

from unmix.errors import InputError
from unmix.options import parse_options
from unmix.solvers.as_printed.algorithm1 import DEFAULT_MAX_ITER, DEFAULT_TOL, Constants, Controls


def checked_controls(
    sparsity: float, fixed_lambda: bool, tol: float, max_iter: int, constants: Constants | None
) -> Controls:
    """Check the settings of Algorithm 1 as the options of the same names are checked."""
    options = parse_options({"sparsity": sparsity, "fixed_lambda": fixed_lambda, "tol": tol, "max_iter": max_iter})
    if isinstance(options.sparsity, str):
        raise InputError("Algorithm 1 has no rule for λ. Give sparsity as a number.")
    return Controls(
        options.sparsity,
        options.fixed_lambda,
        options.tol or DEFAULT_TOL,
        options.max_iter or DEFAULT_MAX_ITER,
        constants or Constants(),
    )
