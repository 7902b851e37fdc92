"""Finds the endmembers of a scene that has no library, and how many there are."""

import numpy as np

from unmix.plan.extraction.dimension import measure_dimension
from unmix.plan.extraction.facets import fit_facets
from unmix.plan.extraction.mixing import Brightness
from unmix.plan.extraction.purest import Extraction, located, typical_spectra
from unmix.plan.extraction.screening import sound_pixels
from unmix.plan.extraction.search import Search


def find_endmembers(pixels: np.ndarray, count: int, *, normalize: bool, seed: int) -> Extraction:
    """Return `count` endmembers of complete `pixels` (pixels, bands), of which there are at least `count`.

    With `normalize` they are chosen for their shapes alone, and otherwise for abundances that sum to one.
    """
    pixels, indices = sound_pixels(pixels, count)
    dimension, brightness = measure_dimension(pixels), Brightness.of(normalize)
    # In a linear scene the materials are the same however they are used, and the scene says whether light varies.
    exact = dimension.linear and dimension.shapes <= count <= dimension.corners
    search = Search(pixels, Brightness.of(count < dimension.corners) if exact else brightness, seed)
    spectra = search.spectra(search.best(count))
    if exact:
        spectra = fit_facets(pixels, spectra, dimension)
    elif not dimension.linear or count < dimension.shapes:
        spectra = typical_spectra(pixels, spectra, brightness, search.library)
    return located(pixels, indices, spectra, brightness, search.library)


def choose_count(pixels: np.ndarray, *, normalize: bool, seed: int = 0) -> int:
    """Return how many endmembers the pixels call for: at least two, if there are so many pixels and bands.

    Nothing is drawn at random, so the count is the same for every `seed`.
    """
    dimension = measure_dimension(sound_pixels(pixels)[0])
    return min(max(dimension.shapes if normalize else dimension.corners, 2), *pixels.shape)
