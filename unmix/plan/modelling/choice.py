"""Chooses the mixing model for a scene."""

from collections.abc import Callable
from dataclasses import replace
from pkgutil import resolve_name

import numpy as np

from unmix.models.grouping import Grouping
from unmix.models.model import Model
from unmix.models.steps.cap import CappedMean
from unmix.models.steps.normalizing import FreeBrightness, Normalizing
from unmix.models.steps.shade import Shade
from unmix.options import Options
from unmix.options.presets import PRESETS
from unmix.plan.matching.match import Match
from unmix.plan.modelling.draft import ModelDraft
from unmix.plan.outputs.abundance_bands import OutputBands
from unmix.plan.sampling.scene_pixels import ScenePixels
from unmix.plan.stated_noise import NoiseSample, StatedNoise
from unmix.plan.unrelated_spectra import spaced_apart
from unmix.readers.libraries.library import Library
from unmix.solvers.solution import SolverSettings


def _keep_spectra_apart(draft: ModelDraft) -> None:
    if draft.options.spatial:
        text = "The spectra of a table are not neighbours, so --spatial is off."
        draft.note(text, warning="spatial" in draft.options.given)
    draft.scene, draft.options = spaced_apart(draft.scene), replace(draft.options, spatial=False)


def _add_normalizing(draft: ModelDraft) -> None:
    # Shares of an albedo's signal would mean nothing, so grains keep their shares of cross-section.
    draft.add(FreeBrightness() if draft.options.mixing == "intimate" else Normalizing())


def _add_shade(draft: ModelDraft) -> None:
    draft.add(Shade())
    if draft.options.normalize == "brightness":
        draft.note(
            "Normalising removes brightness before the fit, so --shade finds almost none; the brightness band shows "
            "it. For a shade fraction, add --normalize none.",
            warning=True,
        )


def _learns_from_pixels(options: Options) -> bool:
    return bool(options.prune or options.spatial or (options.preset and PRESETS[options.preset].has_own_steps))


def _note_filling(draft: ModelDraft) -> None:
    if draft.scene.decoding.filler:
        draft.note(
            "Too few pixels have every band used, so the model is chosen from pixels with their gaps filled. "
            "Each pixel is still solved on the bands that it has."
        )


def _part(name: str) -> Callable[[ModelDraft], None]:
    """Return a call of the planner `module:function` in this folder, which is imported only if it is wanted."""
    return lambda draft: resolve_name(f"{__package__}.{name}")(draft)


# Each row says when a part of the model is wanted, and plans it. A part may use those above it.
_PARTS: tuple[tuple[Callable[[Options], object], Callable[[ModelDraft], None]], ...] = (
    (_learns_from_pixels, _note_filling),
    (lambda options: options.mixing == "intimate", _part("intimate:begin_in_albedo")),
    (lambda options: options.normalize == "brightness", _add_normalizing),
    (lambda options: options.shade, _add_shade),
    (lambda options: options.preset == "minerals", _part("minerals:plan_minerals")),
    (
        lambda options: options.preset != "minerals" and (options.prune or options.spatial),
        _part("scene_statistics:learn_from_scene"),
    ),
    # Stated noise is not applied to a neighbour that lacks bands, so its noisy ones would count in full.
    (lambda options: options.spatial and not options.noise, _part("scene_statistics:smooth_pixels_with_gaps")),
    (lambda options: options.preset == "powders" and options.mixing == "intimate", _part("powders:plan_powders")),
    (lambda options: options.weighting == "variability", _part("variability:weigh_by_variability")),
    (lambda options: options.preset == "area", _part("area:plan_area")),
    (lambda options: options.preset != "area" and options.draws, _part("variability:add_draws")),
    (lambda options: options.draws and options.max_endmembers, lambda draft: draft.add(CappedMean())),
    (lambda options: options.mixing == "intimate", _part("intimate:return_to_reflectance")),
)


def choose_model(
    scene: ScenePixels,
    sample: np.ndarray,
    library: Library,
    match: Match,
    outputs: OutputBands,
    options: Options,
    noise: tuple[StatedNoise, NoiseSample] | None = None,
) -> ModelDraft:
    grouping = Grouping(outputs.band_of_spectrum[match.kept])
    model = Model(match.endmembers, match.kept, grouping, SolverSettings.of(options))
    scene = replace(scene, decoding=scene.decoding.with_filler_for(sample))
    draft = ModelDraft(scene, sample, library, match, options, model)
    if scene.cube.sample_names is not None:
        _keep_spectra_apart(draft)
    for is_wanted, plan_part in _PARTS:
        if is_wanted(draft.options):
            plan_part(draft)
    if noise is not None:
        from unmix.plan.modelling.noise_weighting import weigh_by_stated_noise

        weigh_by_stated_noise(draft, *noise)
    return draft
