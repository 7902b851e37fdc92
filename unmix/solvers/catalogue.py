"""Declares each solver once. A solver's module is imported on first use, so that --help does not wait for numba."""

from dataclasses import dataclass
from functools import cache
from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np

    from unmix.solvers.solution import Solver, SolverSettings


@dataclass(frozen=True)
class SolverKind:
    help: str
    factory: str  # "module:name" of a function from endmembers and settings to a Solver
    has_penalty: bool = True
    block_pixels: int | None = None  # a slow solver gets small blocks, since progress is saved block by block


SOLVERS = {
    "gpg": SolverKind("(default) is sparse and fast", "unmix.solvers.gpg.sizes:make_gpg_solver"),
    "gpg-paper": SolverKind(
        "is the paper's Algorithm 1, and slow", "unmix.solvers.as_printed.each_pixel:PaperSolver", block_pixels=128
    ),
    "fcls": SolverKind(
        "is exact least squares with no sparsity penalty", "unmix.solvers.gpg.sizes:make_fcls_solver", has_penalty=False
    ),
}
_resolved = cache(resolve_name)


def make_solver(endmembers: "np.ndarray", settings: "SolverSettings") -> "Solver":
    """Prepare the solver that `settings` names for these endmembers."""
    return _resolved(SOLVERS[settings.solver].factory)(endmembers, settings)
