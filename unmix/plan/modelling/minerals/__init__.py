"""Plans `--preset minerals`."""

from dataclasses import replace

import numpy as np

from unmix.models.steps.illumination import Illumination
from unmix.models.steps.rare_spectra import RareSpectra
from unmix.models.steps.weighting import Weighting
from unmix.plan.modelling.draft import ModelDraft
from unmix.plan.modelling.minerals.finding import Finding, LibraryFit
from unmix.plan.modelling.minerals.library import MineralLibrary
from unmix.plan.modelling.minerals.record import record_finding
from unmix.plan.modelling.minerals.search import find_minerals
from unmix.plan.modelling.minerals.selection import KEEPING_RISE
from unmix.plan.modelling.minerals.signal import SceneSignal
from unmix.plan.modelling.minerals.smoothing import choose_mineral_smoother
from unmix.plan.modelling.noise import estimate_unbiased_noise
from unmix.plan.modelling.scene_statistics import (
    learn_from_scene,
    record_pruning,
    sample_and_weigh_by_noise,
    suit_penalty,
)

_BAND_TO_BAND = 0.04  # an approximate library's error that is independent in each band, as a share of a pixel's level


def plan_minerals(draft: ModelDraft) -> None:
    options = draft.options
    if not options.prune or (sampled := sample_and_weigh_by_noise(draft, estimate_unbiased_noise)) is None:
        _free_brightness(draft)
        if options.spatial and not options.prune:
            learn_from_scene(draft)
        return
    signal, library = SceneSignal(*sampled), MineralLibrary.of(draft)
    found = find_minerals(draft.scene, signal, library)
    draft.model = replace(draft.model.with_spectra(found.members), endmembers=found.endmembers)
    record_pruning(draft)
    if found.brightness_varies:
        _free_brightness(draft)
    if options.spatial:
        draft.model = replace(draft.model, smoother=choose_mineral_smoother(signal, found))
    if found.fit is LibraryFit.APPROXIMATE:
        _allow_for_mismatch(draft, signal, library, found)
    else:
        suit_penalty(draft, signal.cells, signal.noise)
    record_finding(draft, signal, library, found)


def _free_brightness(draft: ModelDraft) -> None:
    """Let brightness vary, unless the user has chosen how to treat it."""
    if "shade" not in draft.options.given and draft.options.normalize != "brightness":
        draft.add(Illumination())
        draft.note("Each pixel's brightness is fitted too, and is a band of the diagnostics; --no-shade holds it at 1.")


def _allow_for_mismatch(draft: ModelDraft, signal: SceneSignal, library: MineralLibrary, found: Finding) -> None:
    if "weighting" not in draft.options.given:
        draft.add(Weighting(library.variability + np.diag(_BAND_TO_BAND**2 + signal.relative_noise**2)))
    if found.rare_count:
        draft.add(RareSpectra(np.arange(len(found.members))[-found.rare_count :], KEEPING_RISE))
    if draft.options.sparsity == "auto":
        # The automatic penalty would take the mismatch for noise, and remove minerals that are there.
        draft.decisions["sparsity_factor"] = 0.0
        draft.model = replace(draft.model, settings=replace(draft.model.settings, sparsity_factor=0.0))
