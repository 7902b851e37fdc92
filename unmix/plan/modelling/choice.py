"""Chooses the mixing model for a scene."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from unmix.models.grouping import Grouping
from unmix.models.mixing import Recipe, lengths
from unmix.models.model import Model
from unmix.notes import Note, listed
from unmix.options import Options
from unmix.plan.matching.match import Match
from unmix.plan.modelling.noise import choose_smoother, estimate_noise
from unmix.plan.modelling.pruning.members import prune_library
from unmix.plan.modelling.pruning.sparsity_factor import choose_sparsity_factor
from unmix.plan.modelling.variability import draw_band_weights, draw_spectra, within_class_covariance
from unmix.plan.outputs.abundance_bands import OutputBands
from unmix.plan.sampling.patches import random_cells
from unmix.plan.sampling.scene_pixels import ScenePixels
from unmix.readers.libraries.library import Library
from unmix.solvers.solution import SPARSITY_FACTOR, SolverSettings

_SAMPLE_VALUES = 200_000  # cells × bands
_LARGE_LIBRARY = 50


@dataclass
class ModelChoice:
    model: Model
    decisions: dict[str, Any] = field(default_factory=dict)  # for the summary
    notes: tuple[Note, ...] = ()

    def note(self, text: str) -> None:
        self.notes += (Note("model", text),)

    def amend(self, **recipe: Any) -> None:
        self.model = replace(self.model, recipe=replace(self.model.recipe, **recipe))


def choose_model(
    scene: ScenePixels, library: Library, match: Match, outputs: OutputBands, options: Options
) -> ModelChoice:
    recipe = Recipe(SolverSettings.of(options), options.normalize == "brightness", options.shade)
    choice = ModelChoice(Model(match.endmembers, match.kept, Grouping(outputs.band_of_spectrum[match.kept]), recipe))
    if options.prune or options.spatial:
        _learn_from_scene(choice, scene, library, options)
    if options.weighting == "variability":
        _weigh_by_variability(choice, library, match)
    if options.draws:
        _add_draws(choice, library, options)
    return choice


def suggest_preset(library: Library, options: Options) -> str | None:
    if options.preset or options.draws or options.prune:
        return None
    if library.classes is not None and 1 < len(set(library.classes)) <= len(library.names) / 3:
        return "The library has several spectra in each class; --preset cover often maps cover more accurately."
    if len(library.names) >= _LARGE_LIBRARY:
        return "The library is large; if the scene holds only a few of its materials, try --preset minerals."
    return None


def _learn_from_scene(choice: ModelChoice, scene: ScenePixels, library: Library, options: Options) -> None:
    model = choice.model
    cells = random_cells(scene, int(np.clip(_SAMPLE_VALUES // model.endmembers.shape[1], 256, 1024)), options.seed)
    if not len(cells.places):
        choice.note("No pixel has all the bands used, so --prune and --spatial have nothing to go by and are off.")
        return
    pixels = cells.pixels[cells.usable]
    noise = estimate_noise(pixels)
    choice.decisions["noise"] = noise
    choice.note(
        f"Noise is about {np.median(noise):.2g} ({noise.min():.2g} to {noise.max():.2g}); bands are weighted by it."
    )
    if options.prune:
        # A scene whose brightness is free holds black as well as its materials.
        black = np.zeros((int(model.recipe.shade or model.recipe.normalize), len(noise)))
        kept = prune_library(scene, cells, np.vstack([model.endmembers, black]), noise)
        kept = kept[kept < len(model.spectra)] if (kept < len(model.spectra)).any() else np.arange(len(model.spectra))
        grouping = Grouping(model.grouping.band_of_spectrum[kept])
        model = replace(model, endmembers=model.endmembers[kept], spectra=model.spectra[kept], grouping=grouping)
        names = choice.decisions["pruned_to"] = [library.names[index] for index in model.spectra]
        choice.note(f"Pruned the library to {len(names)} of {len(library.names):,} spectra: {listed(names)}.")
    choice.model = (
        replace(model, smoother=choose_smoother(pixels, noise, model.endmembers)) if options.spatial else model
    )
    choice.amend(covariance=noise**2)
    if options.prune and options.sparsity == "auto" and options.solver != "fcls":
        factor = choice.decisions["sparsity_factor"] = choose_sparsity_factor(choice.model, pixels, noise, options.seed)
        choice.amend(settings=replace(model.recipe.settings, sparsity_factor=factor))
        choice.note(
            f"The penalty is set to {factor / SPARSITY_FACTOR:.0%} of its usual strength, to suit these pixels."
        )


def _classes(model: Model, library: Library) -> np.ndarray:
    return model.spectra if library.classes is None else np.array(library.classes)[model.spectra]


def _weigh_by_variability(choice: ModelChoice, library: Library, match: Match) -> None:
    model, bands = choice.model, match.decoding.bands
    spectra = model.endmembers / lengths(model.endmembers)[:, None] if model.recipe.normalize else model.endmembers
    order = np.argsort(np.argsort(bands if match.wavelength_nm is None else match.wavelength_nm[bands]))
    covariance = within_class_covariance(spectra, _classes(model, library), order)
    choice.decisions["weighted_by_variability"] = covariance is not None
    if covariance is None:
        choice.note("No class has spectra that differ, so there is no variability to weight by.")
    else:
        choice.amend(covariance=covariance)


def _add_draws(choice: ModelChoice, library: Library, options: Options) -> None:
    classes, random = _classes(choice.model, library), np.random.default_rng(options.seed)
    has_choice = len(set(classes)) < len(classes)
    choice.decisions["draws_vary"] = "spectra" if has_choice else "band weights"
    if has_choice:
        choice.amend(draws=draw_spectra(classes, options.draws, random))
    else:
        choice.note("No class has a second spectrum, so draws vary the bands' weights: uncertainty shows misfit only.")
        choice.amend(draws=draw_band_weights(len(classes), choice.model.endmembers.shape[1], options.draws, random))
