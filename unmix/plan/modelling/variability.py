"""What a library with several spectra in a class says about how each class varies."""

import math

import numpy as np

from unmix.models.mixing import Draw

_SPECTRA_PER_DRAW = 42
# Added to the library's covariance, as shares of its mean variance: it has too few spectra to stand alone.
_WHITE_SHARE = 0.1
_SMOOTH_SHARE = 0.06
_SMOOTH_OVER = 1 / 9  # of the bands


def within_class_covariance(spectra: np.ndarray, classes: np.ndarray, band_order: np.ndarray) -> np.ndarray | None:
    """Pooled over the classes. None when no class varies."""
    deviations = spectra.copy()
    for label in np.unique(classes):
        deviations[classes == label] -= spectra[classes == label].mean(axis=0)
    variance = float(np.mean(deviations**2))
    if variance <= 1e-20 * np.mean(spectra**2):
        return None
    smooth = np.exp(-np.abs(band_order[:, None] - band_order) / (_SMOOTH_OVER * len(band_order)))
    prior = _WHITE_SHARE * np.eye(len(band_order)) + _SMOOTH_SHARE * smooth
    return deviations.T @ deviations / len(spectra) + variance * prior


def draw_spectra(classes: np.ndarray, count: int, random: np.random.Generator) -> tuple[Draw, ...]:
    """Each draw takes evenly from the classes, and never all of a class that has a choice."""
    labels, hands = np.unique(classes), []
    for label in labels:
        members = np.flatnonzero(classes == label)
        size = max(min(math.ceil(_SPECTRA_PER_DRAW / len(labels)), 3 * len(members) // 4), 1)
        # The least used come first, so that all spectra count equally and the seed matters little.
        used, dealt = np.zeros(len(members)), []
        for _ in range(count):
            chosen = np.argsort(used + random.random(len(members)))[:size]
            used[chosen] += 1
            dealt.append(members[chosen])
        hands.append(dealt)
    return tuple(Draw(np.sort(np.concatenate(parts))) for parts in zip(*hands, strict=True))


def draw_band_weights(spectra: int, bands: int, count: int, random: np.random.Generator) -> tuple[Draw, ...]:
    """A Bayesian bootstrap over bands, for a library that offers no choice of spectra."""
    return tuple(Draw(np.arange(spectra), np.sqrt(random.exponential(size=bands))) for _ in range(count))
