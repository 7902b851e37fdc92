"""Counts the independent spectra in a scene from the eigenvalues of its pixels."""

from typing import NamedTuple

import numpy as np

from unmix.plan.modelling.noise import estimate_noise

_FEWEST_BANDS = 20  # with fewer, noise cannot be told from signal
_MOST_MATERIALS = 16  # more directions than this above the noise are variation within materials
_EDGE_MARGIN = 1.03
_FAINTEST_NOISE = 5e-4  # of the signal's power (33 dB): what this noise would hide is not counted as a material
_STRONG = 0.01  # of the scene's variation in shape
_STEEP_FALL = 8.0


class Dimension(NamedTuple):
    shapes: int  # the endmembers needed when brightness is free
    corners: int  # those needed when it is not: one more if the light is uneven or a material is nearly black
    linear: bool  # whether mixtures of so many fixed spectra leave nothing but noise
    noise: np.ndarray  # each band's standard deviation


def measure_dimension(pixels: np.ndarray) -> Dimension:
    """Count the directions above the noise if they are few, and else only the strong ones."""
    samples, bands = pixels.shape
    noise, mean, moments = estimate_noise(pixels), pixels.mean(axis=0), pixels.T @ pixels / samples
    powers = np.maximum(np.linalg.eigvalsh(moments)[::-1][:samples], 1e-12 * np.trace(moments))
    shapes = _count_above_noise(moments, noise, samples)
    if bands < _FEWEST_BANDS or shapes > min(_MOST_MATERIALS, bands // 3, samples // 3):
        count = _count_strong(powers)
        return Dimension(count, count, False, noise)

    visible = int(np.count_nonzero(powers > _FAINTEST_NOISE * powers.sum() / np.sqrt(bands * samples)))
    if visible < shapes:
        return Dimension(visible, visible, False, noise)
    corners = 1 + _count_above_noise(moments - np.outer(mean, mean), noise, samples)
    return Dimension(max(shapes, 1), corners, samples >= 2 * bands, noise)


def _count_above_noise(moments: np.ndarray, noise: np.ndarray, samples: int) -> int:
    """Count the eigenvalues above the largest that noise gives (the Marchenko-Pastur edge)."""
    bands, whitened = len(noise), moments / np.outer(noise, noise)
    # Spectra are smooth and noise is not, so a faint direction shows better among smooth curves alone.
    curves = np.cos(np.pi * np.outer(np.arange(bands) + 0.5, np.arange(-(-bands // 4))) / bands)
    smooth = np.linalg.qr(curves / noise[:, None])[0]
    return max(
        int(np.count_nonzero(np.linalg.eigvalsh(matrix) > _EDGE_MARGIN * (1 + np.sqrt(len(matrix) / samples)) ** 2))
        for matrix in (whitened, smooth.T @ whitened @ smooth)
    )


def _count_strong(powers: np.ndarray) -> int:
    """Count the mean shape and the directions that hold a fair part of what differs from it."""
    strong = 1 + int(np.count_nonzero(powers[1:] > max(_STRONG * powers[1:].sum(), 1e-10 * powers[0])))
    # A steep fall marks the end of the materials even where the noise is not independent from band to band.
    leading = powers[: min(_MOST_MATERIALS + 1, len(powers) - 1)]
    falls = np.flatnonzero(leading[:-1] > _STEEP_FALL * leading[1:]) + 1
    return min(max([strong, *falls.tolist()]), _MOST_MATERIALS)
