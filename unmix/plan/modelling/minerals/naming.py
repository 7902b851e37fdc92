"""Names a pure spectrum after the library's likeliest mineral."""

import numpy as np

from unmix.plan.modelling.minerals.library import (
    MineralLibrary,
    fit_non_negative,
    shape_whitening,
    unit_length,
    unit_level,
)

_BAND_TO_BAND = 0.012  # the error of a spectrum that is independent in each band, as a share of its level
_DARKEST = 0.05  # is added to a spectrum of level one, so that its logarithm stays finite
_NEAREST_SPECTRA = 20
_LEAST_MISFIT = 1e-3
_SAMPLE_COUNT_POWER = 0.13  # a mineral of which a library has many samples is likelier to be met


class MineralNamer:
    """Compares logarithms, in which a gain is an offset and a change of grain size is nearly a factor."""

    def __init__(self, library: MineralLibrary) -> None:
        self._library, logarithms = library, _logarithms(library.spectra)
        self._whitening = shape_whitening(library.variability_of(logarithms), _BAND_TO_BAND)
        self._shapes = self._shapes_of(library.spectra)

    def nearest_spectra(self, spectra: np.ndarray) -> list[list[int]]:
        """Return the library spectra nearest in shape to each of these, nearest first."""
        likeness = self._shapes_of(spectra) @ self._shapes.T
        return np.argsort(-likeness, axis=1, kind="stable")[:, :_NEAREST_SPECTRA].tolist()

    def minerals(self, spectra: np.ndarray) -> list[int]:
        """Return for each spectrum the mineral whose samples, in any mixture, match it best."""

        def cost(shape: np.ndarray, mineral: int) -> float:
            samples = self._shapes[self._library.samples_of(mineral)]
            return (fit_non_negative(samples, shape)[1] + _LEAST_MISFIT) / len(samples) ** _SAMPLE_COUNT_POWER

        return [
            min((cost(shape, mineral), mineral) for mineral in set(self._library.mineral_of[nearest].tolist()))[1]
            for shape, nearest in zip(self._shapes_of(spectra), self.nearest_spectra(spectra), strict=True)
        ]

    def _shapes_of(self, spectra: np.ndarray) -> np.ndarray:
        return unit_length(_logarithms(spectra) @ self._whitening)


def _logarithms(spectra: np.ndarray) -> np.ndarray:
    """Return the logarithms of the spectra, shifted to a mean of one so that a featureless spectrum has a direction."""
    logarithms = np.log(np.maximum(unit_level(spectra), 0) + _DARKEST)
    return logarithms - logarithms.mean(axis=1, keepdims=True) + 1
