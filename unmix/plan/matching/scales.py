"""The stored values that mean reflectance 1, in the cube and in the library."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from unmix.plan.matching.fit_check import median_rsnr_db

_USUAL_SCALES = (1.0, 100.0, 1000.0, 10000.0)
_TYPICAL_REFLECTANCE = 0.2
_PLAUSIBLE_REFLECTANCE = (0.004, 1.6)
_MOST_CONTRAST = 30.0  # between a scene's brightness and its library's
_CONVINCING_DB = 12.0
_MARGIN_DB = 6.0


class Scales(NamedTuple):
    cube: float
    library: float


def choose_scales(
    pixels: np.ndarray, spectra: np.ndarray, known_cube: float | None, known_library: float | None
) -> Scales:
    """Both arrays are as stored. A scale that is known stays as it is."""
    if known_cube and known_library:
        return Scales(known_cube, known_library)
    cube_level, library_level = brightness(pixels), brightness(spectra)
    if not (cube_level > 0 and library_level > 0):
        return Scales(*[known_cube or known_library or 1.0] * 2)

    def oddness(scales: Scales) -> float:
        levels = (cube_level / scales.cube, library_level / scales.library)
        return sum(abs(math.log(level / _TYPICAL_REFLECTANCE)) for level in levels)

    def contrast(scales: Scales) -> float:
        return abs(math.log(cube_level / scales.cube * scales.library / library_level))

    # Two files in the same units are fine as they are, whatever those are, so that reading needs no plausibility.
    shared = (
        known_cube
        or known_library
        or min(_plausible(max(cube_level, library_level)) or [1.0], key=lambda scale: oddness(Scales(scale, scale)))
    )
    same = Scales(shared, shared)
    cube_scales = [known_cube] if known_cube else _plausible(cube_level)
    library_scales = [known_library] if known_library else _plausible(library_level)
    by_ratio: dict[float, Scales] = {}
    for scales in sorted(itertools.starmap(Scales, itertools.product(cube_scales, library_scales)), key=oddness):
        if scales.cube != scales.library:
            by_ratio.setdefault(scales.cube / scales.library, scales)
    candidates = list(by_ratio.values())
    if contrast(same) < math.log(_MOST_CONTRAST) or not candidates:
        # With one scale known, the same stored units are only one more guess.
        trusted = not (known_cube or known_library) or shared in _USUAL_SCALES
        candidates = [same, *candidates] if trusted else sorted([same, *candidates], key=contrast)

    # A library that is too bright can fit well by leaning on its darkest spectrum, so the likelier reading is
    # given up only for a fit that is both good and clearly better.
    chosen = candidates[0]
    rivals = [scales for scales in candidates[1:] if contrast(scales) < math.log(_MOST_CONTRAST)]
    if rivals and contrast(chosen) > math.log(2):
        fit = {scales: median_rsnr_db(pixels / scales.cube, spectra / scales.library) for scales in (chosen, *rivals)}
        best = max(rivals, key=fit.__getitem__)
        if fit[best] > max(fit[chosen] + _MARGIN_DB, _CONVINCING_DB):
            return best
    return chosen


def brightness(spectra: np.ndarray) -> float:
    """Robust to glint, shade spectra and noisy bands."""
    levels = np.mean(np.abs(np.percentile(spectra[:: 1 + len(spectra) // 300], [25, 50, 75], axis=1)), axis=0)
    return float(np.median(levels[levels > 0])) if levels.any() else 0.0


def _plausible(level: float) -> list[float]:
    return [scale for scale in _USUAL_SCALES if _PLAUSIBLE_REFLECTANCE[0] <= level / scale <= _PLAUSIBLE_REFLECTANCE[1]]
