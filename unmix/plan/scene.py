"""The plan: everything decided once for a scene, so that no result depends on how it is cut into blocks."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from unmix.models.model import Model
from unmix.notes import Note
from unmix.options import Options
from unmix.plan.matching.match import Match, match
from unmix.plan.modelling.choice import choose_model, suggest_preset
from unmix.plan.outputs.abundance_bands import OutputBands, choose_output_bands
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
    keep_residuals: bool
    model_decisions: dict[str, Any]
    suggestion: str | None
    notes: tuple[Note, ...]

    @cached_property
    def layers(self) -> dict[str, tuple[str, ...]]:
        """The band names of each output raster."""
        diagnostics: tuple[str, ...] = ("rsnr_db", "rmse", "spectral_angle_deg", "endmember_count", "status")
        if self.truth is not None:
            diagnostics += ("abundance_rsnr_db",)
        layers = {"abundances": self.outputs.names, "diagnostics": diagnostics + self.model.extra_names}
        if self.model.recipe.draws:
            layers["uncertainty"] = self.outputs.names
        if self.keep_residuals:
            layers["residuals"] = tuple(self._band_name(band) for band in self.match.decoding.bands)
        return layers

    def _band_name(self, band: int) -> str:
        if self.match.wavelength_nm is None:
            return f"band {band + 1}"
        return f"band {band + 1} ({self.match.wavelength_nm[band]:g} nm)"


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
    choice = choose_model(pixels, library, matched, outputs, options)

    parts = (cube, library, mask, truth, pairing, matched, choice)
    return Plan(
        match=matched,
        model=choice.model,
        outputs=outputs,
        mask=mask,
        truth=truth,
        pairing=pairing,
        keep_residuals=options.residuals,
        model_decisions=choice.decisions,
        suggestion=suggest_preset(library, options),
        notes=tuple(note for part in parts if part is not None for note in part.notes),
    )
