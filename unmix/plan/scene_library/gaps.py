"""Bridges the gaps of pixels that lack a few bands, so that a material is not lost because all its pixels do."""

import numpy as np

from unmix.notes import Note
from unmix.plan.matching.decoding import PixelState
from unmix.plan.sampling.scene_pixels import ScenePixels

_MOST_MISSING = 0.1  # of the bands used


def with_gaps_bridged(scene: ScenePixels, pixels: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pixels with short gaps interpolated along the spectrum, and which of them had such gaps."""
    missing, bands, wavelength_nm = np.isnan(pixels), scene.decoding.bands, scene.cube.wavelength_nm
    is_bridged = (state == PixelState.PARTIAL) & (missing.mean(axis=1) <= _MOST_MISSING)
    positions = bands if wavelength_nm is None or np.isnan(wavelength_nm[bands]).any() else wavelength_nm[bands]
    pixels, order = pixels.copy(), np.argsort(positions, kind="stable")
    for index in np.flatnonzero(is_bridged):
        gaps, known = missing[index], order[~missing[index, order]]
        pixels[index, gaps] = np.interp(positions[gaps], positions[known], pixels[index, known])
    return pixels, is_bridged


def bridging_notes(is_bridged: np.ndarray) -> list[Note]:
    text = f"A few missing bands were interpolated in {is_bridged.sum():,} of the {len(is_bridged):,} pixels taken."
    return [Note("bands", text)] if is_bridged.any() else []
