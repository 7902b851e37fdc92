"""Deals with the places where one detector of a field spectrometer hands over to the next."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from unmix.notes import Note, listed
from unmix.readers.libraries.library import Library

JOINS_COLUMN = "Detector joins (nm)"
_CHANNELS_FITTED = 10
# Smaller steps are within an instrument's calibration. Larger ones than the last are not a difference in gain.
_LEAST_STEP, _LARGEST_RATIO = 0.03, 2.0
_LEAST_STEP_IN_REFLECTANCE = 0.005  # in a dark water band, a tiny offset would give a large ratio
_NOISE_MARGIN = 5


def joins_column(joins_nm: Iterable[float]) -> dict[str, list[str]]:
    """Return the metadata that records where one spectrum's detectors meet."""
    text = " ".join(f"{join:g}" for join in joins_nm)
    return {JOINS_COLUMN: [text]} if text else {}


def cut_overlaps(wavelength_nm: np.ndarray) -> tuple[np.ndarray, list[float]]:
    """Return which channels to keep when each overlap of two detectors is cut at its middle, and the cuts."""
    keep, cuts = np.ones(len(wavelength_nm), dtype=bool), []
    steps = np.diff(wavelength_nm)
    for last in np.flatnonzero(steps <= 0) if 2 * (steps > 0).sum() > len(steps) else ():
        cuts.append(float(wavelength_nm[last] + wavelength_nm[last + 1]) / 2)
        keep[: last + 1] &= wavelength_nm[: last + 1] <= cuts[-1]
        keep[last + 1 :] &= wavelength_nm[last + 1 :] > cuts[-1]
    return keep, cuts


def with_detectors_levelled(library: Library) -> Library:
    """Scale the outer detectors to meet the second one, wherever a clear step lies between them.

    The second detector is kept because it is cooled, and so drifts least with temperature.
    """
    if JOINS_COLUMN not in library.metadata or library.wavelength_nm is None:
        return library
    spectra, levelled = library.spectra.copy(), []
    for name, spectrum, text in zip(library.names, spectra, library.metadata[JOINS_COLUMN], strict=True):
        for index, join in enumerate(map(float, re.findall(r"\d+(?:\.\d+)?", text))):
            if ratio := _step_ratio(library.wavelength_nm, spectrum, join):
                below = library.wavelength_nm <= join
                spectrum *= np.where(below, ratio, 1) if index == 0 else np.where(below, 1, 1 / ratio)
                levelled.append(f"{name} ({ratio - 1:+.0%} at {join:g} nm)")
    notes = [Note("library", f"Levelled steps between detectors: {listed(levelled, 3)}.")] if levelled else []
    metadata = {key: values for key, values in library.metadata.items() if key != JOINS_COLUMN}
    return replace(library, spectra=spectra, metadata=metadata, notes=(*library.notes, *notes))


def _step_ratio(wavelength_nm: np.ndarray, spectrum: np.ndarray, join: float) -> float | None:
    """Return the level above the join over the level below it, from a line on each side, if they clearly differ."""
    known = np.isfinite(spectrum)
    below = np.flatnonzero(known & (wavelength_nm <= join))[-_CHANNELS_FITTED:]
    above = np.flatnonzero(known & (wavelength_nm > join))[:_CHANNELS_FITTED]
    if min(len(below), len(above)) < _CHANNELS_FITTED:
        return None
    levels, noise = [], 0.0
    for side in (below, above):
        offsets = wavelength_nm[side] - (wavelength_nm[below[-1]] + wavelength_nm[above[0]]) / 2
        slope, level = np.polyfit(offsets, spectrum[side], 1)
        levels.append(float(level))
        noise = max(noise, float(np.std(spectrum[side] - slope * offsets)))
    least = max(_LEAST_STEP * levels[0], _LEAST_STEP_IN_REFLECTANCE, _NOISE_MARGIN * noise)
    if min(levels) <= 0 or abs(levels[1] - levels[0]) < least:
        return None
    return levels[1] / levels[0] if max(levels) < _LARGEST_RATIO * min(levels) else None
