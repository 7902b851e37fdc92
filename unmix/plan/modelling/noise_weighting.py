"""Plans `--noise` around a model that is otherwise complete."""

from dataclasses import replace

import numpy as np

from unmix.models.noise.pixel_noise import PixelNoise, in_linear_units
from unmix.models.step import Place, lengths
from unmix.models.steps.albedo import Albedo
from unmix.models.steps.draws import Draws
from unmix.models.steps.illumination import BRIGHTEST
from unmix.models.steps.mass import MassShares
from unmix.models.steps.normalizing import Normalizing
from unmix.models.steps.shade import Shade
from unmix.models.steps.weighting import Weighting
from unmix.plan.modelling.draft import ModelDraft
from unmix.plan.stated_noise import NoiseSample, StatedNoise


def weigh_by_stated_noise(draft: ModelDraft, stated: StatedNoise, sample: NoiseSample) -> None:
    model, steps = draft.model, {type(step): step for step in draft.model.steps}
    hapke = albedo.hapke if isinstance(albedo := steps.get(Albedo), Albedo) else None
    endmembers = hapke.albedo(model.endmembers) if hapke else model.endmembers
    pixels, noise = in_linear_units(*sample, hapke)
    factors = lengths(endmembers) if Normalizing in steps else np.ones(len(endmembers))
    if isinstance(mass := steps.get(MassShares), MassShares):
        factors = factors * mass.mass_per_cross_section
    has_free_brightness = "brightness" in model.diagnostics
    part = PixelNoise(
        endmembers=endmembers,
        groups=model.grouping.column_of_spectrum,
        factors=factors,
        typical=np.median(noise, axis=0) if hapke else stated.typical,
        brightest=BRIGHTEST if has_free_brightness else 1.0 if Shade in steps else None,
        hapke=hapke,
        is_uniform=stated.image is None and hapke is None,
        is_averaged=Draws in steps,
    )
    weighting = next((step for step in model.steps if step.place is Place.WEIGHTING), None)
    # Normalising divides by a norm that counts every band alike, so weights inside it would come too late.
    is_normalised = any(step.place is Place.BRIGHTNESS for step in model.steps)
    if is_normalised or (isinstance(weighting, Weighting) and weighting.covariance.ndim == 2):
        part = replace(part, misfit_variance=_misfit_variance(part, pixels, noise))
        draft.note(
            "This model has its own treatment of bands, so --noise damps those that are noisier than the rest of "
            "their pixel, and leaves the other weights alone."
        )
    else:
        draft.add(Weighting(part.typical**2))
        draft.note(f"Bands are weighted by the stated noise{', not the estimated one' * (weighting is not None)}.")
    draft.decisions["stated_noise"] = stated.typical
    draft.model = replace(draft.model, noise=part)


def _misfit_variance(part: PixelNoise, pixels: np.ndarray, noise: np.ndarray) -> float:
    """Return the typical squared residual that noise does not account for."""
    weights = np.where(np.isnan(pixels), 0, 1 / noise)
    residuals = part.fit.solve(pixels, weights)[1]
    shares = weights**2 / np.maximum(np.sum(weights**2, axis=1, keepdims=True), 1e-300)
    return max(float(np.median(np.sum(shares * (residuals**2 - noise**2), axis=1))), 0.0)
