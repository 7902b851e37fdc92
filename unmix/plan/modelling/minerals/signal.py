"""Describes the sampled pixels by the few directions in which they stand above their noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unmix.plan.modelling.noise import count_signal
from unmix.plan.sampling.patches import Cells

_CLEAR_OF_NOISE = 1.5  # a weaker direction is estimated too poorly to hold a mineral of its own
_FEWEST_CELLS = 50
_CONTRAST_KEPT = 0.6  # cell means stand for the pixels if they keep this share of the variance in shape
_MOST_SAMPLES = 2000


@dataclass(frozen=True, eq=False)
class SceneSignal:
    cells: Cells  # in reflectance
    noise: np.ndarray

    @cached_property
    def pixels(self) -> np.ndarray:
        """The sampled pixels, in units of noise."""
        return self.cells.pixels[self.cells.usable] / self.noise

    @cached_property
    def relative_noise(self) -> np.ndarray:
        """Each band's noise as a share of the scene's level."""
        return self.noise / (np.sqrt(np.mean(self.cells.means**2)) or 1)

    @cached_property
    def _decomposition(self) -> tuple[np.ndarray, np.ndarray]:
        strengths, axes = np.linalg.eigh(self.pixels.T @ self.pixels / len(self.pixels))
        rank = max(count_signal(strengths, len(self.pixels), _CLEAR_OF_NOISE), 1)
        axes = axes.T[::-1][:rank]
        return strengths[::-1][:rank], axes * np.where(axes.sum(axis=1, keepdims=True) < 0, -1, 1)

    @property
    def strengths(self) -> np.ndarray:
        """The pixels' mean square along each axis."""
        return self._decomposition[0]

    @property
    def axes(self) -> np.ndarray:
        """The principal axes about black, as rows in units of noise. The first is the scene's typical spectrum."""
        return self._decomposition[1]

    @property
    def rank(self) -> int:
        """The number of axes, which is the number of materials if each has one spectrum throughout the scene."""
        return len(self.axes)

    @cached_property
    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates of cell means, or of pixels where means would blur a fine texture, and each one's noise."""
        pixels, means = self.pixels @ self.axes.T, self.cells.means / self.noise @ self.axes.T
        if len(means) >= _FEWEST_CELLS and _shape_variance(means) >= _CONTRAST_KEPT * _shape_variance(pixels):
            return means, 1 / np.sqrt(self.cells.counts)
        chosen = np.linspace(0, len(pixels) - 1, min(len(pixels), _MOST_SAMPLES)).astype(int)
        return pixels[chosen], np.ones(len(chosen))

    def reflectance(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates @ self.axes * self.noise


def _shape_variance(coordinates: np.ndarray) -> float:
    return float(np.sum(coordinates[:, 1:] ** 2) / max(np.sum(coordinates[:, 0] ** 2), 1e-300))
