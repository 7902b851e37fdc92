"""Fits pixels exactly with given spectra, with their brightness either fixed or free."""

from enum import Enum, auto

import numpy as np

from unmix.models.step import lengths
from unmix.solvers.catalogue import make_solver
from unmix.solvers.solution import SolverSettings

_HEADROOM = 4.0  # the longest mixture allowed, in lengths of the longest pixel


class Brightness(Enum):
    FIXED = auto()  # weights sum to one
    SHADED = auto()  # weights sum to one or less
    FREE = auto()  # weights have any sum

    @classmethod
    def of(cls, normalize: bool, shade: bool = False) -> "Brightness":
        return cls.FREE if normalize else cls.SHADED if shade else cls.FIXED


class Mixer:
    """Gives the non-negative least-squares weights of `spectra`, for pixels no longer than about `longest`."""

    def __init__(self, spectra: np.ndarray, brightness: Brightness, longest: float = 1.0) -> None:
        self._count = len(spectra)
        # Long spectra and a black one turn the solver's sum of one into no constraint at all.
        self._stretch = (
            _HEADROOM * longest / lengths(spectra) if brightness is Brightness.FREE else np.ones(self._count)
        )
        vertices = spectra * self._stretch[:, None]
        if brightness is not Brightness.FIXED:
            vertices = np.vstack([vertices, np.zeros(spectra.shape[1])])
        self._solver = make_solver(vertices, SolverSettings(solver="fcls"))

    def weights(self, pixels: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self._solver.run(pixels).abundances[:, : self._count]) * self._stretch


def fit(pixels: np.ndarray, spectra: np.ndarray, brightness: Brightness) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights (pixels, spectra) and the residuals (pixels, bands)."""
    weights = Mixer(spectra, brightness, lengths(pixels).max()).weights(pixels)
    return weights, pixels - weights @ spectra


def unit(spectra: np.ndarray) -> np.ndarray:
    return spectra / lengths(spectra)[:, None]


def squares(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("pb,pb->p", vectors, vectors)


def strongest_axes(vectors: np.ndarray, count: int) -> np.ndarray:
    """Return, as columns, the `count` directions that hold most of the vectors' squared length."""
    return np.linalg.eigh(vectors.T @ vectors)[1][:, ::-1][:, :count]


def thinned(pixels: np.ndarray, most: int) -> np.ndarray:
    """Return at most `most` pixels, evenly spread through the sample."""
    return pixels[np.linspace(0, len(pixels) - 1, min(most, len(pixels))).astype(int)]
