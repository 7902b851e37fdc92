"""Warns when the cube or the library seems to hold an offset that nothing declares.

A known product's offset is suspected when removing it leaves no negative reflectance and clearly improves the fit.
"""

from typing import NamedTuple

import numpy as np

from unmix.notes import Note
from unmix.options import Options
from unmix.plan.matching.scales import Scales, Stored
from unmix.plan.matching.trial_fit import allows_shade, trial_fit

_LOWEST_REFLECTANCE = -0.03  # atmospheric correction leaves dark pixels a little below zero
_MOST_BELOW = 0.02  # of the spectra, in any one band
_CLEAR_GAIN_DB = 4.0
_SLIGHT_GAIN_DB = 0.5  # enough where the values are counts in as few bands as these products have
_MOST_PRODUCT_BANDS = 13
_SMALLEST_RMSE = 1e-4  # the rounding of counts
_BRIGHTEST_FACTOR = 4.0


class _Coding(NamedTuple):
    scale: float
    offset: np.ndarray | float
    likeness: str


_SENTINEL_2 = _Coding(10000.0, -0.1, "Sentinel-2's, which have 1000 added since 2022")
_LANDSAT = _Coding(36363.636, -0.2, "Landsat Collection 2's counts")


def offset_warnings(cube: Stored, library: Stored, scales: Scales, options: Options) -> list[Note]:
    pixels, spectra = cube.reflectance(scales.cube), library.reflectance(scales.library)
    if np.median(pixels, axis=0).min() < _LOWEST_REFLECTANCE and not _has_negatives(pixels - cube.offset):
        text = (
            f"With the offset of {np.mean(cube.offset):g}, most pixels have negative reflectance in some band. "
            "If it was already removed from the stored values, give --cube-offset 0."
        )
        return [Note("offset", text, warning=True)]

    suspects = []  # each is the gain in dB, the side, its present scale and its suspected coding
    few_bands = pixels.shape[1] <= _MOST_PRODUCT_BANDS
    if options.cube_offset is None and not np.any(cube.offset):
        for coding in _codings(cube, scales.cube):
            if not _has_negatives(other := cube.values / coding.scale + coding.offset):
                # Residuals are compared in stored units, or the larger scale would always win.
                gain_db = _gain_db((pixels, spectra), (other, spectra), scales.cube / coding.scale, options)
                suspects.append((gain_db, "cube", scales.cube, coding))
    if options.library_offset is None:
        codings = _codings(library, scales.library) if scales.library >= _SENTINEL_2.scale or few_bands else []
        if np.any(cube.offset):
            scale = scales.cube if library.exceeds_reflectance and not library.scale else scales.library
            codings.insert(0, _Coding(scale, float(np.median(cube.offset)), "the cube's before its offset is applied"))
        for coding in codings:
            if not _has_negatives(other := library.values / coding.scale + coding.offset):
                gain_db = _gain_db((pixels, spectra), (pixels, other), 1.0, options)
                suspects.append((gain_db, "library", scales.library, coding))
    if not suspects:
        return []
    gain_db, side, scale, coding = max(suspects, key=lambda suspect: round(suspect[0], 1))
    if gain_db < (_SLIGHT_GAIN_DB if few_bands and scale >= _SENTINEL_2.scale else _CLEAR_GAIN_DB):
        return []
    rescale = "" if np.isclose(coding.scale, scale) else f"--{side}-scale {coding.scale:.8g} "
    text = (
        f"The {side}'s values seem to hold an offset: they look like {coding.likeness}, and a sample fits "
        f"{gain_db:.1f} dB better without it. If so, the fractions are wrong: give {rescale}--{side}-offset "
        f"{coding.offset:g}. If not, --{side}-offset 0 says so."
    )
    return [Note("offset", text, warning=True)]


def _codings(stored: Stored, scale: float) -> list[_Coding]:
    """Return the products' codings that these values could have, as counts or after scaling alone."""
    if np.isclose(scale, _LANDSAT.scale, rtol=1e-3):
        return [_LANDSAT._replace(scale=scale)]
    if scale == 1:
        return [_SENTINEL_2._replace(scale=1.0), _LANDSAT._replace(scale=1.0), _LANDSAT]
    return [_SENTINEL_2, _LANDSAT] if stored.exceeds_reflectance else []


def _has_negatives(spectra: np.ndarray) -> bool:
    return bool((spectra < _LOWEST_REFLECTANCE).mean(axis=0).max() > _MOST_BELOW)


def _gain_db(
    present: tuple[np.ndarray, np.ndarray], other: tuple[np.ndarray, np.ndarray], unit_ratio: float, options: Options
) -> float:
    """Return how much better the other reading of the pixels and spectra fits than the present one."""

    def gain(brightening: float, shade: bool) -> float:
        before, after = (
            max(float(np.mean(trial_fit(pixels, brightening * spectra, shade).rmse)), _SMALLEST_RMSE)
            for pixels, spectra in (present, other)
        )
        return 20 * np.log10(unit_ratio * before / after)

    # A scene that is merely brighter or darker than its library gains too, but not when brightness is free.
    with_free_brightness = gain(_BRIGHTEST_FACTOR, shade=True)
    if options.normalize == "brightness":
        return with_free_brightness
    return gain(1.0, allows_shade(options)) if with_free_brightness >= 0 or unit_ratio != 1 else 0.0
