"""The default solver: minimises ½‖Ax - b‖² + λ Σ √x over the simplex, for each pixel b.

Endmembers are (n, bands) and pixels (p, bands). It starts from the exact λ = 0 answer (`active_set`), descends
on that support and ends on the paper's own step (`descent`). With λ = 0 it stops after the first, as `fcls`.
Most pixels take these steps several at once (`lanes`). The rest are solved again, `one_by_one`.
"""

import numpy as np

from unmix.solvers.gpg.gram import prepare_gram
from unmix.solvers.gpg.lanes.guess import suits_guessing
from unmix.solvers.gpg.lanes.large_library import LargeLibrary
from unmix.solvers.gpg.lanes.small_library import SmallLibrary
from unmix.solvers.gpg.one_by_one import solve_one_by_one
from unmix.solvers.gpg.parameters import kernel_parameters
from unmix.solvers.gpg.start import MOST_FOR_FULL_START, full_inverse
from unmix.solvers.solution import Solution, SolverSettings

_RETRIED_PIXELS = 256  # at a time, because they and their solutions are copied


class GpgSolver:
    def __init__(self, endmembers: np.ndarray, settings: SolverSettings) -> None:
        self._gram = gram = prepare_gram(endmembers)
        self._inverse = full_inverse(gram)
        self._parameters = kernel_parameters(settings, gram.scale)
        most = settings.max_endmembers
        self._cap = most if most and most < gram.spectrum_count else None
        is_small = gram.spectrum_count <= MOST_FOR_FULL_START
        self._lanes = SmallLibrary(gram, self._inverse) if is_small else LargeLibrary(gram, suits_guessing(endmembers))

    def run(self, spectra: np.ndarray) -> Solution:
        if self._cap:
            return self.run_one_by_one(spectra)
        solution = self.run_in_lanes(spectra)
        if not solution.converged.all():
            left = np.flatnonzero(~solution.converged & ~np.isnan(solution.residual_square))
            for first in range(0, len(left), _RETRIED_PIXELS):
                some = left[first : first + _RETRIED_PIXELS]
                for whole, part in zip(solution, self.run_one_by_one(spectra[some]), strict=True):
                    whole[some] = part
        return solution

    def run_in_lanes(self, spectra: np.ndarray) -> Solution:
        """Solve without a cap. A pixel that fails any check is left unsolved, and is not `converged`."""
        return self._lanes.solve(spectra, self._parameters)

    def run_one_by_one(self, spectra: np.ndarray) -> Solution:
        return solve_one_by_one(self._gram, self._inverse, self._parameters, self._cap, spectra)
