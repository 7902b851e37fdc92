"""From pixels in reflectance to abundances, with every choice for the scene already made."""

from dataclasses import dataclass, field

import numpy as np

from unmix.models.grouping import Grouping
from unmix.solvers.measures import FitMeter
from unmix.solvers.solution import SolverSettings
from unmix.solvers.solve import make_solver


@dataclass(frozen=True)
class Estimate:
    abundances: np.ndarray  # (pixels, spectra), summing to one
    weights: np.ndarray  # (pixels, spectra): the fitted spectrum is weights @ endmembers
    converged: np.ndarray
    spread: np.ndarray | None = None  # (pixels, len(grouping.bands)): standard deviation over draws
    extras: dict[str, np.ndarray] = field(default_factory=dict)  # keyed by Model.extra_names


class Model:
    """Picklable, thread-safe and never changed once built."""

    halo = 0  # how many pixels around a block `context` needs
    extra_names: tuple[str, ...] = ()  # diagnostics that this model adds
    has_spread = False

    def __init__(
        self, endmembers: np.ndarray, spectra: np.ndarray, grouping: Grouping, settings: SolverSettings
    ) -> None:
        self.endmembers = endmembers  # (spectra, bands used), in the cube's reflectance
        self.spectra = spectra  # the library index of each
        self.grouping = grouping
        self.settings = settings
        self.meter = FitMeter(endmembers)
        self._solver = make_solver(endmembers, settings)

    def context(self, reflectance: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """(rows, cols, bands) to (rows, cols, features): what each pixel learns from its neighbours."""
        return np.empty((*valid.shape, 0))

    def estimate(self, observed: np.ndarray, context: np.ndarray | None = None) -> Estimate:
        """Solve (pixels, bands). A pixel with NaN in some bands is solved on the rest."""
        missing = np.isnan(observed)
        if not missing.any():
            solution = self._solver.run(observed)
            return Estimate(solution.abundances, solution.abundances, solution.converged)
        abundances = np.empty((len(observed), len(self.endmembers)))
        converged = np.empty(len(observed), dtype=bool)
        patterns, pattern_of_pixel = np.unique(missing, axis=0, return_inverse=True)
        for index, lacking in enumerate(patterns):
            pixels = pattern_of_pixel == index
            solver = make_solver(self.endmembers[:, ~lacking], self.settings) if lacking.any() else self._solver
            solution = solver.run(np.ascontiguousarray(observed[pixels][:, ~lacking]))
            abundances[pixels], converged[pixels] = solution.abundances, solution.converged
        return Estimate(abundances, abundances, converged)
