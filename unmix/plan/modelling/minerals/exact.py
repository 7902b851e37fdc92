"""Looks for library spectra that explain the scene to within its noise."""

import numpy as np

from unmix.models.steps.illumination import with_free_brightness
from unmix.plan.modelling.minerals.finding import Finding, LibraryFit
from unmix.plan.modelling.minerals.signal import SceneSignal
from unmix.plan.modelling.noise import count_signal
from unmix.plan.modelling.pruning.members import constrained_misfit, needed_members, whitened, with_rare_members
from unmix.plan.modelling.pruning.subset_search import MOST_MEMBERS
from unmix.plan.sampling.scene_pixels import ScenePixels

_SIGNIFICANCE = 5.0  # standard deviations
_HARMLESS_BIAS = 0.01  # of the variance of noise
_MOST_CONSTANT_MEMBERS = 3
_SPARE_MEMBERS = 12
_DARK = 0.3  # of the scene's level; a darker spectrum can pass for shade


def exact_members(signal: SceneSignal, spectra: np.ndarray) -> list[int] | None:
    """Return the spectra that explain the sample at some brightness of each pixel, or None if none do."""
    if signal.rank > MOST_MEMBERS:
        return None
    library, cells = with_free_brightness(spectra) / signal.noise, whitened(signal.cells, signal.noise)
    members = needed_members(library, cells, fixed=[len(spectra)], most=2 * signal.rank + _SPARE_MEMBERS)[1:]
    return members if members and explains(signal, spectra[members]) else None


def explains(signal: SceneSignal, spectra: np.ndarray) -> bool:
    """Say whether what these spectra leave of the sample is random, rather than an error that follows the signal."""
    pixels, (count, bands) = signal.pixels, signal.pixels.shape
    span = np.linalg.qr((spectra / signal.noise).T)[0]
    residuals = pixels - pixels @ span @ span.T
    predictors = np.linalg.qr(pixels @ signal.axes[: len(spectra)].T)[0]
    systematic, terms = np.sum((predictors.T @ residuals) ** 2), predictors.shape[1]
    spare_bands = max(bands - len(spectra), 1)
    level = max((np.sum(residuals**2) - systematic) / (max(count - terms, 1) * spare_bands), 1)
    by_chance = terms * spare_bands + _SIGNIFICANCE * np.sqrt(2 * terms * spare_bands)
    # Enough spectra can patch any mismatch, but then the scene does not vary along their directions.
    constant = constant_members(signal, spectra)
    harmless = (_HARMLESS_BIAS / 4 if constant else _HARMLESS_BIAS) * count * spare_bands
    return constant <= _MOST_CONSTANT_MEMBERS and systematic <= level * by_chance + harmless


def constant_members(signal: SceneSignal, spectra: np.ndarray) -> int:
    """Return how many more spectra there are than directions in their span along which the sample has signal."""
    span = np.linalg.qr((spectra / signal.noise).T)[0]
    means = signal.cells.means / signal.noise * np.sqrt(signal.cells.counts)[:, None]
    ranks = [
        count_signal(np.linalg.eigvalsh(coordinates.T @ coordinates / len(coordinates)), len(coordinates))
        for coordinates in (signal.pixels @ span, means @ span)
    ]
    return len(spectra) - max(ranks)


def finish_exact(
    scene: ScenePixels, signal: SceneSignal, spectra: np.ndarray, members: list[int], gain: np.ndarray | None = None
) -> Finding:
    """Decide whether brightness varies, and add the spectra of rare patches."""
    cells, noise = signal.cells, signal.noise
    if gain is None and (evenly_lit := _evenly_lit_members(signal, spectra, members)):
        kept, rare_pixels = with_rare_members(scene, cells, spectra, noise, evenly_lit)
        return Finding(LibraryFit.EXACT, kept, spectra[kept], brightness_varies=False, rare_pixels=rare_pixels)
    fit, spectra = (LibraryFit.EXACT, spectra) if gain is None else (LibraryFit.CALIBRATED, spectra * gain)
    kept, rare_pixels = with_rare_members(scene, cells, with_free_brightness(spectra), noise, [len(spectra), *members])
    kept = kept[kept < len(spectra)]
    return Finding(fit, kept, spectra[kept], gain=gain, rare_pixels=rare_pixels)


def _evenly_lit_members(signal: SceneSignal, spectra: np.ndarray, members: list[int]) -> list[int] | None:
    """Return spectra that explain the sample as well and as simply without a free brightness, if there are any."""
    library, cells = spectra / signal.noise, whitened(signal.cells, signal.noise)
    searched = needed_members(library, cells, most=2 * len(members) + _SPARE_MEMBERS) or members
    added = spectra[np.setdiff1d(searched, members)]
    if len(searched) > len(members) and (added.mean(axis=1) < _DARK * signal.cells.means.mean()).any():
        searched = members

    def cost(endmembers: np.ndarray) -> float:
        # Each endmember fits one unit of noise, and is charged two (Akaike's criterion).
        return float(np.mean(cells.counts)) * constrained_misfit(endmembers, cells.means) + 2 * len(endmembers)

    even = min(searched, members, key=lambda subset: cost(library[subset]))
    return even if cost(library[even]) <= cost(with_free_brightness(library[members])) else None
