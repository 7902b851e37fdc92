"""Plans `--prune` and `--spatial`, which both learn the scene's noise from a sample of small patches."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from unmix.models.gaps.smoothing import GapSmoother
from unmix.models.steps.weighting import Weighting
from unmix.notes import listed
from unmix.plan.modelling.draft import ModelDraft
from unmix.plan.modelling.noise import choose_smoother, estimate_noise
from unmix.plan.modelling.pruning.members import prune_library
from unmix.plan.modelling.pruning.sparsity_factor import choose_sparsity_factor
from unmix.plan.sampling.patches import Cells, random_cells
from unmix.solvers.catalogue import SOLVERS
from unmix.solvers.solution import SPARSITY_FACTOR

_SAMPLE_VALUES = 200_000  # cells × bands


def learn_from_scene(draft: ModelDraft) -> None:
    if (sampled := sample_and_weigh_by_noise(draft)) is None:
        return
    cells, noise = sampled
    if draft.options.prune:
        _prune(draft, cells, noise)
    if draft.options.spatial:
        smoother = choose_smoother(cells.pixels[cells.usable], noise, draft.model.endmembers)
        draft.model = replace(draft.model, smoother=smoother)
    if draft.options.prune:
        suit_penalty(draft, cells, noise)


def smooth_pixels_with_gaps(draft: ModelDraft) -> None:
    if draft.scene.decoding.filler and (inner := draft.model.smoother):
        draft.model = replace(draft.model, smoother=GapSmoother(inner.centre, inner.noise, inner.axes, inner))


def sample_and_weigh_by_noise(
    draft: ModelDraft, estimate: Callable[[np.ndarray], np.ndarray] = estimate_noise
) -> tuple[Cells, np.ndarray] | None:
    """Weight the bands by their noise, and return the sampled cells and the noise, or None if no pixel is whole."""
    count = int(np.clip(_SAMPLE_VALUES // draft.model.endmembers.shape[1], 256, 1024))
    cells = random_cells(draft.scene, count, draft.options.seed)
    if not len(cells.places):
        draft.note("No pixel has all the bands used, so --prune and --spatial have nothing to go by and are off.")
        return None
    noise = draft.decisions["noise"] = estimate(cells.pixels[cells.usable])
    weighted = "" if draft.options.weighting == "variability" else "; bands are weighted by it"
    draft.note(f"Noise is about {np.median(noise):.2g} ({noise.min():.2g} to {noise.max():.2g}){weighted}.")
    draft.add(Weighting(noise**2))
    return cells, noise


def suit_penalty(draft: ModelDraft, cells: Cells, noise: np.ndarray) -> None:
    """Set the strength of an automatic penalty to suit how mixed the pixels are."""
    options = draft.options
    if options.sparsity == "auto" and SOLVERS[options.solver].has_penalty:
        factor = choose_sparsity_factor(draft.model, cells.pixels[cells.usable], noise, options.seed)
        draft.decisions["sparsity_factor"] = factor
        draft.model = replace(draft.model, settings=replace(draft.model.settings, sparsity_factor=factor))
        draft.note(f"The penalty is set to {factor / SPARSITY_FACTOR:.0%} of its usual strength, to suit these pixels.")


def record_pruning(draft: ModelDraft) -> None:
    """Record which of the library's spectra the model has kept."""
    names = draft.decisions["pruned_to"] = [draft.library.names[index] for index in np.unique(draft.model.spectra)]
    draft.note(f"Pruned the library to {len(names)} of {len(draft.library.names):,} spectra: {listed(names)}.")


def _prune(draft: ModelDraft, cells: Cells, noise: np.ndarray) -> None:
    model, options = draft.model, draft.options
    # With shade or normalising, add a zero spectrum so that pruning allows for brightness.
    black = np.zeros((int(options.shade or options.normalize == "brightness"), len(noise)))
    kept = prune_library(draft.scene, cells, np.vstack([model.endmembers, black]), noise)
    if (kept := kept[kept < len(model.spectra)]).size:
        draft.model = model.with_spectra(kept)
    record_pruning(draft)
