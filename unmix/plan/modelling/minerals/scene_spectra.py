"""Finds the spectra that a scene's minerals have in the scene itself, and names them from the library.

Once brightness is divided out, mixtures of k spectra fill a simplex with k corners. The corners are placed so that the
simplex is small, holds the samples to within their noise, and has each corner near the samples of some mineral. The
library thus supplies the corners that no pixel reaches, and the scene supplies what the library lacks.
"""

import numpy as np

from unmix.models.step import lengths
from unmix.plan.modelling.minerals.library import MineralLibrary, fit_non_negative, shape_whitening, unit_length
from unmix.plan.modelling.minerals.naming import MineralNamer
from unmix.plan.modelling.minerals.signal import SceneSignal
from unmix.plan.modelling.minerals.simplex import SimplexFit
from unmix.plan.sampling.patches import SIDE

_BAND_TO_BAND = 0.005  # the error of a spectrum that is independent in each band, as a share of its level
_ROUNDS = 4
_DIMMEST = 0.1  # of a well-lit sample; the shape of a darker sample is mostly error
_LEVEL_SPREAD = 0.25  # the standard deviation of the logarithm of a mineral's level among its samples
_LIGHT_WEIGHT = 20.0  # the evenness of the light counts as twice this many independent observations


class SceneSpectra:
    """Holds one spectrum for each of the signal's axes."""

    def __init__(self, signal: SceneSignal, library: MineralLibrary) -> None:
        self._signal, self._library, self._namer = signal, library, MineralNamer(library)
        self._whitening = shape_whitening(library.variability, _BAND_TO_BAND)
        self._shapes = unit_length(library.spectra @ self._whitening)

        coordinates, noise = signal.samples
        lit = coordinates[:, 0] >= _DIMMEST * np.percentile(coordinates[:, 0], 90)
        points = coordinates[lit] / coordinates[lit, :1]
        # Each axis is scaled to unit spread, so that the optimiser moves as readily along the weak ones.
        spread = np.append(1, np.maximum(points[:, 1:].std(axis=0), 1e-12))
        basis = signal.reflectance(np.diag(spread)) @ self._whitening
        simplex = SimplexFit(points / spread, noise[lit] / coordinates[lit, 0], spread, basis)

        corners = simplex.corners(simplex.first_corners())
        for _ in range(_ROUNDS):
            nearest = [weights @ self._shapes[samples] for samples, weights in self._matches(corners * spread)]
            corners = simplex.corners(corners, np.array(nearest))
        self._corners = corners * spread

    def candidates(self) -> list[list[int]]:
        """Return the library spectra nearest in shape to each corner, nearest first."""
        return self._namer.nearest_spectra(self._signal.reflectance(self._corners))

    def named(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the library spectrum that names each corner, and the corners in reflectance."""
        matches, levels = self._matches(self._corners), np.log(lengths(self._library.spectra))
        # One sample's level says little about another's, so the nearest count only as much as the mineral's mean.
        expected = [np.average(levels[samples], weights=near + near.mean() + 1e-12) for samples, near in matches]
        corners = self._corners * (np.exp(expected) / lengths(self._signal.reflectance(self._corners)))[:, None]
        corners *= _evenest_light(self._signal, corners)[:, None]
        return np.array([samples[near.argmax()] for samples, near in matches]), self._signal.reflectance(corners)

    def _matches(self, corners: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the samples of each corner's mineral, and their weights in the mixture nearest the corner."""
        spectra = self._signal.reflectance(corners)
        by_corner = map(self._library.samples_of, self._namer.minerals(spectra))
        return [
            (samples, fit_non_negative(self._shapes[samples], shape)[0])
            for samples, shape in zip(by_corner, unit_length(spectra @ self._whitening), strict=True)
        ]


def _evenest_light(signal: SceneSignal, corners: np.ndarray) -> np.ndarray:
    """Return a factor for each corner's level, such that brightness changes least within the cells.

    A level that is wrong makes the brightness follow that mineral's fraction, which illumination has no reason to do.
    """
    from scipy.optimize import minimize

    cells, half = signal.cells, SIDE // 2
    whole = cells.pixels[cells.usable.all(axis=1)].reshape(-1, 2, half, 2, half, len(signal.noise))
    if len(whole) < _LIGHT_WEIGHT:
        return np.ones(len(corners))
    quarters = whole.mean(axis=(2, 4)).reshape(len(whole), 4, -1)
    weights = quarters / signal.noise @ signal.axes.T @ np.linalg.pinv(corners)
    dimmest = _DIMMEST * np.median(np.abs(weights.sum(axis=-1)))

    def cost(logarithms: np.ndarray) -> float:
        brightness = np.log(np.maximum(weights @ np.exp(-logarithms), dimmest))
        variance = brightness.var(axis=1).mean() + 1e-8
        return float(_LIGHT_WEIGHT * np.log(variance) + np.sum(logarithms**2) / (2 * _LEVEL_SPREAD**2))

    return np.exp(minimize(cost, np.zeros(len(corners)), method="L-BFGS-B", bounds=[(-2, 2)] * len(corners)).x)
