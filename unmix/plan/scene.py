"""Makes every decision once for a scene, so that no result depends on how it is cut into blocks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from unmix.models.model import Model
from unmix.notes import Note
from unmix.options import Options
from unmix.plan.endmembers import settle_endmembers
from unmix.plan.matching.fit_check import band_count_warnings, fit_warnings
from unmix.plan.matching.match import Match
from unmix.plan.modelling.choice import choose_model
from unmix.plan.modelling.suggestion import suggest_preset
from unmix.plan.outputs.abundance_bands import OutputBands, choose_output_bands
from unmix.plan.outputs.layers import LAYERS
from unmix.plan.outputs.truth import TruthPairing, pair_truth
from unmix.plan.sampling.masks import Mask, choose_mask
from unmix.plan.stated_noise import StatedNoise, settle_noise
from unmix.plan.unrelated_spectra import refuse_what_needs_an_image
from unmix.readers.cubes.aligned import AlignedRaster, open_truth_for
from unmix.readers.cubes.cube import Cube
from unmix.readers.libraries.library import Library
from unmix.readers.marks.opening import EndmemberSource


@dataclass(frozen=True, eq=False)
class Plan:
    match: Match
    model: Model
    outputs: OutputBands
    mask: Mask | None
    truth: AlignedRaster | None
    pairing: TruthPairing | None
    options: Options
    endmember_decisions: dict[str, Any]  # empty unless spectra came from the scene
    model_decisions: dict[str, Any]
    suggestion: str | None
    notes: tuple[Note, ...]
    noise: StatedNoise | None = None

    @cached_property
    def layers(self) -> dict[str, tuple[str, ...]]:
        """Return the band names of each layer that this run writes."""
        return {name: bands for name, layer in LAYERS.items() if (bands := layer.band_names(self))}


def make_plan(images: Sequence[Cube], source: EndmemberSource, options: Options) -> tuple[Plan, Library]:
    """Plan for one cube, or for several that differ only in their pixels. Also return the library as it is used."""
    cube = images[0]
    if cube.sample_names is not None:
        refuse_what_needs_an_image(cube, source, options)
    mask = choose_mask(cube, options)
    materials = (*source.names, *(source.classes or ())) if isinstance(source, Library) else ()
    truth = open_truth_for(options.truth, cube, materials) if options.truth else None
    noise_file = None
    if options.noise:
        from unmix.readers.cubes.noise_file import open_noise

        noise_file = open_noise(options.noise, cube)
    endmembers = settle_endmembers(images, mask, source, options)
    library, matched, sample = endmembers.library, endmembers.match, endmembers.sample.stored
    outputs = choose_output_bands(library, options.per_spectrum)
    extracted = endmembers.decisions.get("extracted", {}).get("count", 0)
    pairing = pair_truth(str(options.truth), truth, outputs, library, extracted) if truth else None

    noise = None if noise_file is None else settle_noise(noise_file, endmembers.scene, options)
    stated = noise[0] if noise else None
    choice = choose_model(endmembers.scene, sample, library, matched, outputs, options, noise)
    warnings = band_count_warnings(matched, library, options) + fit_warnings(choice.model, matched, sample, options)
    parts = (cube, library, mask, truth, pairing, matched, stated, choice)
    plan = Plan(
        match=matched,
        model=choice.model,
        outputs=outputs,
        mask=mask,
        truth=truth,
        pairing=pairing,
        options=options,
        endmember_decisions=endmembers.decisions,
        model_decisions=choice.decisions,
        suggestion=suggest_preset(library, options),
        notes=(*(note for part in parts if part is not None for note in part.notes), *warnings),
        noise=stated,
    )
    return plan, library
