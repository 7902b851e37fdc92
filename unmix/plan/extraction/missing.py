"""Finds the spectra of a scene that a library lacks, and how many there are."""

import numpy as np

from unmix.plan.extraction.mixing import Brightness, squares, thinned
from unmix.plan.extraction.purest import Extraction, fractions_and_misfits, located, typical_spectra
from unmix.plan.extraction.screening import sound_pixels
from unmix.plan.extraction.search import Search

_MOST_MISSING = 12
_PATIENCE = 3  # where several are missing, the first ones leave much of the misfit
_JUDGING_PIXELS = 4000
_LEAST_CHANGE = 0.03  # of the signal of its pixels
# Factors by which the misfit must fall: in its own pixels and in the scene, or else by more in its own pixels alone.
_LOCAL_GAIN, _SCENE_GAIN, _PATCH_GAIN = 2.0, 1.4, 5.0


def find_missing(
    pixels: np.ndarray, library_spectra: np.ndarray, count: int, *, normalize: bool, shade: bool, seed: int
) -> Extraction:
    """Return the `count` spectra, none or more, that most improve the library's fit to the pixels."""
    if not count:
        return Extraction(np.zeros((0, pixels.shape[1])), np.zeros(0, dtype=int))
    (pixels, indices), brightness = sound_pixels(pixels, count), Brightness.of(normalize, shade)
    search = Search(pixels, brightness, seed, library_spectra)
    archetypes = search.best(count, quick=True)
    spectra = typical_spectra(pixels, search.spectra(archetypes), brightness, search.library)
    return located(pixels, indices, spectra, brightness, search.library)


def choose_missing_count(
    pixels: np.ndarray, library_spectra: np.ndarray, *, normalize: bool, shade: bool, seed: int
) -> int:
    """Return how many spectra the library lacks, which may be none.

    Spectra are added one at a time, and the count ends at the last that fits its pixels far better than before.
    """
    pixels, brightness = sound_pixels(pixels)[0], Brightness.of(normalize, shade)
    search, judges = Search(pixels, brightness, seed, library_spectra), thinned(pixels, _JUDGING_PIXELS)
    archetypes, count = search.analysis.none(), 0
    before = fractions_and_misfits(judges, search.library, brightness)[1]
    for added in range(1, min(_MOST_MISSING, *pixels.shape) + 1):
        archetypes = search.analysis.grown(archetypes)
        spectra = np.vstack([search.library, search.spectra(archetypes)])
        fractions, after = fractions_and_misfits(judges, spectra, brightness)
        if _is_new_material(fractions[:, -1] ** 2, before, after, squares(judges)):
            count = added
        elif added - count >= _PATIENCE:
            break
        before = after
    return count


def _is_new_material(weights: np.ndarray, before: np.ndarray, after: np.ndarray, signal: np.ndarray) -> bool:
    """Judge a spectrum by the squared misfits before and after it was added, with `weights` marking its pixels."""
    if weights @ (before - after) <= _LEAST_CHANGE**2 * (weights @ signal):
        return False
    local_gain = np.sqrt(weights @ before / max(weights @ after, weights.sum() * after.mean(), 1e-300))
    return bool(local_gain > _PATCH_GAIN or (local_gain > _LOCAL_GAIN and before.sum() > _SCENE_GAIN**2 * after.sum()))
