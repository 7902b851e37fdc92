"""Fills the gaps of pixels for the plan, in a scene that has too few complete ones to learn from.

A gap gets the value that a factor model of the sample expects from the pixel's other bands, plus that band's noise.
Without the noise, the scene would look cleaner than it is.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unmix.models.gaps.regression import regress_on_known
from unmix.plan.modelling.noise import count_signal
from unmix.plan.sampling.places import random_rank

_FEWEST_VALUES = 8  # of each band, to learn from
_MOST_PIXELS = 1024
_MOST_FACTORS = 24
_ROUNDS = 4
_LEAST_NOISE = 1e-4  # as a share of the root mean square of the pixels
_LEAST_FREEDOM = 0.05  # the share of a band's noise that the factors are taken to leave
_RIDGE = 1e-6
_NORMAL_BITS = 16


def has_too_few_complete(pixels: np.ndarray) -> bool:
    """Return whether gaps take most of these valid pixels, or so many that each band's noise cannot be estimated."""
    complete = np.count_nonzero(~np.isnan(pixels).any(axis=1))
    return bool(2 * complete < len(pixels) or complete < 2 * pixels.shape[1] <= len(pixels))


def interpolated(rows: np.ndarray) -> np.ndarray:
    """Return the rows with each NaN on the line between its neighbours, or at an end, equal to the nearest value."""
    missing, filled = np.isnan(rows), rows.copy()
    if not len(gaps := np.flatnonzero(missing)):
        return filled
    width, flat = rows.shape[1], filled.reshape(-1)
    starts = (np.diff(gaps, prepend=-2) > 1) | (gaps % width == 0)
    run = np.cumsum(starts) - 1
    before, after = gaps[starts][run] - 1, gaps[np.roll(starts, -1)][run] + 1
    before, after = np.where((before + 1) % width, before, after), np.where(after % width, after, before)
    flat[gaps] = flat[before] + (flat[after] - flat[before]) * (gaps - before) / np.maximum(after - before, 1)
    return filled


@dataclass(frozen=True, eq=False)
class GapFiller:
    sample: np.ndarray  # valid pixels, with NaN in their gaps

    @staticmethod
    def if_needed(pixels: np.ndarray) -> "GapFiller | None":
        """Return a filler for the scene of these valid pixels, unless enough are complete or too few can teach it."""
        sample = pixels[:_MOST_PIXELS]
        can_learn = np.count_nonzero(~np.isnan(sample), axis=0).min() >= _FEWEST_VALUES
        return GapFiller(sample) if can_learn and has_too_few_complete(pixels) else None

    def filled(self, pixels: np.ndarray) -> np.ndarray:
        """Return valid pixels without gaps. The noise depends on a pixel's values, and not on when it is read."""
        factors, missing = self._factors, np.isnan(pixels)
        filled, (pixel, band) = factors.expected(pixels), np.divmod(np.flatnonzero(missing), pixels.shape[1])
        keys = random_rank(np.where(missing, 0, pixels).view(np.uint64).sum(axis=1), 0)
        lots = random_rank(keys[pixel] + band.astype(np.uint64), 0) >> np.uint64(64 - _NORMAL_BITS)
        filled[pixel, band] += factors.noise[band] * self._normals[lots]
        return filled

    @cached_property
    def _normals(self) -> np.ndarray:
        return np.random.default_rng(0).normal(size=2**_NORMAL_BITS)

    @cached_property
    def _factors(self) -> "_Factors":
        """The model is learnt on first use, because a plain run never asks for it."""
        return _learn_factors(self.sample)


@dataclass(frozen=True, eq=False)
class _Factors:
    centre: np.ndarray
    loadings: np.ndarray  # (factors, bands), for scores of unit variance
    noise: np.ndarray

    def expected(self, pixels: np.ndarray) -> np.ndarray:
        whitened, basis = (pixels - self.centre) / self.noise, self.loadings / self.noise
        fitted = regress_on_known(whitened, basis, ridge=1.0) @ basis
        # A material that the sample lacks leaves a smooth residual, which carries on across a gap.
        residuals, missing = whitened - fitted, np.isnan(pixels)
        fitted += _smoothness(np.where(missing, 0, residuals))[:, None] * interpolated(residuals)
        return np.where(missing, fitted * self.noise + self.centre, pixels)


def _learn_factors(pixels: np.ndarray) -> _Factors:
    """Find the scores from filled pixels, and the loadings and noise from measured values alone, in rounds."""
    (count, bands), missing = pixels.shape, np.isnan(pixels)
    floor = _LEAST_NOISE * (np.sqrt(np.nanmean(pixels**2)) or 1)
    measured, filled = count - missing.sum(axis=0), interpolated(pixels - np.nanmean(pixels, axis=0))
    # A first guess from differences between bands keeps a noisy band from passing for a factor.
    steps = np.diff(np.pad(filled, ((0, 0), (1, 1)), "reflect"), 2)
    noise = np.maximum(np.sqrt(np.sum(steps**2 * ~missing, axis=0) / (6 * measured)), floor)
    most = max(min(_MOST_FACTORS, bands // 2, measured.min() // 4), 1)
    scores = np.random.default_rng(0).normal(size=(count, most))
    for _ in range(_ROUNDS):
        # One step of subspace iteration a round is enough, and far quicker than a decomposition of thousands of bands.
        whitened = (filled - filled.mean(axis=0)) / noise
        scores, sizes, _ = np.linalg.svd(whitened @ np.linalg.qr(whitened.T @ scores)[0], full_matrices=False)
        rank = max(count_signal(np.pad(sizes**2 / count, (0, bands - most)), count), 1)
        design = np.vstack([np.ones(count), np.sqrt(count) * scores.T[:rank]])
        coefficients = regress_on_known(pixels.T, design, _RIDGE).T
        residuals = np.where(missing, 0, pixels - design.T @ coefficients)
        white = (1 - _smoothness(residuals / noise)) @ residuals**2 / (measured - rank - 1)
        leverage = np.sum(np.linalg.qr((coefficients[1:] / noise).T)[0] ** 2, axis=1)
        noise = np.maximum(np.sqrt(white / np.maximum(1 - leverage, _LEAST_FREEDOM)), floor)
        factors = _Factors(coefficients[0], coefficients[1:], noise)
        filled = factors.expected(pixels)
    return factors


def _smoothness(residuals: np.ndarray) -> np.ndarray:
    """Return the share of each row's power that is not white, from the correlation of neighbouring bands."""
    shared, power = np.einsum("pb,pb->p", residuals[:, 1:], residuals[:, :-1]), np.einsum("pb,pb->p", *[residuals] * 2)
    return np.maximum(shared, 0) / np.maximum(power, np.finfo(float).tiny)
