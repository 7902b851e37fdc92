"""Fits pixels on the simplex by least squares, each with band weights of its own, and gives the fit's variance."""

import numpy as np

from unmix.models.noise.kernels import BAND_MULTIPLE, Workspace, fraction_variances, improve_fits
from unmix.solvers.catalogue import make_solver
from unmix.solvers.solution import SolverSettings

_ENTRANTS = 6
_MOST_ROUNDS = 100


class WeightedFit:
    """Pixels and weights are (pixels, bands). A weight is one over the noise, or zero where the pixel is NaN."""

    def __init__(self, library: np.ndarray, typical_weights: np.ndarray) -> None:
        self._library, self._typical_weights = _padded(library), typical_weights
        self._mean = library.mean(axis=0)
        self._start = make_solver(library * typical_weights, SolverSettings(solver="fcls"))

    def solve(self, pixels: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the abundances and the residuals. The search starts from the answer for the typical weights."""
        library, bands = self._library, pixels.shape[1]
        pixels = np.where(weights > 0, pixels, self._mean)
        abundances = np.ascontiguousarray(self._start.run(pixels * self._typical_weights).abundances)
        abundances[np.isnan(abundances[:, 0])] = np.eye(1, len(library))
        pixels, weights = _padded(pixels), _padded(weights)
        residuals, squares, rows = pixels - abundances @ library, weights**2, np.arange(len(pixels))
        size = int(np.count_nonzero(abundances, axis=1).max(initial=0))
        for attempt in range(_MOST_ROUNDS):
            size = min(size + _ENTRANTS, len(library))
            pulls = (residuals[rows] * squares[rows] if attempt > 1 else residuals * squares) @ library.T
            grew, work = np.zeros(len(rows), dtype=bool), Workspace.of(size, library.shape[1])
            improve_fits(
                library, pixels, weights, rows, pulls, _ENTRANTS, not attempt, work, abundances, residuals, grew
            )
            # The first round moves every fit, so all are checked again.
            if attempt and not len(rows := rows[grew]):
                break
        return abundances, residuals[:, :bands]

    def variances(
        self, pixels: np.ndarray, weights: np.ndarray, abundances: np.ndarray, factors: np.ndarray, groups: np.ndarray
    ) -> np.ndarray:
        """Return (pixels, groups): the variance of each group's share. A spectrum of group -1 counts for none."""
        variances = np.zeros((len(pixels), groups.max() + 1))
        work = Workspace.of(int(np.count_nonzero(abundances, axis=1).max(initial=1)), self._library.shape[1])
        pixels, abundances = _padded(np.where(weights > 0, pixels, 0)), np.ascontiguousarray(abundances)
        fraction_variances(self._library, pixels, _padded(weights), abundances, factors, groups, work, variances)
        return variances


def _padded(values: np.ndarray) -> np.ndarray:
    bands = values.shape[1]
    padded = np.empty((len(values), bands + -bands % BAND_MULTIPLE))
    padded[:, :bands], padded[:, bands:] = values, 0
    return padded
