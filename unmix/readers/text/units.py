"""Converts wavelengths to nanometres from whatever unit a file uses."""

import re
from typing import NamedTuple

import numpy as np

from unmix.notes import Note

# Files spell units in many ways, and ENVI's domain in GeoTIFFs may hold only the first letter.
_NANOMETRES_PER = {
    r"nm|nano.*|n": 1.0,
    r"[uµμ]m?|micr.*|mikr.*": 1e3,
    r"mm|milli.*": 1e6,
    r"m|met(er|re)s?": 1e9,
    r"å|angstr.*": 0.1,
}
_WAVENUMBER = r"wavenumbers?|cm\^?-1|1/cm"
_OPTICAL_NM = (100.0, 300_000.0)


class Wavelengths(NamedTuple):
    centre_nm: np.ndarray | None = None
    fwhm_nm: np.ndarray | None = None
    notes: tuple[Note, ...] = ()


def unit_in(text: str) -> str | None:
    """Return the first word of a label, such as "Wavelength (µm)", that names a unit."""
    words = re.findall(r"cm\^?-1|1/cm|[^\W\d_]{2,}", text.lower())
    return next((word for word in words if _factor(word) or re.fullmatch(_WAVENUMBER, word)), None)


def to_nanometres(
    source: object, centres: np.ndarray, units: str | None, fwhm: np.ndarray | None = None
) -> Wavelengths:
    """Convert centres and widths, inferring a missing unit. Band numbers and placeholders give no wavelengths."""
    units = (units or "").strip(" ()[]{}").lower()
    if units == "index" or not centres.size or not np.isfinite(centres).all() or centres.min() <= 0:
        return Wavelengths()
    if fwhm is not None and not (fwhm.shape == centres.shape and (np.isfinite(fwhm) & (fwhm > 0)).all()):
        fwhm = None
    if re.fullmatch(_WAVENUMBER, units):
        return Wavelengths(1e7 / centres, None if fwhm is None else 1e7 * fwhm / centres**2)

    notes: tuple[Note, ...] = ()
    if (short := misread_thousands(centres)).any():
        text = f"{source}: a wavelength such as {centres[short][0]:.3f} is taken as {1e3 * centres[short][0]:g}."
        centres, notes = np.where(short, 1e3 * centres, centres), (Note("wavelengths", text),)
    factor, typical = _factor(units), float(np.sort(centres)[len(centres) // 2])
    if factor is None or not _OPTICAL_NM[0] <= typical * factor <= _OPTICAL_NM[1]:
        if are_band_numbers(centres):
            return Wavelengths()
        stated = "have no unit" if factor is None else f"cannot be in {units}"
        factor, name = (1.0, "nanometres") if typical >= _OPTICAL_NM[0] else (1e3, "micrometres")
        text = f"{source}: wavelengths {centres.min():g} to {centres.max():g} {stated}; taken as {name}."
        notes += (Note("wavelengths", text),)
    if fwhm is not None:
        # Some headers give centres in micrometres and widths in nanometres, or the reverse.
        share = np.median(fwhm / centres)
        fwhm = fwhm * factor * (1e-3 if share > 1 else 1e3 if share < 5e-5 else 1)
    return Wavelengths(np.round(centres * factor, 6), fwhm, notes)


def are_band_numbers(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all() and values.min() < _OPTICAL_NM[0])


def misread_thousands(centres: np.ndarray) -> np.ndarray:
    """Mark the values whose dot separates thousands, as in 998, 999, 1.000, 1.001."""
    short = centres < 20
    leaps = short.any() and not short.all() and centres[~short].min() >= 190
    return short & (leaps and not are_band_numbers(centres[short]))


def _factor(units: str) -> float | None:
    return next((factor for pattern, factor in _NANOMETRES_PER.items() if re.fullmatch(pattern, units)), None)
