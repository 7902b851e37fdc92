"""The plan: everything decided once for a scene, so that no result depends on how it is cut into blocks."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from unmix.models.model import Model
from unmix.notes import Note
from unmix.options import Options
from unmix.plan.matching.match import Match, match
from unmix.plan.modelling.choice import choose_model
from unmix.plan.modelling.suggestion import suggest_preset
from unmix.plan.outputs.abundance_bands import OutputBands, choose_output_bands
from unmix.plan.outputs.layers import LAYERS
from unmix.plan.outputs.truth import TruthPairing, pair_truth
from unmix.plan.sampling.sample import sample_pixels
from unmix.plan.sampling.scene_pixels import ScenePixels
from unmix.readers.cubes.aligned import AlignedRaster, open_mask, open_truth
from unmix.readers.cubes.cube import Cube
from unmix.readers.libraries.library import Library


@dataclass(frozen=True, eq=False)
class Plan:
    match: Match
    model: Model
    outputs: OutputBands
    mask: AlignedRaster | None
    truth: AlignedRaster | None
    pairing: TruthPairing | None
    options: Options
    model_decisions: dict[str, Any]
    suggestion: str | None
    notes: tuple[Note, ...]

    @cached_property
    def layers(self) -> dict[str, tuple[str, ...]]:
        """Return the band names of each layer that this run writes."""
        return {name: bands for name, layer in LAYERS.items() if (bands := layer.band_names(self))}


def make_plan(cube: Cube, library: Library, options: Options) -> Plan:
    outputs = choose_output_bands(library, options.per_spectrum)
    mask = open_mask(options.mask, cube.grid) if options.mask else None
    truth = pairing = None
    if options.truth:
        truth = open_truth(options.truth, cube.grid)
        pairing = pair_truth(options.truth, truth.names, outputs, library)

    sample = sample_pixels(cube, mask)
    matched = match(cube, library, sample, options)
    pixels = ScenePixels(cube, matched.decoding, mask)
    choice = choose_model(pixels, sample, library, matched, outputs, options)

    parts = (cube, library, mask, truth, pairing, matched, choice)
    return Plan(
        match=matched,
        model=choice.model,
        outputs=outputs,
        mask=mask,
        truth=truth,
        pairing=pairing,
        options=options,
        model_decisions=choice.decisions,
        suggestion=suggest_preset(library, options),
        notes=tuple(note for part in parts if part is not None for note in part.notes),
    )
