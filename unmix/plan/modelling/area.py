"""Plans `--preset area`: fractions of ground area, from a library whose spectra are not quite the scene's."""

import math
from dataclasses import replace

import numpy as np

from unmix.models.grouping import Grouping
from unmix.models.step import Borrowed, Estimate, Place
from unmix.models.steps.borrowing import Borrowing
from unmix.models.steps.draws import Draw, Draws
from unmix.models.steps.fitted_brightness import FittedBrightness
from unmix.models.steps.levelling import Levelling
from unmix.models.steps.sharpening import Sharpening
from unmix.models.steps.uncertainty import Uncertainty
from unmix.models.steps.weighting import Weighting
from unmix.models.steps.whole_fit import WholeFitWithSpread
from unmix.plan.modelling.draft import ModelDraft
from unmix.plan.modelling.exactness import compare_with_draws, draws_leave_no_doubt, leaves_only_noise
from unmix.plan.modelling.noise import estimate_noise, estimate_unbiased_noise
from unmix.plan.modelling.pruning.sparsity_factor import choose_sparsity_factor
from unmix.plan.modelling.variability import class_deviations, draw_band_weights, draw_evenly

_LEAST_SAMPLE = 50  # with fewer pixels, the scene's statistics mean little and pixels would explain themselves
_MOST_SPECTRA_FOR_TRIALS = 300  # trying weak penalties on a larger library can take minutes

_NORMALIZING_POWER = 0.2
_LEAST_LEVEL = 0.1  # of the mean level, so that a band near zero does not take all the weight
_SCENE_SHARE = 0.1  # the scene's covariance stands in for variability that the library does not show
_NOISE_SHARE = 10.0  # whitening must not magnify noise, which borrowed pixels carry too
_RIDGE = 0.0003  # of the library's variance

_SPECTRA_PER_DRAW = 66  # smaller draws fit too loosely, and larger ones differ too little
_MOST_CLASSES_FOR_ALL_DRAWS = 100  # with more, every draw is large, so fewer are made
_LEAST_DRAWS = 3
_BORROWED_PER_DRAW = 24
# One number needs fewer spectra than the fractions do.
_SPECTRA_FOR_BRIGHTNESS, _BORROWED_STEP_FOR_BRIGHTNESS = 18, 3
_LEAST_FRACTION = 0.35  # a pixel is borrowed for a class that fills this much of it, so absent classes get none
_MOST_PILOT_PRODUCTS = 300_000  # sampled pixels × spectra in a draw, which bounds the time to plan
_SHARPENING = 1.1
_BORROWED_SHARPENING = 1.8  # the pull towards equal shares would act twice through a borrowed pixel

_SPREAD_FACTOR = 1.7  # the draws share the library's faults, so errors exceed their spread
_MISFIT_FACTOR = 0.4  # the share of a misfit that is taken to have moved the fractions too
_DIFFERENCE_FACTOR = 0.6  # the share of its difference from the draws that is taken for the error of a plain fit
_SMALL_SAMPLE_DEVIATION = 0.05


def plan_area(draft: ModelDraft) -> None:
    pixels, random, plain = draft.pixels, np.random.default_rng(draft.options.seed), draft.model
    noise = estimate_unbiased_noise(pixels if len(pixels) else plain.endmembers)
    draft.decisions["library_is_exact"] = False
    if len(pixels) >= _LEAST_SAMPLE and leaves_only_noise(plain.endmembers, pixels, noise):
        _adapt_to_noise(draft, pixels, noise)
        _plan_for_exact_library(draft, random, least_deviation=0.0)
        return
    classes = Grouping(np.unique(draft.classes, return_inverse=True)[1])
    _level_and_weigh(draft, classes, pixels)
    if not draft.options.draws:
        draft.add(FittedBrightness(Draw(np.arange(len(plain.endmembers)))))
        return

    draws = _library_draws(draft, classes, random)
    _add_draws(draft, classes, draws)
    least_variance, separation = _SMALL_SAMPLE_DEVIATION**2, _class_separation(draft, classes)
    if len(pixels) < _LEAST_SAMPLE:
        draft.note(f"With under {_LEAST_SAMPLE} pixels, the draws use the library alone.")
    else:
        pixels = pixels[: max(_MOST_PILOT_PRODUCTS // len(draws[0].spectra), _LEAST_SAMPLE)]
        pilot = replace(draft.model, grouping=classes).estimate(pixels)
        compared = compare_with_draws(plain, pilot, classes, pixels, noise, draft.band_order)
        draft.decisions["mismatch"] = compared.mismatch
        if len(draws) > 1 and (compared.library_is_exact or draws_leave_no_doubt(pilot, classes, separation)):
            draft.model = plain
            if not compared.noise_is_overstated:
                _adapt_to_noise(draft, pixels, noise)
            _plan_for_exact_library(draft, random, least_deviation=_DIFFERENCE_FACTOR * compared.deviation)
            return
        _borrow_pixels(draft, classes, draws, pixels, pilot.abundances, random)
        least_variance = _mean_variance(draft.model.estimate(pixels[::4]))
    draft.add(Uncertainty(_SPREAD_FACTOR, least_variance, _MISFIT_FACTOR**2 / separation))
    draft.add(Sharpening(classes, _SHARPENING))


def _adapt_to_noise(draft: ModelDraft, pixels: np.ndarray, noise: np.ndarray) -> None:
    """Weigh the bands by their noise, and choose the strength of the penalty for it."""
    options = draft.options
    if "weighting" not in options.given:
        draft.add(Weighting(noise**2))
    if options.sparsity == "auto" and len(draft.model.endmembers) <= _MOST_SPECTRA_FOR_TRIALS:
        factor = draft.decisions["sparsity_factor"] = choose_sparsity_factor(draft.model, pixels, noise, options.seed)
        draft.model = replace(draft.model, settings=replace(draft.model.settings, sparsity_factor=factor))


def _plan_for_exact_library(draft: ModelDraft, random: np.random.Generator, least_deviation: float) -> None:
    """Solve with the whole library, and take the uncertainty from a bootstrap over the bands."""
    draft.decisions["library_is_exact"] = True
    draft.note("The library fits the scene so closely that it is used as it is, with no allowance for other variants.")
    if draws := draft.options.draws:
        spectra, bands = draft.model.endmembers.shape
        draft.add(WholeFitWithSpread(Draws(draw_band_weights(spectra, bands, draws, random))))
        draft.add(Uncertainty(1.0, least_deviation**2, 0.0))


def _level_and_weigh(draft: ModelDraft, classes: Grouping, pixels: np.ndarray) -> None:
    """Weigh bands by their level, then whiten against the variation within classes and across the scene."""
    options, endmembers = draft.options, draft.model.endmembers
    if options.normalize == "none":
        level = np.sqrt(np.mean(_class_means(endmembers, classes) ** 2, axis=0))
        level = np.maximum(level, _LEAST_LEVEL * level.mean()) if level.any() else np.ones(len(level))
        draft.add(Levelling(level / level.mean(), 0.0 if "normalize" in options.given else _NORMALIZING_POWER))
    if "weighting" in options.given:
        return
    spectra, sample = (draft.model.transform(each, before=Place.WEIGHTING) for each in (endmembers, pixels))
    labels, sizes = classes.band_of_spectrum, np.bincount(classes.band_of_spectrum)
    deviations = class_deviations(spectra, labels)
    covariance = (deviations.T / sizes[labels]) @ deviations / len(sizes)
    library_variance = np.trace(covariance) + _class_means(spectra, classes).var(axis=0).sum()
    if len(sample) > 1:
        covariance += _SCENE_SHARE * np.cov(sample.T, bias=True) + _NOISE_SHARE * np.diag(estimate_noise(sample) ** 2)
    draft.add(Weighting(covariance + _RIDGE * (library_variance or 1) * np.eye(len(covariance))))


def _library_draws(draft: ModelDraft, classes: Grouping, random: np.random.Generator) -> tuple[Draw, ...]:
    asked = draft.options.draws
    count = min(asked, max(asked * _MOST_CLASSES_FOR_ALL_DRAWS // len(classes.bands), _LEAST_DRAWS))
    if count < asked:
        draft.note(f"With {len(classes.bands):,} classes every draw is large, so {count} are made.")
    members = [np.flatnonzero(classes.band_of_spectrum == label) for label in classes.bands]
    return tuple(map(Draw, draw_evenly(members, _SPECTRA_PER_DRAW, count, random)))


def _add_draws(draft: ModelDraft, classes: Grouping, draws: tuple[Draw, ...]) -> None:
    """Add the draws, and before them a fit of brightness to an even part of the first."""
    spectra, labels = draws[0].spectra, classes.band_of_spectrum[draws[0].spectra]
    by_class = [spectra[labels == label] for label in np.unique(labels)]
    most = math.ceil(_SPECTRA_FOR_BRIGHTNESS / len(by_class))
    part = np.sort(np.concatenate([own[:: math.ceil(len(own) / most)] for own in by_class]))
    draft.add(FittedBrightness(Draw(part, borrowed=draws[0].borrowed[::_BORROWED_STEP_FOR_BRIGHTNESS])))
    draft.add(Draws(draws))


def _class_separation(draft: ModelDraft, classes: Grouping) -> float:
    """Return the squared distances of the class means from their centre, summed, in the solver's units."""
    means = _class_means(draft.model.transform(draft.model.endmembers, before=Place.CAP), classes)
    return float(len(means) * means.var(axis=0).sum()) or math.inf


def _mean_variance(estimate: Estimate) -> float:
    return float(np.mean(np.asarray(estimate.spread) ** 2))


def _borrow_pixels(
    draft: ModelDraft,
    classes: Grouping,
    draws: tuple[Draw, ...],
    pixels: np.ndarray,
    pilot: np.ndarray,
    random: np.random.Generator,
) -> None:
    """Give each draw some sampled pixels, taken evenly from the classes that the `pilot` abundances find in them."""
    rich = [np.flatnonzero(fractions > _LEAST_FRACTION) for fractions in classes.total(pilot).T]
    if not (rich := sorted(filter(len, rich), key=len, reverse=True)[:_BORROWED_PER_DRAW]):
        return
    chosen = draw_evenly(rich, _BORROWED_PER_DRAW, len(draws), random, population=len(pixels))
    used = np.unique(np.concatenate(chosen))
    draft.add(Borrowing(Borrowed(pixels[used], Sharpening(classes, _BORROWED_SHARPENING).sharpened(pilot[used]))))
    pairs = zip(draws, chosen, strict=True)
    draws = tuple(draw._replace(borrowed=np.searchsorted(used, np.unique(own))) for draw, own in pairs)
    _add_draws(draft, classes, draws)
    draft.decisions["borrowed_pixels"] = len(used)
    draft.note(f"The draws also use {len(used)} of the scene's own pixels, as the mixtures that the library finds.")


def _class_means(spectra: np.ndarray, classes: Grouping) -> np.ndarray:
    return classes.total(spectra.T).T / np.bincount(classes.band_of_spectrum)[:, None]
