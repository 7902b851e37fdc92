"""Warns before the run when the chosen model fits a sample poorly, or has too few bands to work with."""

import numpy as np

from unmix.models.model import Model
from unmix.notes import Note
from unmix.options import Options
from unmix.plan.matching.match import Match, complete_pixels
from unmix.plan.matching.trial_fit import TRIAL_PIXELS, allows_shade
from unmix.readers.libraries.library import Library

POOR_FIT_DB = 10.0
_HYPERSPECTRAL_FROM = 30  # bands; with this many, sparsity picks a pixel's few spectra from a large library
_WATER_VAPOUR_NM = ((865.0, 940.0, 1040.0), (1040.0, 1130.0, 1240.0))  # shoulder, absorption, shoulder
_NEAR_NM = 12.0


def fit_warnings(model: Model, match: Match, sample: np.ndarray, options: Options) -> list[Note]:
    """Unmix some of the sample's stored pixels with the model, and name the likely causes of a poor fit."""
    pixels, spectra = complete_pixels(match.decoding, sample), match.endmembers
    if not len(pixels):
        return []
    some = pixels[:TRIAL_PIXELS]
    rsnr_db = float(np.median(model.measure(model.estimate(some), some).rsnr_db))
    if match.wavelength_nm is not None and rsnr_db < 2 * POOR_FIT_DB:
        wavelength_nm = match.wavelength_nm[match.decoding.bands]
        in_cube, in_library = (_vapour_transmission(values, wavelength_nm) for values in (pixels, spectra))
        if min(in_cube, in_library) < 0.6 and max(in_cube, in_library) > 0.8:
            radiance, other = ("cube", "library") if in_cube < in_library else ("library", "cube")
            text = (
                f"The {radiance} looks like radiance (it shows water-vapour absorption) and the {other} like "
                f"reflectance; the fit is {rsnr_db:.0f} dB and the abundances will mean little. Correct it for "
                "the atmosphere first."
            )
            return [Note("fit", text, warning=True)]
    if rsnr_db >= POOR_FIT_DB:
        return []
    causes = {
        "a wrong scale (--cube-scale, --library-scale)": options.normalize != "brightness",
        "an offset (--cube-offset)": options.cube_offset is None,
        "the offset given": bool(options.cube_offset or options.library_offset),
        "wrong wavelengths or units": match.wavelength_nm is not None,
        "bands in another order": match.wavelength_nm is None,
        "radiance instead of reflectance": True,
        "noisy bands" + ("" if options.exclude else " (--exclude)"): True,
        "shadow (--shade)": not allows_shade(options),
        "too few spectra allowed in a pixel": options.max_endmembers,
    }
    text = (
        f"The library fits this scene poorly (median RSNR {rsnr_db:.0f} dB in a sample; mean reflectance "
        f"{pixels.mean():.3g} in the cube, {spectra.mean():.3g} in the library). Likely causes: "
        f"{', '.join(cause for cause, applies in causes.items() if applies)}, or materials that the library lacks."
    )
    return [Note("fit", text, warning=True)]


def band_count_warnings(match: Match, library: Library, options: Options) -> list[Note]:
    """Warn when the fractions of a pixel outnumber its equations: one for each band, and one for their sum."""
    bands = len(match.decoding.bands)
    count = len(match.kept if library.classes is None else {library.classes[index] for index in match.kept})
    most = bands + (not allows_shade(options))
    # A cap must leave an equation to spare, or many choices of spectra would fit exactly.
    if bands >= _HYPERSPECTRAL_FROM or count <= most or (bands > 1 and (options.max_endmembers or most) < most):
        return []
    remedy = (
        "If the bands are in separate files, stack them first (gdalbuildvrt -separate)."
        if bands == 1
        else "Stack more bands, or use fewer endmembers" + ("." if options.max_endmembers else " or --max-endmembers.")
    )
    text = (
        f"Too few bands: {bands} band{'s' * (bands > 1)} cannot tell {count:,} endmembers apart (at most {most}), so "
        f"other fractions would fit as well, however good the fit looks. {remedy}"
    )
    return [Note("bands", text, warning=True)]


def _vapour_transmission(spectra: np.ndarray, wavelength_nm: np.ndarray) -> float:
    """Return the transmission in the first vapour band measured, which is near 1 in reflectance, or else NaN."""
    for triple in _WATER_VAPOUR_NM:
        near = np.abs(wavelength_nm - np.array(triple)[:, None]) < _NEAR_NM
        if near.any(axis=1).all():
            left, inside, right = (np.median(spectra[:, bands]) for bands in near)
            return float(2 * inside / (left + right)) if left + right > 0 else np.nan
    return np.nan
