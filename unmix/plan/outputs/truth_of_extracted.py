"""Decides which band of a truth each extracted endmember is scored as, when their names do not say."""

import numpy as np

from unmix.plan.scene_library.found import COLUMN, ROW
from unmix.readers.cubes.aligned import AlignedRaster
from unmix.readers.cubes.cube import Window
from unmix.readers.libraries.library import Library


def pair_by_place(truth: AlignedRaster, library: Library, spectra: list[int], bands: list[int]) -> dict[int, int]:
    """Pair these spectra with these truth bands, one to one, by the truth at the pixel that stands for each."""
    from scipy.optimize import linear_sum_assignment

    top, left = truth.grid.cut_from[1] if truth.grid.cut_from else (0, 0)
    places = [(int(library.metadata[ROW][each]) - top, int(library.metadata[COLUMN][each]) - left) for each in spectra]
    fractions = np.nan_to_num([truth.read(Window(*place, 1, 1))[0, 0, bands] for place in places])
    pairs = zip(*linear_sum_assignment(fractions, maximize=True), strict=True)
    return {spectra[one]: bands[band] for one, band in pairs if fractions[one, band] > 0}
