"""Does what `GapSolver` does, on shortlists, for a library whose Gram matrix would be large. It applies no cap."""

import numpy as np

from unmix.solvers.gaps.transform import LEAST_KEPT, Transform, most_gaps
from unmix.solvers.gaps.whitened import Directions, padded_rows
from unmix.solvers.gpg.shortlists.own_bands import ALL_BANDS, OwnBands
from unmix.solvers.gpg.shortlists.solver import ShortlistSolver
from unmix.solvers.kernels.simd import padded
from unmix.solvers.solution import Solution, SolverSettings

_BATCH_PIXELS = 64
_BATCH_VALUES = 4_000_000  # in the bases of whitened pixels
# The solver's tolerances are relative to the library's spread over all bands. A pixel much closer than that to the
# centre suggests that the spread lies in its missing bands.
_LEAST_SQUARE = 1e-5


class LargeGapSolver:
    def __init__(self, endmembers: np.ndarray, settings: SolverSettings, transform: Transform) -> None:
        self._solver, self._transform = ShortlistSolver(endmembers, settings), transform

    def run(self, spectra: np.ndarray, penalty_factors: np.ndarray) -> Solution:
        count, bands = self._solver.library.endmembers.shape
        solution, transform = Solution.zeros(len(spectra), count), self._transform
        missing = transform.directions.missing(spectra)
        gaps = missing.sum(axis=1)
        rows = np.flatnonzero(gaps <= most_gaps(bands))
        basis_values = gaps[rows].max(initial=0) * transform.directions.vectors.shape[1]
        size = min(1 + _BATCH_VALUES // max(basis_values, 1), _BATCH_PIXELS)
        for first in range(0, len(rows), size):
            batch = rows[first : first + size]
            found = self._solve(spectra[batch, :bands], missing[batch], penalty_factors[batch])
            for whole, part in zip(solution, found, strict=True):
                whole[batch] = part
        return solution

    def _solve(self, spectra: np.ndarray, missing: np.ndarray, penalty_factors: np.ndarray) -> Solution:
        library, transform = self._solver.library, self._transform
        own = ALL_BANDS._replace(gaps=missing.sum(axis=1, dtype=np.int64), penalty_factors=penalty_factors)
        centred, bands = spectra - library.centre, spectra.shape[1]
        if len(transform.directions.vectors):
            own = own._replace(bases=_orthonormal_bases(transform.directions, missing))
            bases = own.bases[..., :bands]
            centred -= np.einsum("pg,pgb->pb", np.einsum("pgb,pb->pg", bases, centred), bases)
        else:
            own = own._replace(present=padded_rows(~missing, padded(bands)))
            centred[missing] = 0
        if transform.norm_shares is not None:
            own = own._replace(scales=np.asarray(transform.scales(missing)))
        solution = self._solver.run_on_own_bands(centred + library.centre, own)
        unsolved = ~self._is_accurate(centred, own)
        if transform.least_light:
            unsolved |= solution.abundances[:, -1] > 1 - transform.least_light
        solution.converged[unsolved], solution.iterations[unsolved] = False, 0
        return solution

    def _is_accurate(self, centred: np.ndarray, own: OwnBands) -> np.ndarray:
        is_accurate = np.sum((centred * self._solver.library.scale) ** 2, axis=1) > _LEAST_SQUARE
        if len(own.scales):
            is_accurate &= own.scales.max(axis=1) < (2 * LEAST_KEPT) ** (-0.5 * self._transform.power)
        return is_accurate


def _orthonormal_bases(directions: Directions, missing: np.ndarray) -> np.ndarray:
    """Return (pixels, most gaps, padded bands): a basis of each pixel's missing directions, and then zeros."""
    bases = np.zeros((len(missing), missing.sum(axis=1).max(), directions.vectors.shape[1]))
    weights = directions.weights if len(directions.weights) else 1.0
    for basis, lacks in zip(bases, missing, strict=True):
        basis[: lacks.sum()] = np.linalg.qr((directions.vectors[lacks] * weights).T)[0].T
    return bases
