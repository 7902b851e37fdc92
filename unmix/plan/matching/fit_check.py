"""A first look at how well the library explains the scene."""

import numpy as np

from unmix.arrays import solve
from unmix.notes import Note

POOR_FIT_DB = 10.0
_PIXELS = 96
_SPECTRA = 1500
_WATER_VAPOUR_NM = ((865.0, 940.0, 1040.0), (1040.0, 1130.0, 1240.0))  # shoulder, absorption, shoulder
_NEAR_NM = 12.0


def median_rsnr_db(pixels: np.ndarray, spectra: np.ndarray) -> float:
    return float(np.median(solve(spectra[:: 1 + len(spectra) // _SPECTRA], pixels[:_PIXELS], solver="fcls").rsnr_db))


def fit_warnings(pixels: np.ndarray, spectra: np.ndarray, wavelength_nm: np.ndarray | None) -> list[Note]:
    """Both arrays are in reflectance, on the bands used."""
    rsnr_db = median_rsnr_db(pixels, spectra)
    if wavelength_nm is not None and rsnr_db < 2 * POOR_FIT_DB:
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
    text = (
        f"The library fits this scene poorly (median RSNR {rsnr_db:.0f} dB in a sample; mean reflectance "
        f"{pixels.mean():.3g} in the cube, {spectra.mean():.3g} in the library). Likely causes: a wrong scale "
        "(--cube-scale, --library-scale), wrong wavelengths or units, radiance instead of reflectance, noisy bands "
        "(--exclude), shadow (--shade), or materials that the library lacks."
    )
    return [Note("fit", text, warning=True)]


def _vapour_transmission(spectra: np.ndarray, wavelength_nm: np.ndarray) -> float:
    """The depth of the first vapour band that was measured: near 1 in reflectance. NaN if there is none."""
    for triple in _WATER_VAPOUR_NM:
        near = np.abs(wavelength_nm - np.array(triple)[:, None]) < _NEAR_NM
        if near.any(axis=1).all():
            left, inside, right = (np.median(spectra[:, bands]) for bands in near)
            return float(2 * inside / (left + right)) if left + right > 0 else np.nan
    return np.nan
