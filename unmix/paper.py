"""The geometric proximal gradient method as Xiao and Bai print it, with every constant and the history exposed."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from unmix.arrays import checked_problem, real_array
from unmix.errors import InputError
from unmix.solvers.as_printed.algorithm1 import (
    DEFAULT_MAX_ITER,
    DEFAULT_TOL,
    Constants,
    Problem,
    Result,
    lipschitz_bound,
    run_algorithm1,
)
from unmix.solvers.as_printed.controls import checked_controls

__all__ = ["Constants", "Result", "solve"]


def solve(
    endmembers: ArrayLike,
    spectra: ArrayLike,
    *,
    sparsity: float = 1e-2,
    fixed_lambda: bool = False,
    tol: float = DEFAULT_TOL,
    max_iter: int = DEFAULT_MAX_ITER,
    constants: Constants | None = None,
    start: ArrayLike | None = None,
) -> Result:
    """Algorithm 1 for `endmembers` (n, bands), with λ₀ = `sparsity`.

    One spectrum (bands,) is solved on the sphere. A matrix (pixels, bands) is solved on the oblique manifold of
    section 4.1, where all pixels share one step size and one λ. `start` holds abundances; the default is uniform.
    """
    library, pixels = checked_problem(endmembers, spectra)
    if pixels.ndim > 2 or not pixels.size or not np.isfinite(pixels).all():
        raise InputError("spectra must be finite, and (bands,) or (pixels, bands).")
    shape = (*pixels.shape[:-1], len(library))
    first = np.ones(shape) if start is None else real_array("start", start)
    if first.shape != shape or not (np.isfinite(first).all() and first.min() >= 0 and first.sum(axis=-1).all()):
        raise InputError(f"start must have shape {shape}, with no negative value and some abundance in each pixel.")

    factor = len(library) if pixels.ndim == 2 else 1
    bound = lipschitz_bound(float(np.linalg.norm(library, 2)) ** 2, pixels @ library.T, factor)
    controls = checked_controls(sparsity, fixed_lambda, tol, max_iter, constants)
    result = run_algorithm1(Problem(library, np.atleast_2d(pixels), bound), np.atleast_2d(first), controls)
    return replace(result, abundances=result.abundances.reshape(shape))
