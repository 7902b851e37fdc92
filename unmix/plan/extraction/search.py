"""Prepares a sample for the search: landmarks chosen, and a large library cut down."""

import numpy as np

from unmix.plan.extraction.archetypes import Analysis, Archetypes
from unmix.plan.extraction.landmarks import choose_landmarks
from unmix.plan.extraction.mixing import Brightness, thinned
from unmix.plan.extraction.purest import fractions_and_misfits
from unmix.plan.modelling.noise import estimate_noise

_MOST_LIBRARY_SPECTRA = 64
_NOISY = 5.0  # times the median band's noise
_STARTS, _SWAPS = 3, 4
_MOST_FOR_ALL_STARTS = 8  # endmembers; the work grows with their square


class Search:
    """Holds the analysis of some pixels, and the part of the `library` that they use."""

    def __init__(
        self, pixels: np.ndarray, brightness: Brightness, seed: int, library: np.ndarray | None = None
    ) -> None:
        random, self._brightness = np.random.default_rng(seed), brightness
        self._band_weights = _band_weights(pixels)
        self._landmarks = choose_landmarks(pixels * self._band_weights, brightness is Brightness.FREE, random)
        self.library = pixels[:0] if library is None else self._most_used(np.asarray(library, dtype=np.float64))
        self.analysis = Analysis(self._landmarks, brightness, random, self.library * self._band_weights)

    def best(self, count: int, quick: bool = False) -> Archetypes:
        return self.analysis.best(count, 1 if quick or count > _MOST_FOR_ALL_STARTS else _STARTS, _SWAPS)

    def spectra(self, archetypes: Archetypes) -> np.ndarray:
        return self.analysis.spectra(archetypes) / self._band_weights

    def _most_used(self, library: np.ndarray) -> np.ndarray:
        if len(library) <= _MOST_LIBRARY_SPECTRA:
            return library
        fractions = fractions_and_misfits(self._landmarks.spectra / self._band_weights, library, self._brightness)[0]
        # Squares favour a spectrum that fills a few landmarks over one that only patches many.
        use = np.sum(fractions**2, axis=0)
        return library[np.sort(np.argsort(-use, kind="stable")[:_MOST_LIBRARY_SPECTRA])]


def _band_weights(pixels: np.ndarray) -> np.ndarray:
    """Return weights that quieten very noisy bands, whose noise would otherwise be given an endmember."""
    noise = estimate_noise(thinned(pixels, 4000))
    return np.minimum(_NOISY * np.median(noise) / noise, 1)
