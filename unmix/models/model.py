"""From pixels in reflectance to abundances, with every choice for the scene already made."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from unmix.models.grouping import Grouping
from unmix.models.mixing import Estimate, Mixer, Recipe
from unmix.models.smoothing import RADIUS, Smoother
from unmix.solvers.measures import FitMeter


@dataclass(frozen=True, eq=False)
class Model:
    endmembers: np.ndarray  # (spectra, bands used), in the cube's reflectance
    spectra: np.ndarray  # the library index of each
    grouping: Grouping
    recipe: Recipe
    smoother: Smoother | None = None

    @property
    def halo(self) -> int:
        """How many pixels around a block the smoother needs."""
        return RADIUS if self.smoother else 0

    @property
    def extra_names(self) -> tuple[str, ...]:
        return ("shade",) * self.recipe.shade + ("brightness",) * self.recipe.normalize

    @cached_property
    def meter(self) -> FitMeter:
        return FitMeter(self.endmembers)

    @cached_property
    def _mixer(self) -> Mixer:
        return Mixer(self.endmembers, self.recipe, self.grouping)

    def __getstate__(self) -> dict[str, Any]:
        """Each process prepares its own solvers, which are larger than the library and aligned in memory."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def estimate(self, pixels: np.ndarray, partial: np.ndarray) -> Estimate:
        """`pixels` is (pixels, bands). Those flagged `partial` have NaN in some bands, and are solved on the rest."""
        if not partial.any():
            return self._mixer.estimate(pixels)
        groups: dict[bytes, list[int]] = {}
        for index in np.flatnonzero(partial):
            groups.setdefault(np.isnan(pixels[index]).tobytes(), []).append(int(index))
        parts = [self._mixer.estimate(pixels[~partial])]
        for members in groups.values():
            bands = np.flatnonzero(~np.isnan(pixels[members[0]]))
            mixer = Mixer(self.endmembers[:, bands], self.recipe.on_bands(bands), self.grouping)
            parts.append(mixer.estimate(pixels[members][:, bands]))
        return _joined(parts, np.argsort(np.concatenate([np.flatnonzero(~partial), *groups.values()])))


def _joined(parts: list[Estimate], order: np.ndarray) -> Estimate:
    def join(values: list[Any]) -> Any:
        return None if values[0] is None else np.concatenate(values)[order]

    arrays = {
        name: join([getattr(part, name) for part in parts]) for name in ("abundances", "weights", "converged", "spread")
    }
    return Estimate(**arrays, extras={name: join([part.extras[name] for part in parts]) for name in parts[0].extras})
