"""Solves the paper's inverse problems for Markov chains: sparse transition matrices and Boolean networks."""

import itertools
import math
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from unmix.arrays import real_array, solve
from unmix.errors import InputError
from unmix.solvers.as_printed.algorithm1 import Constants, Problem, lipschitz_bound, run_algorithm1
from unmix.solvers.as_printed.controls import checked_controls

__all__ = ["BooleanNetworks", "boolean_networks", "transition_matrix"]

_MOST_ENTRIES = 2**24  # networks × states², which is 262,144 networks of three genes
_ROUNDING = 1e-3
_REFUSED_BEYOND = 0.05


@dataclass(frozen=True, eq=False)
class BooleanNetworks:
    """Holds the networks with a probability above zero, likeliest first."""

    probabilities: np.ndarray  # (networks,)
    successors: np.ndarray  # (networks, states): the state that follows each state, counted from zero
    objective: float  # ½‖matrix - the prescribed matrix‖²

    @property
    def matrix(self) -> np.ndarray:
        """The column-stochastic transition matrix of the mixture of networks."""
        states = self.successors.shape[1]
        matrix = np.zeros((states, states))
        np.add.at(matrix, (self.successors, np.arange(states)), self.probabilities[:, None])
        return matrix


def transition_matrix(
    distributions: ArrayLike,
    *,
    sparsity: float = 5e-4,
    fixed_lambda: bool = False,
    tol: float = 1e-6,
    max_iter: int = 6000,
    constants: Constants | None = None,
) -> np.ndarray:
    """Return a sparse row-stochastic X with d X ≈ d for each row d of `distributions` (the paper's section 4.2).

    The defaults are those of the paper's Example 5.5, and so are δ₂ = 1e-5 and ρ₃ = 0.95.
    """
    stationary = np.atleast_2d(real_array("distributions", distributions)).astype(np.float64)
    if stationary.ndim != 2 or not stationary.size:
        raise InputError(f"distributions has shape {stationary.shape}. Give (states,) or (distributions, states).")
    _check_stochastic(stationary, "Distribution", "column")
    states = stationary.shape[1]
    bound = lipschitz_bound(float(np.linalg.norm(stationary, 2)) ** 2, stationary.T @ stationary, states)
    controls = checked_controls(sparsity, fixed_lambda, tol, max_iter, constants or Constants(delta2=1e-5, rho3=0.95))
    result = run_algorithm1(
        Problem(stationary.T, stationary.T, bound, transposed=True), np.ones((states, states)), controls
    )
    if not result.converged:
        warnings.warn(f"The stopping rule was not met in {max_iter} iterations; raise max_iter.", stacklevel=2)
    return result.abundances


def boolean_networks(
    transitions: ArrayLike, *, solver: str = "gpg", sparsity: str | float = "auto", fixed_lambda: bool = False
) -> BooleanNetworks:
    """Return a few Boolean networks and their probabilities, whose mixture has the column-stochastic `transitions`.

    The candidates are all ways to pick one nonzero entry from each column. The keywords are those of `unmix.solve`.
    """
    matrix = real_array("transitions", transitions).astype(np.float64)
    if matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1]:
        raise InputError(f"transitions has shape {matrix.shape}. Give a square matrix.")
    _check_stochastic(matrix.T, "Column", "row")
    choices = [np.flatnonzero(column) for column in matrix.T]
    count = math.prod(len(rows) for rows in choices)
    if count > (most := max(_MOST_ENTRIES // matrix.size, 1)):
        shown = f"{count:,}" if count < 10**12 else "over 10¹²"
        raise InputError(
            f"This matrix allows {shown} Boolean networks; the limit for {len(matrix)} states is {most:,}. "
            "Set its smallest entries to zero and rescale the columns."
        )

    successors = np.array(list(itertools.product(*choices)))
    candidates = np.eye(len(matrix), dtype=bool)[successors].transpose(0, 2, 1).reshape(count, -1)
    fit = solve(candidates, matrix.ravel(), solver=solver, sparsity=sparsity, fixed_lambda=fixed_lambda)
    used = np.argsort(-fit.abundances, kind="stable")[: np.count_nonzero(fit.abundances)]
    return BooleanNetworks(fit.abundances[used], successors[used], 0.5 * matrix.size * float(fit.rmse) ** 2)


def _check_stochastic(vectors: np.ndarray, vector_name: str, entry_name: str) -> None:
    """Refuse vectors that are not probabilities, and warn of a sum slightly off 1. Messages count from one."""
    for number, vector in enumerate(vectors, start=1):
        if (wrong := np.flatnonzero(~(vector >= 0))).size:
            raise InputError(
                f"{vector_name} {number} holds {vector[wrong[0]]} in {entry_name} {wrong[0] + 1}. Probabilities "
                "must be zero or more."
            )
        if abs(vector.sum() - 1) > _REFUSED_BEYOND:
            raise InputError(
                f"{vector_name} {number} sums to {vector.sum():.4g}, not 1. Rescale it, or transpose the matrix."
            )
        if abs(vector.sum() - 1) > _ROUNDING:
            warnings.warn(
                f"{vector_name} {number} sums to {vector.sum():.4g}, not 1, so no fit can be exact.", stacklevel=3
            )
