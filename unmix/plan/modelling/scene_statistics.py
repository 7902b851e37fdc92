"""Plans `--prune` and `--spatial`, which both learn the scene's noise from a sample of small patches."""

from dataclasses import replace

import numpy as np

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
    options = draft.options
    count = int(np.clip(_SAMPLE_VALUES // draft.model.endmembers.shape[1], 256, 1024))
    cells = random_cells(draft.scene, count, options.seed)
    if not len(cells.places):
        draft.note("No pixel has all the bands used, so --prune and --spatial have nothing to go by and are off.")
        return
    pixels = cells.pixels[cells.usable]
    noise = draft.decisions["noise"] = estimate_noise(pixels)
    weighted = "" if options.weighting == "variability" else "; bands are weighted by it"
    draft.note(f"Noise is about {np.median(noise):.2g} ({noise.min():.2g} to {noise.max():.2g}){weighted}.")
    draft.add(Weighting(noise**2))
    if options.prune:
        _prune(draft, cells, noise)
    if options.spatial:
        draft.model = replace(draft.model, smoother=choose_smoother(pixels, noise, draft.model.endmembers))
    if options.prune and options.sparsity == "auto" and SOLVERS[options.solver].has_penalty:
        factor = draft.decisions["sparsity_factor"] = choose_sparsity_factor(draft.model, pixels, noise, options.seed)
        draft.model = replace(draft.model, settings=replace(draft.model.settings, sparsity_factor=factor))
        draft.note(f"The penalty is set to {factor / SPARSITY_FACTOR:.0%} of its usual strength, to suit these pixels.")


def _prune(draft: ModelDraft, cells: Cells, noise: np.ndarray) -> None:
    model, options = draft.model, draft.options
    # With shade or normalising, add a zero spectrum so that pruning allows for brightness.
    black = np.zeros((int(options.shade or options.normalize == "brightness"), len(noise)))
    kept = prune_library(draft.scene, cells, np.vstack([model.endmembers, black]), noise)
    if (kept := kept[kept < len(model.spectra)]).size:
        draft.model = model.with_spectra(kept)
    names = draft.decisions["pruned_to"] = [draft.library.names[index] for index in draft.model.spectra]
    draft.note(f"Pruned the library to {len(names)} of {len(draft.library.names):,} spectra: {listed(names)}.")
