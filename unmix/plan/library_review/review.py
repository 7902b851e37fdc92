"""Runs the checks of a library for one scene, and gives their findings as the summary holds them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from unmix.models.step import Place
from unmix.plan.library_review.confusion import simulate_confusion
from unmix.plan.library_review.mislabels import find_mislabelled
from unmix.plan.matching.decoding import PixelState
from unmix.plan.matching.trial_fit import allows_shade
from unmix.plan.modelling.noise import estimate_noise
from unmix.plan.sampling.sample import sample_pixels
from unmix.plan.scene import Plan
from unmix.readers.cubes.cube import Cube
from unmix.readers.libraries.library import Library

CONFUSED_SHARE = 0.15
_LEAST_LISTED_SHARE = 0.005
_MOST_TESTED = 30
_MOST_BANDS = 256
_SAMPLE_PIXELS = 1024


def review_library(
    cube: Cube, plan: Plan, library: Library, cover: Sequence[float], used: np.ndarray | None
) -> dict[str, Any]:
    """`cover` is the mean of each output band, and `used` lists the model's spectra that the scene used, if known."""
    kept = plan.match.kept
    # Without classes, each spectrum is one.
    labels = np.arange(len(kept))
    if library.classes is not None:
        numbers: dict[str, int] = {}
        labels = np.array([numbers.setdefault(library.classes[index], len(numbers)) for index in kept])
    names = [(library.classes or library.names)[index] for index in kept[np.unique(labels, return_index=True)[1]]]
    bands = plan.outputs.band_of_spectrum[kept]
    class_cover = np.bincount(labels, np.asarray(cover)[bands] / np.bincount(bands)[bands])

    suspects, checked = find_mislabelled(_on_fewer_bands(plan.match.endmembers), labels)
    unused = None if used is None else np.setdiff1d(plan.model.spectra, plan.model.spectra[used])
    return {
        "separability": _separability(cube, plan, labels, names, class_cover) if len(names) > 1 else None,
        "labels_checked": checked,
        "mislabelled": [
            {
                "number": kept[spectrum] + 1,
                "name": library.names[kept[spectrum]],
                "class": names[labels[spectrum]],
                "resembles": names[rival],
                "distance_ratio": ratio,
            }
            for spectrum, rival, ratio in suspects
        ],
        "never_used": None if unused is None else [{"number": at + 1, "name": library.names[at]} for at in unused],
    }


def _separability(cube: Cube, plan: Plan, labels: np.ndarray, names: list[str], cover: np.ndarray) -> dict[str, Any]:
    tested = np.arange(len(names))
    if len(names) > _MOST_TESTED:
        tested = np.argsort(-cover, kind="stable")[: np.clip(np.count_nonzero(cover), 2, _MOST_TESTED)]

    def where_mixing_is_linear(spectra: np.ndarray) -> np.ndarray:
        return plan.model.transform(_on_fewer_bands(spectra), before=Place.CALIBRATION)

    options, spectra = plan.options, where_mixing_is_linear(plan.match.endmembers)
    sample = sample_pixels(cube, plan.mask, _SAMPLE_PIXELS, options.seed, options.workers)
    pixels, state = plan.match.decoding.with_filler_for(sample.stored).apply(sample.stored)
    pixels = pixels[state == PixelState.COMPLETE]
    noise = estimate_noise(where_mixing_is_linear(pixels)) if len(pixels) else np.zeros(spectra.shape[1])
    shapes_only = allows_shade(options)
    confusion = simulate_confusion(spectra, labels, tested, noise, shapes_only=shapes_only, seed=options.seed)

    sizes, classes = np.bincount(labels), []
    pairs: dict[tuple[int, int], float] = {}
    for label, shares in zip(tested, confusion.shares, strict=True):
        rivals = [rival for rival in np.flatnonzero(shares >= _LEAST_LISTED_SHARE) if rival != label]
        rivals.sort(key=shares.__getitem__, reverse=True)
        classes.append(
            {
                "name": names[label],
                "spectra": sizes[label],
                "recovered": shares[label],
                "given_to": [{"name": names[rival], "share": shares[rival]} for rival in rivals],
            }
        )
        pairs |= {(int(label), int(rival)): shares[rival] for rival in rivals if shares[rival] >= CONFUSED_SHARE}
    # A pair is listed once, in its worse direction.
    worst = [pair for pair in pairs if (pairs[pair], pair) > (pairs.get(pair[::-1], 0), pair[::-1])]
    return {
        "mixtures": confusion.mixtures,
        "spectra": confusion.spectra,
        "noise": np.median(noise),
        "free_brightness": shapes_only,
        "class_count": len(names),
        "classes": classes,
        "confused": [
            {"class": names[label], "taken_for": names[rival], "share": pairs[label, rival]}
            for label, rival in sorted(worst, key=lambda pair: -pairs[pair])
        ],
    }


def _on_fewer_bands(spectra: np.ndarray) -> np.ndarray:
    """Average neighbouring bands where there are very many, which bounds the time. Noise averages out with them."""
    count = spectra.shape[1]
    if count <= 2 * _MOST_BANDS:
        return spectra
    starts = np.arange(0, count, -(-count // _MOST_BANDS))
    return np.add.reduceat(spectra, starts, axis=1) / np.diff(starts, append=count)
