"""Infers the stored values that mean reflectance 1, in the cube and in the library."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unmix.plan.matching.trial_fit import trial_fit

LANDSAT_SCALE, LANDSAT_OFFSET = 36363.636, -0.2  # of Collection 2
_USUAL_SCALES = (1.0, 100.0, 1000.0, 10000.0)
_TYPICAL_REFLECTANCE = 0.2
_PLAUSIBLE_REFLECTANCE = (0.004, 1.6)
_BRIGHT_SHARE = 0.06  # the brightest part of a scene shows its scale even when water covers the rest
_OUTLIER_FACTOR = 300.0  # times the typical brightness
_TOO_BRIGHT_PENALTY = 3.0  # a little more than a factor of ten, in the logarithm
_DARKEST_LEVEL = 1e-4
_MOST_SPECTRA = 1024
_MOST_CONTRAST = 30.0  # between a scene's brightness and its library's
_CONVINCING_DB = 12.0
_MARGIN_DB = 6.0


class Scales(NamedTuple):
    cube: float
    library: float


class Levels(NamedTuple):
    typical: float
    bright: float


@dataclass(frozen=True, eq=False)
class Stored:
    """Holds a cube's sample or a library as stored, with what is known of how to read it."""

    values: np.ndarray  # (spectra, bands used)
    scale: float | None = None
    offset: np.ndarray | float = 0.0  # in reflectance

    def reflectance(self, scale: float) -> np.ndarray:
        return self.values / scale + self.offset

    def levels(self, scale: float) -> Levels:
        """Return the brightness of a typical spectrum and of a bright one. Glint and noisy bands do not sway them."""
        if not np.any(self.offset):
            return Levels(*(level / scale for level in self._stored_levels))
        offset = float(np.mean(self.offset))
        return Levels(*(max(level / scale + offset, _DARKEST_LEVEL) for level in self._stored_levels))

    def brightest(self) -> "Stored":
        """Return the brightest few spectra, in their order."""
        levels = _brightness(self.values)
        return Stored(self.values[levels >= np.quantile(levels, 1 - _BRIGHT_SHARE)], self.scale, self.offset)

    def plausible_scales(self) -> list[float]:
        """Return the usual scales at which the values could be reflectance."""
        low, high = _PLAUSIBLE_REFLECTANCE
        if np.allclose(self.offset, LANDSAT_OFFSET) and self.levels(LANDSAT_SCALE).bright >= low:
            return [LANDSAT_SCALE]
        levels = {scale: self.levels(scale) for scale in _USUAL_SCALES}
        return [scale for scale, level in levels.items() if level.bright >= low and level.typical <= high]

    def is_too_bright(self, scale: float) -> bool:
        return self.levels(scale).bright > _PLAUSIBLE_REFLECTANCE[1]

    def distance_from_typical(self, scale: float) -> float:
        """Return how unlike ordinary reflectance the values are at this scale, as a logarithm."""
        distance = abs(math.log(self.levels(scale).typical / _TYPICAL_REFLECTANCE))
        return distance + _TOO_BRIGHT_PENALTY * self.is_too_bright(scale)

    @property
    def exceeds_reflectance(self) -> bool:
        return self._stored_levels.typical > _PLAUSIBLE_REFLECTANCE[1]

    @cached_property
    def _stored_levels(self) -> Levels:
        levels = _brightness(self.values[:: 1 + len(self.values) // (_MOST_SPECTRA + 1)])
        if not levels.any():
            return Levels(0.0, 0.0)
        typical = np.median(levels[levels > 0])
        bright = np.quantile(levels[levels < _OUTLIER_FACTOR * typical], 1 - _BRIGHT_SHARE / 2, method="lower")
        return Levels(float(typical), float(max(bright, typical)))


def choose_scales(cube: Stored, library: Stored, shade: bool) -> Scales:
    """Return both scales. One that is known stays as it is. `shade` says that the model lets pixels be darker."""
    if cube.scale and library.scale:
        return Scales(cube.scale, library.scale)
    known = cube.scale or library.scale
    if not (cube.levels(1).typical > 0 and library.levels(1).typical > 0):
        return Scales(known or 1.0, known or 1.0)

    def distance_from_typical(scales: Scales) -> float:
        return cube.distance_from_typical(scales.cube) + library.distance_from_typical(scales.library)

    def contrasts(scales: Scales) -> list[float]:
        """Return the factors between the library's brightness and that of the cube's typical and bright pixels."""
        ratios = [level / library.levels(scales.library).typical for level in cube.levels(scales.cube)]
        return [max(ratio, 1 / ratio) for ratio in ratios]

    # Two files in the same units are fine as they are, whatever those are, so that reading need not be plausible.
    brighter = max(cube, library, key=lambda side: side.levels(1).typical)
    shared = known or min(brighter.plausible_scales() or [1.0], key=lambda s: distance_from_typical(Scales(s, s)))
    same = Scales(shared, shared)
    # Values too dark to be plausible at any scale can only be reflectance as they are.
    each_side = (
        [side.scale] if side.scale else side.plausible_scales() or [1.0] * (not side.exceeds_reflectance)
        for side in (cube, library)
    )
    by_ratio: dict[float, Scales] = {}
    for scales in sorted(itertools.starmap(Scales, itertools.product(*each_side)), key=distance_from_typical):
        if scales.cube != scales.library:
            by_ratio.setdefault(scales.cube / scales.library, scales)
    candidates = list(by_ratio.values())
    if min(contrasts(same)) < _MOST_CONTRAST or not candidates:
        # An unusual scale is shared only by files with the same offset and the more similar brightness.
        comes_first = (
            not candidates
            or shared in _USUAL_SCALES
            or (np.allclose(cube.offset, library.offset) and contrasts(same) <= contrasts(candidates[0]))
        )
        candidates.insert(0 if comes_first else 1, same)

    likeliest = candidates[0]
    rivals = [scales for scales in candidates[1:] if min(contrasts(scales)) < _MOST_CONTRAST]
    if not library.is_too_bright(likeliest.library):
        rivals = [scales for scales in rivals if not library.is_too_bright(scales.library)]
    if not rivals:
        return likeliest
    return _best_fitting(cube, library, likeliest, rivals, shade, similar_brightness=contrasts(likeliest)[0] <= 2)


def _best_fitting(
    cube: Stored, library: Stored, likeliest: Scales, rivals: list[Scales], shade: bool, similar_brightness: bool
) -> Scales:
    """Return the likeliest scales, unless a rival's fit is both good and clearly better.

    The best fit alone would mislead: a library that is too bright can fit well by leaning on its darkest spectrum.
    """
    parts = (cube, cube.brightest())

    def median_rsnr_db(scales: Scales) -> np.ndarray:
        spectra = library.reflectance(scales.library)
        fits = [trial_fit(part.reflectance(scales.cube), spectra, shade) for part in parts]
        # Below zero there is no fit at all, as for water that the library lacks, and how far below says nothing.
        return np.maximum([np.median(fit.rsnr_db) for fit in fits], 0)

    fit = median_rsnr_db(likeliest)
    if similar_brightness and fit.min() > _CONVINCING_DB + _MARGIN_DB * shade:
        return likeliest
    best, best_fit = max(((scales, median_rsnr_db(scales)) for scales in rivals), key=lambda pair: pair[1].sum())
    return best if best_fit.max() > _CONVINCING_DB and best_fit.mean() > fit.mean() + _MARGIN_DB else likeliest


def _brightness(spectra: np.ndarray) -> np.ndarray:
    return np.mean(np.abs(np.percentile(spectra, [25, 50, 75], axis=1)), axis=0)
