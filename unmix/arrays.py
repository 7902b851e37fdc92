"""Provides `unmix.solve`, which finds abundances from plain arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from unmix.errors import InputError
from unmix.options import parse_options
from unmix.solvers.catalogue import make_solver
from unmix.solvers.measures import decibels
from unmix.solvers.solution import SolverSettings


@dataclass(frozen=True, eq=False)
class Fit:
    """`abundances` is (..., n); the others have one value per spectrum solved."""

    abundances: np.ndarray
    converged: np.ndarray  # whether the stopping rule was met within max_iter
    iterations: np.ndarray
    sparsity: np.ndarray  # the λ in force at the end
    rmse: np.ndarray
    rsnr_db: np.ndarray


def solve(
    endmembers: ArrayLike,
    spectra: ArrayLike,
    *,
    solver: str = "gpg",
    sparsity: str | float = "auto",
    fixed_lambda: bool = False,
    tol: float | None = None,
    max_iter: int | None = None,
    max_endmembers: int | None = None,
) -> Fit:
    """Unmix `spectra` (..., bands) against `endmembers` (n, bands), both in the same units.

    Minimises ½‖Ax - b‖² + λ Σ √x over abundances x that are non-negative and sum to one. `sparsity` is λ, or
    "auto" to follow each spectrum's noise. A spectrum with a NaN, infinite or masked value gives NaN.
    """
    keywords = {
        "solver": solver,
        "sparsity": sparsity,
        "fixed_lambda": fixed_lambda,
        "tol": tol,
        "max_iter": max_iter,
        "max_endmembers": max_endmembers,
    }
    settings = SolverSettings.of(parse_options(keywords))
    library, pixels = checked_problem(endmembers, spectra)
    solution = make_solver(library, settings).run(pixels.reshape(-1, library.shape[1]))
    shape = pixels.shape[:-1]
    return Fit(
        abundances=solution.abundances.reshape(*shape, len(library)),
        converged=solution.converged.reshape(shape),
        iterations=solution.iterations.reshape(shape),
        sparsity=solution.sparsity.reshape(shape),
        rmse=np.sqrt(solution.residual_square / library.shape[1]).reshape(shape),
        rsnr_db=decibels(solution.pixel_square, solution.residual_square).reshape(shape),
    )


def checked_problem(endmembers: ArrayLike, spectra: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The endmembers as finite float64 (n, bands), and the spectra as real numbers (..., bands)."""
    library, pixels = real_array("endmembers", endmembers).astype(np.float64), real_array("spectra", spectra)
    if library.ndim != 2 or not library.size:
        raise InputError(f"endmembers has shape {library.shape}. Give (n, bands), with at least one of each.")
    if not np.isfinite(library).all():
        row, band = np.argwhere(~np.isfinite(library))[0]
        raise InputError(f"endmembers[{row}, {band}] is not finite. Leave that band or spectrum out.")
    if pixels.shape[-1:] != library.shape[1:]:
        raise InputError(
            f"endmembers has shape {library.shape} and spectra {pixels.shape}. Bands must be the last axis of both."
        )
    return library, pixels


def real_array(name: str, values: Any) -> np.ndarray:
    try:
        array = np.ma.filled(values.astype(np.float64), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
        if array.dtype.kind in "biuf":
            return array
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a rectangular array of real numbers.")
