"""Judges for `--preset area` whether a library holds the scene's own spectra.

Each measure is a total for a pixel. A mean over classes would shrink with every class that the pixel does not hold.
"""

import math
from dataclasses import dataclass

import numpy as np

from unmix.arrays import solve
from unmix.models.grouping import Grouping
from unmix.models.model import Model
from unmix.models.step import Estimate

_WHITE_MARGIN = 1.3  # over the Marchenko-Pastur edge; exact libraries stay near 1, and real scenes pass 40
_SPARSE_WHITE_MARGIN = 3.0  # the sparsity penalty leaves a little of the signal too
_MOST_CORRELATION = 0.02  # between neighbouring bands; what a fit leaves of white noise is below zero
_MOST_SPREAD = 0.06
_LEAST_GAIN = 1.5  # in squared residual; a library without the variants fits hardly better than its draws
_MOST_SPECTRA_PER_BAND = 2 / 3  # in a fit; with more, a close fit proves nothing
_LEAST_DOUBT = 0.03
_LEAST_MISMATCH = 0.035  # the allowances move about this much of a pixel even when the library is exact
_LEAST_OF_NOISE = 0.7  # of its variance
_MOST_PIXELS = 400


@dataclass(frozen=True)
class Comparison:
    """Holds how the plain fit to the whole library compares with the draws, and with the noise."""

    mismatch: float  # the share of a pixel that the two give to different classes
    deviation: float  # the root mean square difference between their fractions
    spread: float  # of the draws: the root of a pixel's summed variances
    is_white: bool  # the plain fit's residuals look like noise
    noise_is_overstated: bool  # they are below its estimate, which counts signal if materials are many for the bands
    fits_far_better: bool  # than the draws, and with bands to spare

    @property
    def library_is_exact(self) -> bool:
        """Whether allowances for other variants would change little, or nothing calls for them.

        White residuals are not enough, because many variants on few bands can fit any pixel. So the choice of variants
        must also matter little, or be clearly right.
        """
        variants_are_settled = self.spread < _MOST_SPREAD or self.fits_far_better
        return self.mismatch < _LEAST_MISMATCH or (self.is_white and variants_are_settled)


def draws_leave_no_doubt(drawn: Estimate, classes: Grouping, separation: float) -> bool:
    """Return whether the draws agree, and their misfit is small beside the `separation` of the classes.

    They may still differ from the plain fit, but then by the bias of their own allowances.
    """
    dominant, misfit = classes.total(drawn.abundances).argmax(axis=1), np.asarray(drawn.misfit)
    typical = np.mean([np.median(misfit[dominant == label]) for label in np.unique(dominant)])
    return math.sqrt(_total_variance(drawn) + typical * len(classes.bands) / separation) < _LEAST_DOUBT


def leaves_only_noise(library: np.ndarray, pixels: np.ndarray, noise: np.ndarray) -> bool:
    """Return whether the residuals are white. A library with nearly as many spectra as bands would always pass."""
    if 2 * len(library) > pixels.shape[1]:
        return False
    residuals = (pixels - solve(library / noise, pixels / noise, solver="fcls").abundances @ library) / noise
    return _strongest_direction(residuals) < _WHITE_MARGIN


def compare_with_draws(
    plain: Model, drawn: Estimate, classes: Grouping, pixels: np.ndarray, noise: np.ndarray, band_order: np.ndarray
) -> Comparison:
    """Compare the `plain` model's fit to some of the pixels with `drawn`, the draws' estimate for all of them."""
    rows = np.linspace(0, len(pixels) - 1, min(len(pixels), _MOST_PIXELS), dtype=int)
    fit, fractions = plain.estimate(pixels[rows]), classes.total(drawn.abundances[rows])
    difference = classes.total(fit.abundances) - fractions
    moved, dominant = np.abs(difference).sum(axis=1) / 2, fractions.argmax(axis=1)
    residuals = ((pixels[rows] - plain.fitted(fit)) / noise)[:, np.argsort(band_order)]
    power, drawn_power = np.sum(residuals**2), np.sum(((pixels - plain.fitted(drawn))[rows] / noise) ** 2)
    # A wrong spectrum leaves a smooth residual, which shows even where the noise is overstated.
    is_smooth = np.sum(residuals[:, 1:] * residuals[:, :-1]) > _MOST_CORRELATION * power
    used = np.count_nonzero(fit.abundances, axis=1)
    freedom = np.maximum(len(noise) + 1 - used, 1).sum()
    return Comparison(
        # Each class counts alike, so that a large one that fits well cannot hide the rest.
        mismatch=float(np.mean([moved[dominant == label].mean() for label in np.unique(dominant)])),
        deviation=math.sqrt(np.mean(difference**2)),
        spread=math.sqrt(_total_variance(drawn)),
        is_white=not is_smooth and _strongest_direction(residuals) < _SPARSE_WHITE_MARGIN,
        noise_is_overstated=bool(power < _LEAST_OF_NOISE * freedom),
        fits_far_better=bool(drawn_power > _LEAST_GAIN * power and used.mean() < _MOST_SPECTRA_PER_BAND * len(noise)),
    )


def _total_variance(drawn: Estimate) -> float:
    return float(np.sum(np.asarray(drawn.spread) ** 2, axis=1).mean())


def _strongest_direction(residuals: np.ndarray) -> float:
    """Return the residuals' largest eigenvalue, over the largest that unit noise gives."""
    count, bands = residuals.shape
    return float(np.linalg.eigvalsh(residuals.T @ residuals / count)[-1]) / (1 + math.sqrt(bands / count)) ** 2
