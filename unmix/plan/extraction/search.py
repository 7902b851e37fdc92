"""Prepares a sample for the search: landmarks chosen, and a large library cut down."""

import numpy as np

from unmix.plan.extraction.archetypes import Analysis, Archetypes
from unmix.plan.extraction.landmarks import choose_landmarks
from unmix.plan.extraction.mixing import Brightness
from unmix.plan.extraction.purest import fractions_and_misfits

_MOST_LIBRARY_SPECTRA = 64
_STARTS, _SWAPS = 3, 4
_MOST_FOR_ALL_STARTS = 8  # endmembers; the work grows with their square


class Search:
    """Holds the analysis of some pixels, and the part of the `library` that they use."""

    def __init__(
        self, pixels: np.ndarray, brightness: Brightness, seed: int, library: np.ndarray | None = None
    ) -> None:
        random, self._brightness = np.random.default_rng(seed), brightness
        self._landmarks = choose_landmarks(pixels, brightness is Brightness.FREE, random)
        self.library = pixels[:0] if library is None else self._most_used(np.asarray(library, dtype=np.float64))
        self.analysis = Analysis(self._landmarks, brightness, random, self.library)

    def best(self, count: int, quick: bool = False) -> Archetypes:
        return self.analysis.best(count, 1 if quick or count > _MOST_FOR_ALL_STARTS else _STARTS, _SWAPS)

    def _most_used(self, library: np.ndarray) -> np.ndarray:
        if len(library) <= _MOST_LIBRARY_SPECTRA:
            return library
        fractions = fractions_and_misfits(self._landmarks.spectra, library, self._brightness)[0]
        # Squares favour a spectrum that fills a few landmarks over one that only patches many.
        use = np.sum(fractions**2, axis=0)
        return library[np.sort(np.argsort(-use, kind="stable")[:_MOST_LIBRARY_SPECTRA])]
