"""Warns when the cube or the library seems to hold an offset that nothing declares.

A known product's offset is suspected only if removing it leaves no negative reflectance. Then either the fit must
improve, or the darkest values must sit just above the offset while the fit does not clearly worsen.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from unmix.notes import Note
from unmix.options import Options
from unmix.plan.matching.scales import LANDSAT_OFFSET, LANDSAT_SCALE, Scales, Stored, choose_scales
from unmix.plan.matching.trial_fit import allows_shade, trial_fit

_DARK_REFLECTANCE = (-0.03, 0.05)  # of water, shadow and leaves; atmospheric correction can overshoot zero
_DARKEST_SHARE = 0.02
_CLEAR_GAIN_DB = 4.0
_SLIGHT_GAIN_DB = 1.5
_CLEAR_RISE = 0.08  # most of Sentinel-2's offset
_CLEAR_LOSS_DB = 3.0
_SHAPE_LOSS_DB = 5.0  # in a fit whose brightness is free
_NOISE_LEVEL_DB = 40.0  # a fit this good has nothing left to gain, unless a large library overfits few bands
_MOST_PRODUCT_BANDS = 13
_SMALLEST_RMSE = 1e-4  # the rounding of counts
_BRIGHTEST_FACTOR = 4.0


class _Coding(NamedTuple):
    scale: float
    offset: float
    likeness: str


class _Suspicion(NamedTuple):
    gain_db: float
    side: str
    coding: _Coding


_SENTINEL_2 = _Coding(10000.0, -0.1, "Sentinel-2's, which have 1000 added since 2022")
_LANDSAT = _Coding(LANDSAT_SCALE, LANDSAT_OFFSET, "Landsat Collection 2's counts")


def offset_warnings(cube: Stored, library: Stored, scales: Scales, options: Options) -> list[Note]:
    pixels, lowest = cube.reflectance(scales.cube), _DARK_REFLECTANCE[0]
    if np.median(pixels, axis=0).min() < lowest <= _darkest(pixels - cube.offset):
        text = (
            f"With the offset of {np.mean(cube.offset):g}, most pixels have negative reflectance in some band. "
            "If it was already removed from the stored values, give --cube-offset 0."
        )
        return [Note("offset", text, warning=True)]
    if not (suspicions := list(_suspicions(cube, library, scales, options))):
        return []
    gain_db, side, coding = max(suspicions, key=lambda suspicion: round(suspicion.gain_db, 1))
    evidence = f"a sample fits {gain_db:.0f} dB better without it" if gain_db >= 1 else "none of them is dark"
    rescale = "" if np.isclose(coding.scale, getattr(scales, side)) else f"--{side}-scale {coding.scale:.8g} "
    text = (
        f"The {side}'s values seem to hold an offset: they look like {coding.likeness}, and {evidence}. If so, the "
        f"fractions are wrong: give {rescale}--{side}-offset {coding.offset:g}. If not, --{side}-offset 0 says so."
    )
    return [Note("offset", text, warning=True)]


def _suspicions(cube: Stored, library: Stored, scales: Scales, options: Options) -> Iterator[_Suspicion]:
    present = {"cube": cube.reflectance(scales.cube), "library": library.reflectance(scales.library)}
    few_bands = cube.values.shape[1] <= _MOST_PRODUCT_BANDS
    # Each is a side, a coding that it might have, and whether the files make that coding likely.
    trials: list[tuple[str, _Coding, bool]] = []
    if options.cube_offset is None and not np.any(cube.offset):
        trials += [("cube", coding, few_bands and cube.exceeds_reflectance) for coding in _codings(cube, scales.cube)]
    if options.library_offset is None and np.any(cube.offset):
        in_counts = library.exceeds_reflectance and not library.scale
        scale, offset = scales.cube if in_counts else scales.library, float(np.median(cube.offset))
        trials.append(("library", _Coding(scale, offset, "the cube's before its offset is applied"), in_counts))
    if options.library_offset is None and (few_bands or scales.library >= _SENTINEL_2.scale):
        trials += [("library", coding, False) for coding in _codings(library, scales.library)]

    for side, coding, is_likely in trials:
        recoded = Stored((cube if side == "cube" else library).values, coding.scale, coding.offset)
        other = present | {side: recoded.reflectance(coding.scale)}
        if _darkest(other[side]) < _DARK_REFLECTANCE[0]:
            continue
        library_scale = scales.library
        if side == "cube":
            # A misread cube can mislead the choice of the library's scale too.
            library_scale = choose_scales(recoded, library, allows_shade(options)).library
            other["library"] = library.reflectance(library_scale)
        # Residuals are compared in the cube's stored units, or its larger scale would always win.
        unit_ratio = scales.cube / coding.scale if side == "cube" else 1.0
        gain_db, rsnr_db = _gain_db(present, other, unit_ratio, shade=options.shade)
        # A scene that is merely brighter or darker than its library gains too, but not when brightness is free.
        free_db = _gain_db(present, other, unit_ratio, shade=True, brightening=_BRIGHTEST_FACTOR)[0]
        rescaled = not np.isclose(coding.scale, getattr(scales, side))
        keeps_shape = rescaled or free_db > -_SHAPE_LOSS_DB
        # Both sides must then have dark values. If neither had any, they may share the offset, which does no harm.
        is_dark = all(_darkest(values) < _DARK_REFLECTANCE[1] for values in other.values())
        if is_likely and is_dark and ((gain_db > -_CLEAR_LOSS_DB and keeps_shape) or library_scale != scales.library):
            yield _Suspicion(gain_db, side, coding)
        elif is_likely or rsnr_db < _NOISE_LEVEL_DB:
            if options.normalize == "brightness":
                gain_db = max(gain_db, free_db)
            is_clear = gain_db >= _CLEAR_GAIN_DB and (free_db >= 0 or rescaled)
            # Variation within classes hides most of the gain, so in a product's counts a little is enough.
            is_hinted = gain_db >= _SLIGHT_GAIN_DB and (free_db >= 0 or (keeps_shape and _is_raised(present)))
            if is_clear or (is_likely and is_hinted):
                yield _Suspicion(gain_db, side, coding)


def _codings(stored: Stored, scale: float) -> list[_Coding]:
    """Return the products' codings that these values could have, as counts or after scaling alone."""
    if np.isclose(scale, LANDSAT_SCALE, rtol=1e-3):
        return [_LANDSAT._replace(scale=scale)]
    return [_SENTINEL_2, _LANDSAT] if stored.exceeds_reflectance else [_SENTINEL_2._replace(scale=scale)]


def _darkest(spectra: np.ndarray) -> float:
    """Return the lowest value in the darkest band, leaving out a few outliers."""
    return float(np.quantile(spectra, _DARKEST_SHARE, axis=0, method="lower").min())


def _is_raised(reading: dict[str, np.ndarray]) -> bool:
    """Say whether, in every band, even the cube's dark pixels lie well above the library's lowest value."""
    dark = np.quantile(reading["cube"], _DARKEST_SHARE, axis=0)
    return bool((dark - reading["library"].min(axis=0)).min() >= _CLEAR_RISE)


def _gain_db(
    present: dict[str, np.ndarray], other: dict[str, np.ndarray], unit_ratio: float, shade: bool, brightening: float = 1
) -> tuple[float, float]:
    """Return how much better the other reading fits than the present one, and the present one's median RSNR."""
    fits = [trial_fit(reading["cube"], brightening * reading["library"], shade) for reading in (present, other)]
    before, after = (max(float(np.mean(fit.rmse)), _SMALLEST_RMSE) for fit in fits)
    return 20 * np.log10(unit_ratio * before / after), float(np.median(fits[0].rsnr_db))
