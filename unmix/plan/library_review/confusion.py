"""Measures which classes are taken for each other, by unmixing simulated mixtures of held-out spectra."""

from typing import NamedTuple

import numpy as np

from unmix.arrays import solve
from unmix.models.step import lengths

_FOLDS = 5
_MIXTURES = 1500
_MOST_SPECTRA = 600
_MOST_OF_TESTED = 400  # which leaves room for the closest spectra of the other classes


class Confusion(NamedTuple):
    shares: np.ndarray  # (tested classes, all classes): the part of each one's true fraction that went to each class
    mixtures: int
    spectra: int  # how many of the library's spectra took part


def simulate_confusion(
    spectra: np.ndarray,
    labels: np.ndarray,
    tested: np.ndarray,
    noise: np.ndarray,
    *,
    shapes_only: bool = False,
    seed: int = 0,
) -> Confusion:
    """Mix the `tested` classes in pairs, add each band's `noise`, and unmix by fully constrained least squares.

    `labels` number the classes from 0. Each fold's mixtures are unmixed without the spectra that they were made
    from. A class with one spectrum has to keep it, so only noise can confuse that class. With `shapes_only`, brightness
    is free, and fractions are shares of the signal.
    """
    random, class_count = np.random.default_rng(seed), labels.max() + 1
    chosen = _bounded_library(spectra, labels, tested, random)
    spectra, labels = spectra[chosen], labels[chosen]
    members = [random.permutation(np.flatnonzero(labels == label)) for label in tested]
    present, columns = np.unique(labels, return_inverse=True)
    membership = np.eye(len(present))[columns]

    moved = np.zeros((len(present), len(present)))
    for fold in range(_FOLDS):
        held_out = [own[fold % len(own) :: _FOLDS] for own in members]
        kept = np.ones(len(spectra), dtype=bool)
        for own, held in zip(members, held_out, strict=True):
            kept[held] = len(own) == 1
        true = _random_pairs(held_out, len(spectra), random)
        pixels = true @ spectra + random.normal(size=(len(true), len(noise))) * noise
        if shapes_only:
            true *= lengths(spectra)
            true, found = true / true.sum(axis=1, keepdims=True), _shares_of_signal(spectra[kept], pixels)
        else:
            found = solve(spectra[kept], pixels, solver="fcls").abundances
        moved += confusion_matrix(true @ membership, found @ membership[kept])

    shares = np.zeros((len(tested), class_count))
    shares[:, present] = moved[np.searchsorted(present, tested)]
    return Confusion(shares / shares.sum(axis=1, keepdims=True), _MIXTURES, len(spectra))


def confusion_matrix(true: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Return the fractions of true classes (rows) that were given to each class, summed over (pixels, classes).

    What a pixel's classes lose is shared among those that gain, in proportion to their gains.
    """
    agreed = np.minimum(true, found)
    lost, gained = true - agreed, found - agreed
    return np.diag(agreed.sum(axis=0)) + lost.T @ (gained / np.maximum(gained.sum(axis=1, keepdims=True), 1e-30))


def _shares_of_signal(spectra: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Unmix with free brightness: black, with spectra brighter than any pixel, lifts the constraint on the sum."""
    library = np.vstack([2 * spectra / lengths(spectra)[:, None], np.zeros(spectra.shape[1])])
    lit = solve(library, pixels / lengths(pixels)[:, None], solver="fcls").abundances[:, :-1] + 1e-12
    return lit / lit.sum(axis=1, keepdims=True)


def _random_pairs(held_out: list[np.ndarray], spectrum_count: int, random: np.random.Generator) -> np.ndarray:
    """Return one fold's abundances. Each class leads in turn, and is mixed with another in a uniform proportion."""
    rows, classes = np.arange(_MIXTURES // _FOLDS), len(held_out)
    first = rows % classes
    second = (first + random.integers(1, max(classes, 2), len(rows))) % classes
    sizes, pooled = np.array([len(held) for held in held_out]), np.concatenate(held_out)
    share, abundances = random.random(len(rows)), np.zeros((len(rows), spectrum_count))
    for label, fraction in ((first, share), (second, 1 - share)):
        abundances[rows, pooled[(np.cumsum(sizes) - sizes)[label] + random.integers(sizes[label])]] += fraction
    return abundances


def _bounded_library(
    spectra: np.ndarray, labels: np.ndarray, tested: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Return all the spectra or, of a large library, some of each tested class and their closest rivals."""
    if len(spectra) <= _MOST_SPECTRA:
        return np.arange(len(spectra))
    own = [random.permutation(np.flatnonzero(labels == label))[: _MOST_OF_TESTED // len(tested)] for label in tested]
    others = np.flatnonzero(~np.isin(labels, tested))
    means = np.array([spectra[some].mean(axis=0) for some in own])
    closeness = (means @ spectra.T / lengths(spectra))[:, others]
    each = (_MOST_SPECTRA - sum(map(len, own))) // len(tested)
    if len(others) > each:
        others = others[np.argpartition(-closeness, each, axis=1)[:, :each]].ravel()
    return np.unique(np.concatenate([*own, others]))
