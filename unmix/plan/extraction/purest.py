"""Turns archetypes, which are extremes, into the typical spectra of the pixels that are pure in them."""

from typing import NamedTuple

import numpy as np

from unmix.models.step import lengths
from unmix.plan.extraction.mixing import Brightness, fit, squares, thinned, unit

_PURE = 0.75  # of the largest fraction that any pixel has
_REACH = 5.0  # times the misfit of the pure pixels
_COVER_PIXELS = 5000


class Extraction(NamedTuple):
    """Endmembers found in a sample, the one that covers most first."""

    spectra: np.ndarray  # (count, bands), in reflectance
    pixel: np.ndarray  # for each, the index of the sample's pixel that is most like it


def fractions_and_misfits(
    pixels: np.ndarray, spectra: np.ndarray, brightness: Brightness
) -> tuple[np.ndarray, np.ndarray]:
    """Return the fractions, which are shares of signal if brightness is free, and each pixel's squared residual."""
    weights, residuals = fit(pixels, unit(spectra) if brightness is Brightness.FREE else spectra, brightness)
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300), squares(residuals)


def typical_spectra(pixels: np.ndarray, spectra: np.ndarray, brightness: Brightness, library: np.ndarray) -> np.ndarray:
    """Replace each spectrum by the mean of the nearly pure pixels that differ from it only as its material varies.

    The misfit of those pixels measures that variation.
    """
    fractions, misfits = fractions_and_misfits(pixels, np.vstack([library, spectra]), brightness)
    typical = spectra.copy()
    for index, fraction in enumerate(fractions.T[len(library) :]):
        pure = fraction >= _PURE * fraction.max()
        near = _square_distances(pixels[pure], spectra[index], brightness) <= _REACH**2 * np.median(misfits[pure])
        if fraction.any() and near.any():
            typical[index] = pixels[pure][near].mean(axis=0)
    return typical


def located(
    pixels: np.ndarray, indices: np.ndarray, spectra: np.ndarray, brightness: Brightness, library: np.ndarray
) -> Extraction:
    """Order the spectra by their cover, and give each a pixel of its own. `indices` numbers the pixels."""
    fractions = fractions_and_misfits(thinned(pixels, _COVER_PIXELS), np.vstack([library, spectra]), brightness)[0]
    cover = fractions.sum(axis=0)[len(library) :]
    spectra = spectra[np.argsort(-cover, kind="stable")]
    distances, places = squares(pixels) - 2 * spectra @ pixels.T, []
    for row in distances:
        places.append(row.argmin())
        distances[:, places[-1]] = np.inf
    return Extraction(spectra, indices[places])


def _square_distances(pixels: np.ndarray, spectrum: np.ndarray, brightness: Brightness) -> np.ndarray:
    if brightness is Brightness.FIXED:
        return squares(pixels - spectrum)
    return squares(pixels) - (pixels @ spectrum / lengths(spectrum[None])) ** 2
