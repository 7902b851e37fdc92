"""Finds the spectra that lie far from their own class and close to another."""

from typing import NamedTuple

import numpy as np

from unmix.models.step import lengths

_LEAST_CLASS_SIZE = 3  # of two unlike spectra, either could be the wrong one
_NEIGHBOURS = 3  # more than one, so that two spectra with the same wrong label do not vouch for each other
_BRIGHTNESS_WEIGHT = 0.05  # twice as bright counts as 2° of spectral angle
_LEAST_RATIO = 2.0
_LEAST_DISTANCE = np.radians(2.0)
_MOST_DISTANCES = 4_000_000
_MOST_CHECKED = 1000
_CHUNK = 4096


class Suspect(NamedTuple):
    spectrum: int
    resembles: int  # a class
    ratio: float  # its distance from its own class over that from the other


def find_mislabelled(spectra: np.ndarray, labels: np.ndarray) -> tuple[list[Suspect], int]:
    """Return the suspects, clearest first, and how many spectra were checked. `labels` number the classes from 0.

    The distance from a class is the mean distance from its few nearest spectra, in shape and a little in
    brightness. Of a large library, the spectra farthest from the means of their classes are checked.
    """
    sizes, norms = np.bincount(labels), lengths(spectra)
    checked = np.flatnonzero((sizes[labels] >= _LEAST_CLASS_SIZE) & (len(sizes) > 1))
    members = np.split(np.argsort(labels, kind="stable"), np.cumsum(sizes)[:-1])
    if len(checked) > (most := min(_MOST_CHECKED, _MOST_DISTANCES // len(spectra))):
        checked = checked[np.argsort(_cosines_to_class_means(spectra, norms, labels)[checked], kind="stable")[:most]]

    levels, suspects = _BRIGHTNESS_WEIGHT * np.log(norms), []
    cosines = (spectra[checked] / norms[checked, None]) @ spectra.T / norms
    for spectrum, row in zip(checked, cosines, strict=True):
        distances = np.sqrt(np.maximum(2 - 2 * row, 0) + (levels - levels[spectrum]) ** 2)
        own = members[labels[spectrum]]
        # In a small class, the nearer half counts, or one stray spectrum would cast doubt on the others.
        count = min(_NEIGHBOURS, (len(own) - 1) // 2)
        from_own = _mean_of_nearest(distances[own[own != spectrum]], count)
        if from_own < _LEAST_DISTANCE:
            continue
        distances[own] = np.inf
        nearest = np.argpartition(distances, _NEIGHBOURS)[:_NEIGHBOURS]
        from_rival, rival = min((_mean_of_nearest(distances[members[each]], count), each) for each in labels[nearest])
        if (ratio := from_own / max(from_rival, from_own / 1000)) >= _LEAST_RATIO:
            suspects.append(Suspect(int(spectrum), int(rival), float(ratio)))
    return sorted(suspects, key=lambda suspect: -suspect.ratio), len(checked)


def _mean_of_nearest(distances: np.ndarray, count: int) -> float:
    count = min(count, len(distances))
    return float(np.partition(distances, count - 1)[:count].mean())


def _cosines_to_class_means(spectra: np.ndarray, norms: np.ndarray, labels: np.ndarray) -> np.ndarray:
    # Imported here, so that smaller libraries need not wait for it.
    from scipy.sparse import csr_array

    means = csr_array((1 / norms, (labels, np.arange(len(labels))))) @ spectra
    parts = (slice(start, start + _CHUNK) for start in range(0, len(spectra), _CHUNK))
    products = np.concatenate([np.einsum("sb,sb->s", spectra[part], means[labels[part]]) for part in parts])
    return products / norms / lengths(means)[labels]
