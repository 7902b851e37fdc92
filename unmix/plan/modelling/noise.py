"""Estimates each band's noise from the scene, and finds the directions in which the scene varies beyond it."""

import numpy as np

from unmix.models.steps.smoothing import Smoother

_LEAST_NOISE = 1e-4  # as a share of the root mean square of the pixels
_LEAST_OF_TYPICAL = 0.1  # of the median noise; without this floor, one smoothed band would take all the weight
_ROUNDS = 4
_FEWEST_FOR_MEDIAN = 20  # pixels
_MOST_COORDINATES = 24


def estimate_noise(pixels: np.ndarray) -> np.ndarray:
    """Return each band's noise standard deviation, from the residual of its regression on the other bands."""
    count, bands = pixels.shape
    centred = pixels - pixels.mean(axis=0)
    covariance = centred.T @ centred / max(count - 1, 1)
    floor = _LEAST_NOISE**2 * (np.mean(pixels**2) or 1)
    if count < 2 * bands:
        # With too few pixels for the regression, all bands get one level, from the smaller half of the eigenvalues.
        spanned = np.linalg.eigvalsh(covariance)[::-1][: min(count - 1, bands)]
        level = np.mean(spanned[len(spanned) // 2 :]) * (count - 1) / max(count - 1, bands) if count > 2 else 0
        return np.full(bands, np.sqrt(max(level, floor)))

    variance = count / (count - bands) / np.diag(np.linalg.inv(covariance + floor * np.eye(bands)))
    # That regression is biased by the noise in its predictors. Factor analysis takes the bias out.
    for _ in range(_ROUNDS):
        variance = np.maximum(variance, max(floor, _LEAST_OF_TYPICAL**2 * np.median(variance)))
        strengths, axes = np.linalg.eigh(covariance / np.sqrt(np.outer(variance, variance)))
        quiet = bands - min(count_signal(strengths, count), bands // 3)
        shares = axes[:, :quiet] ** 2
        variance = variance * (shares @ strengths[:quiet]) / np.maximum(shares.sum(axis=1), 1e-12)
    return np.sqrt(np.maximum(variance, max(floor, _LEAST_OF_TYPICAL**2 * np.median(variance))))


def estimate_unbiased_noise(pixels: np.ndarray) -> np.ndarray:
    """Return `estimate_noise`, raised where few pixels make it too low for a test of misfit against noise."""
    noise = estimate_noise(pixels)
    if not _FEWEST_FOR_MEDIAN <= len(pixels) < 2 * len(noise):
        return noise
    # The median eigenvalue of noise is close to 1 − c / 3, where c is the ratio of the matrix's sides.
    fewer, more = sorted(pixels.shape)
    level = np.median(np.linalg.svd(pixels, compute_uv=False)) / np.sqrt(more - fewer / 3)
    return np.maximum(noise, level)


def principal_axes(whitened: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the principal axes as rows, strongest first, and how many of them stand above unit noise."""
    centred = whitened - whitened.mean(axis=0)
    strengths, axes = np.linalg.eigh(centred.T @ centred / len(centred))
    return axes.T[::-1], count_signal(strengths, len(centred))


def choose_smoother(pixels: np.ndarray, noise: np.ndarray, endmembers: np.ndarray) -> Smoother:
    """Return a smoother whose axes span the library, or the scene's signal and a large library's main directions."""
    centre = endmembers.mean(axis=0)
    library, whitened = (endmembers - centre) / noise, (pixels - centre) / noise
    span = _main_directions(library)
    if len(span) > _MOST_COORDINATES:
        axes, signal = principal_axes(whitened)
        own = axes[: min(signal, _MOST_COORDINATES)]
        rest = np.vstack([library, whitened.mean(axis=0) * len(library)])
        span = np.vstack([own, _main_directions(rest - rest @ own.T @ own)])[:_MOST_COORDINATES]
    return Smoother(centre, noise, principal_axes(whitened @ span.T)[0] @ span)


def _main_directions(vectors: np.ndarray) -> np.ndarray:
    """Return at least one direction that the vectors span, strongest first, and none due only to rounding."""
    strengths, axes = np.linalg.eigh(vectors.T @ vectors)
    return axes.T[::-1][: max(np.count_nonzero(strengths > 1e-10 * strengths[-1]), 1)]


def count_signal(strengths: np.ndarray, samples: int, margin: float = 1.05) -> int:
    """Count the eigenvalues above `margin` times the largest that unit noise gives (the Marchenko-Pastur edge)."""
    return int(np.count_nonzero(strengths > margin * (1 + np.sqrt(len(strengths) / samples)) ** 2))
