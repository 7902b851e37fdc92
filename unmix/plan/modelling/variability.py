"""Plans `--weighting variability` and `--draws` from how the spectra of each class differ."""

import math

import numpy as np

from unmix.models.step import Place
from unmix.models.steps.draws import Draw, Draws
from unmix.models.steps.weighting import Weighting
from unmix.plan.modelling.draft import ModelDraft

_SPECTRA_PER_DRAW = 42
# Added to the library's covariance, as shares of its mean variance: it has too few spectra to stand alone.
_WHITE_SHARE = 0.1
_SMOOTH_SHARE = 0.06
_SMOOTH_OVER = 1 / 9  # of the bands


def weigh_by_variability(draft: ModelDraft) -> None:
    spectra = draft.model.transform(draft.model.endmembers, before=Place.WEIGHTING)
    covariance = within_class_covariance(spectra, draft.classes, draft.band_order)
    draft.decisions["weighted_by_variability"] = covariance is not None
    if covariance is None:
        draft.note("No class has spectra that differ, so there is no variability to weight by.")
    else:
        draft.add(Weighting(covariance))


def add_draws(draft: ModelDraft) -> None:
    classes, count, random = draft.classes, draft.options.draws, np.random.default_rng(draft.options.seed)
    has_choice = len(set(classes)) < len(classes)
    draft.decisions["draws_vary"] = "spectra" if has_choice else "band weights"
    if has_choice:
        draft.add(Draws(draw_spectra(classes, count, random)))
    else:
        draft.note("No class has a second spectrum, so draws vary the bands' weights: uncertainty shows misfit only.")
        draft.add(Draws(draw_band_weights(len(classes), draft.model.endmembers.shape[1], count, random)))


def class_deviations(spectra: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Return each spectrum less the mean of its class."""
    deviations = spectra.copy()
    for label in np.unique(classes):
        deviations[classes == label] -= spectra[classes == label].mean(axis=0)
    return deviations


def within_class_covariance(spectra: np.ndarray, classes: np.ndarray, band_order: np.ndarray) -> np.ndarray | None:
    """Return the covariance pooled over the classes, or None when no class varies."""
    deviations = class_deviations(spectra, classes)
    variance = float(np.mean(deviations**2))
    if variance <= 1e-20 * np.mean(spectra**2):
        return None
    smooth = np.exp(-np.abs(band_order[:, None] - band_order) / (_SMOOTH_OVER * len(band_order)))
    prior = _WHITE_SHARE * np.eye(len(band_order)) + _SMOOTH_SHARE * smooth
    return deviations.T @ deviations / len(spectra) + variance * prior


def draw_spectra(classes: np.ndarray, count: int, random: np.random.Generator) -> tuple[Draw, ...]:
    members = [np.flatnonzero(classes == label) for label in np.unique(classes)]
    return tuple(map(Draw, draw_evenly(members, _SPECTRA_PER_DRAW, count, random)))


def draw_evenly(
    groups: list[np.ndarray], total: int, count: int, random: np.random.Generator, population: int = 0
) -> list[np.ndarray]:
    """Draw about `total` members `count` times, evenly from the groups, and never all of a group that has several.

    With `population`, the number of possible members, each has its own lots, so one more or fewer changes little.
    """
    lots = random.random((count, population))
    by_group = []
    for members in groups:
        size = max(min(math.ceil(total / len(groups)), 3 * len(members) // 4), 1)
        # The least used come first, so that all members count equally and the seed matters little.
        used, drawn = np.zeros(len(members)), []
        for draw in range(count):
            chosen = np.argsort(used + (lots[draw, members] if population else random.random(len(members))))[:size]
            used[chosen] += 1
            drawn.append(members[chosen])
        by_group.append(drawn)
    return [np.sort(np.concatenate(parts)) for parts in zip(*by_group, strict=True)]


def draw_band_weights(spectra: int, bands: int, count: int, random: np.random.Generator) -> tuple[Draw, ...]:
    """Draw the weights of a Bayesian bootstrap over bands, for a library that offers no choice of spectra."""
    return tuple(Draw(np.arange(spectra), np.sqrt(random.exponential(size=bands))) for _ in range(count))
