"""Holds a model while it is being chosen, with all that the choices may draw on."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from unmix.models.model import Model
from unmix.models.step import Step
from unmix.notes import Note
from unmix.options import Options
from unmix.plan.matching.decoding import PixelState
from unmix.plan.matching.match import Match
from unmix.plan.sampling.scene_pixels import ScenePixels
from unmix.readers.libraries.library import Library


@dataclass
class ModelDraft:
    scene: ScenePixels
    sample: np.ndarray  # stored values (pixels, all bands)
    library: Library
    match: Match
    options: Options
    model: Model
    decisions: dict[str, Any] = field(default_factory=dict)  # for the summary
    notes: tuple[Note, ...] = ()

    def add(self, step: Step) -> None:
        self.model = self.model.with_step(step)

    def note(self, text: str, warning: bool = False) -> None:
        self.notes += (Note("model", text, warning),)

    @property
    def classes(self) -> np.ndarray:
        """The class of each of the model's endmembers. Without classes, each spectrum is one."""
        classes, spectra = self.library.classes, self.model.spectra
        return spectra if classes is None else np.array(classes)[spectra]

    @property
    def band_order(self) -> np.ndarray:
        """The rank of each band used, in order of wavelength."""
        bands, wavelength_nm = self.match.decoding.bands, self.match.wavelength_nm
        return np.argsort(np.argsort(bands if wavelength_nm is None else wavelength_nm[bands]))

    @property
    def pixels(self) -> np.ndarray:
        """The sampled pixels that are complete or were filled, in the endmembers' units. There may be none."""
        pixels, state = self.scene.decoding.apply(self.sample)
        return pixels[state == PixelState.COMPLETE]
