"""Makes every decision once for a scene, so that no result depends on how it is cut into blocks."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from unmix.errors import NoValidPixelError
from unmix.models.model import Model
from unmix.notes import Note
from unmix.options import Options
from unmix.plan.matching.fit_check import band_count_warnings, fit_warnings
from unmix.plan.matching.match import Match, match
from unmix.plan.modelling.choice import choose_model
from unmix.plan.modelling.suggestion import suggest_preset
from unmix.plan.outputs.abundance_bands import OutputBands, choose_output_bands
from unmix.plan.outputs.layers import LAYERS
from unmix.plan.outputs.truth import TruthPairing, pair_truth
from unmix.plan.sampling.masks import Mask, choose_mask
from unmix.plan.sampling.scene_pixels import ScenePixels
from unmix.plan.sampling.series import SeriesSample, sample_series
from unmix.readers.cubes.aligned import AlignedRaster, open_truth
from unmix.readers.cubes.cube import Cube
from unmix.readers.libraries.library import Library

_SAMPLE_PIXELS = 1024
_WIDER_SAMPLE_PIXELS = 4096


@dataclass(frozen=True, eq=False)
class Plan:
    match: Match
    model: Model
    outputs: OutputBands
    mask: Mask | None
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


def make_plan(cube: Cube, library: Library, options: Options, later_images: Sequence[Cube] = ()) -> Plan:
    """Plan for a cube, and for any later images that differ from it only in their pixels."""
    outputs = choose_output_bands(library, options.per_spectrum)
    mask = choose_mask(cube, options)
    truth = pairing = None
    if options.truth:
        truth = open_truth(options.truth, cube.grid)
        pairing = pair_truth(options.truth, truth.names, outputs, library)

    images = [cube, *later_images]
    sample, matched = _sample_and_match(images, mask, library, options)
    pixels = ScenePixels(images[sample.first_usable_image(matched.decoding)], matched.decoding, mask)
    choice = choose_model(pixels, sample.stored, library, matched, outputs, options)
    warnings = band_count_warnings(matched, library, options)
    warnings += fit_warnings(choice.model, matched, sample.stored, options)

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
        notes=(*(note for part in parts if part is not None for note in part.notes), *warnings),
    )


def _sample_and_match(
    images: Sequence[Cube], mask: Mask | None, library: Library, options: Options
) -> tuple[SeriesSample, Match]:
    """Match on a small sample. Before dropping a band, taking a rare scale or refusing the scene, use a wider one."""
    sample = sample_series(images, mask, _SAMPLE_PIXELS, options.workers)
    if len(images) == 1 and 2 * len(sample.stored) < _SAMPLE_PIXELS:
        # The sample holds every valid pixel.
        return sample, match(images[0], library, sample.stored, options)
    with suppress(NoValidPixelError):
        if not (matched := match(images[0], library, sample.stored, options)).is_tentative:
            return sample, matched
    sample = sample_series(images, mask, _WIDER_SAMPLE_PIXELS, options.workers)
    return sample, match(images[0], library, sample.stored, options)
