"""Defines the settings that every solver takes and the solution that it returns."""

from dataclasses import dataclass, fields
from typing import NamedTuple, Protocol

import numpy as np

from unmix.options.catalogue import SolverOptions

SPARSITY_FACTOR = 5.0  # τ in the automatic λ = τ σ^1.5 d^0.5


@dataclass(frozen=True)
class SolverSettings(SolverOptions):
    sparsity_factor: float = SPARSITY_FACTOR  # set by the plan, not by an option

    @classmethod
    def of(cls, options: SolverOptions) -> "SolverSettings":
        return cls(**{field.name: getattr(options, field.name) for field in fields(SolverOptions)})


class Solution(NamedTuple):
    """Holds one row or value per pixel. A pixel with a non-finite band has NaN, and is not converged."""

    abundances: np.ndarray
    converged: np.ndarray
    iterations: np.ndarray
    sparsity: np.ndarray  # the λ at the end
    residual_square: np.ndarray
    pixel_square: np.ndarray

    @classmethod
    def zeros(cls, pixels: int, spectra: int) -> "Solution":
        counts = np.zeros(pixels, dtype=np.int64)
        return cls(np.zeros((pixels, spectra)), np.zeros(pixels, dtype=bool), counts, *np.zeros((3, pixels)))

    def rows(self, pixels: slice) -> "Solution":
        return Solution(*(values[pixels] for values in self))


class Solver(Protocol):
    """A solver is prepared for one library, and is safe to share between threads."""

    def run(self, spectra: np.ndarray) -> Solution: ...
