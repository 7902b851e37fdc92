"""Plans `--preset powders`: the allowances for samples that differ from the library's. Spectra here are albedo."""

import numpy as np

from unmix.models.step import Place
from unmix.models.steps.albedo import Hapke
from unmix.models.steps.finer_grains import FinerGrains
from unmix.models.steps.normalizing import FreeBrightness
from unmix.models.steps.weighting import Weighting
from unmix.plan.modelling.draft import ModelDraft
from unmix.plan.modelling.variability import class_deviations

_MOST_PIXELS = 256
_LEAST_EXCESS = 0.1  # noise alone gives zero, give or take sampling
_LEAST_NOISE = 1e-4  # a misfit below this reflectance is rounding
# Packing and calibration bend the continuum and leave absorption features alone, so smooth errors count for less.
_MOST_SMOOTH_SHARE = 5.0  # times the variance that is independent from band to band
_SMOOTH_OVER = 1 / 3  # of the bands
_WITHIN_CLASS_SHARE = 2.0  # times the smooth variance
_LEAST_ABSORPTION = 0.01  # or bands that absorb nothing would take all the weight


def plan_powders(draft: ModelDraft) -> None:
    pixels, given = draft.pixels[:_MOST_PIXELS], draft.options.given
    if not len(pixels):
        pixels, excess = draft.model.endmembers, _MOST_SMOOTH_SHARE
    else:
        excess = _excess_misfit(draft, pixels)
    draft.decisions["library_is_exact"] = excess < _LEAST_EXCESS
    if excess < _LEAST_EXCESS:
        draft.note("The library fits to within noise, so no allowance is made for grain size or packing.")
        return
    draft.note("The library fits less well than noise allows, so finer grains and a smooth error are allowed for.")
    draft.add(FinerGrains())
    if "normalize" not in given:
        draft.add(FreeBrightness())
    if "weighting" not in given:
        draft.add(Weighting(_error_covariance(draft, pixels.mean(axis=0), min(excess, _MOST_SMOOTH_SHARE))))


def _excess_misfit(draft: ModelDraft, pixels: np.ndarray) -> float:
    """Return the misfit that noise does not explain, as a multiple of the noise's variance, for a typical pixel."""
    if pixels.shape[1] < 3:
        return 0.0
    hapke, model = Hapke(*draft.options.geometry), draft.model
    residuals = hapke.reflectance(model.fitted(model.estimate(pixels))) - hapke.reflectance(pixels)
    # Second differences of white noise have six times its variance, and those of a smooth misfit almost none.
    noise = np.mean(np.diff(residuals[:, np.argsort(draft.band_order)], 2) ** 2, axis=1) / 6
    return float(np.median(np.mean(residuals**2, axis=1) / np.maximum(noise, _LEAST_NOISE**2))) - 1


def _error_covariance(draft: ModelDraft, typical: np.ndarray, smooth_share: float) -> np.ndarray:
    """Return the covariance of the errors expected around a typical albedo, up to a factor."""
    place = draft.band_order / len(typical)
    # An error in grain size moves albedo w in proportion to w (1 − w).
    size = np.maximum(typical, _LEAST_ABSORPTION) * (1 - typical + _LEAST_ABSORPTION)
    correlation = np.eye(len(place)) + smooth_share * np.exp(-np.abs(place[:, None] - place) / _SMOOTH_OVER)
    covariance = correlation * np.outer(size, size) / np.mean(size**2)
    deviations = class_deviations(draft.model.transform(draft.model.endmembers, before=Place.WEIGHTING), draft.classes)
    if (variance := np.mean(deviations**2)) > 1e-20:
        covariance += _WITHIN_CLASS_SHARE * smooth_share * deviations.T @ deviations / (len(deviations) * variance)
    return covariance
