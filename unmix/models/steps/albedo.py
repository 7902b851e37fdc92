"""Unmixes single-scattering albedo, in which grains in contact mix linearly (`--mixing intimate`).

For grains that scatter isotropically, Hapke's reflectance factor is w H(μ₀) H(μ) / (4 (μ₀ + μ)), where w is the albedo,
μ₀ and μ are the cosines of incidence and emergence, and H(x) = (1 + 2x) / (1 + 2x √(1 − w)).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from unmix.models.step import Estimate, Estimator, Place, Prepare, Problem, Step
from unmix.models.steps.smoothing import Smoother


@dataclass(frozen=True)
class Hapke:
    incidence_deg: float
    emergence_deg: float

    @property
    def _cosines(self) -> tuple[float, float]:
        return math.cos(math.radians(self.incidence_deg)), math.cos(math.radians(self.emergence_deg))

    @property
    def highest_reflectance(self) -> float:
        """The reflectance of grains that absorb nothing."""
        incidence, emergence = self._cosines
        return (1 + 2 * incidence) * (1 + 2 * emergence) / (4 * (incidence + emergence))

    def out_of_range(self, reflectance: np.ndarray) -> np.ndarray:
        """Return where no albedo gives this reflectance."""
        return (reflectance < 0) | (reflectance > self.highest_reflectance)

    def reflectance(self, albedo: np.ndarray) -> np.ndarray:
        incidence, emergence = self._cosines
        albedo = np.clip(albedo, 0, 1)
        root = np.sqrt(1 - albedo)
        return self.highest_reflectance * albedo / ((1 + 2 * incidence * root) * (1 + 2 * emergence * root))

    def albedo(self, reflectance: np.ndarray) -> np.ndarray:
        """Invert `reflectance`, which is a quadratic in √(1 − w). A value out of range gives the nearest albedo."""
        incidence, emergence = self._cosines
        relative = np.clip(reflectance / self.highest_reflectance, 0, 1)
        square, half_linear = 1 + 4 * incidence * emergence * relative, (incidence + emergence) * relative
        root = (np.sqrt(half_linear**2 + square * (1 - relative)) - half_linear) / square
        return 1 - root**2


@dataclass(frozen=True)
class Albedo(Step):
    hapke: Hapke

    place = Place.UNITS
    shares_of = "cross-section"

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        endmembers = self.hapke.albedo(problem.endmembers)
        estimate_albedo = inner(replace(problem, endmembers=endmembers))

        def estimate(pixels: np.ndarray) -> Estimate:
            found = estimate_albedo(self.hapke.albedo(pixels))
            fitted = found.weights @ endmembers if found.fitted is None else found.fitted
            flags = {"out_of_range": np.asarray(self.hapke.out_of_range(pixels).any(axis=1))}
            return replace(found, fitted=self.hapke.reflectance(fitted), extras=found.extras | flags)

        return estimate


@dataclass(frozen=True, eq=False)
class AlbedoSmoother(Smoother):
    """Applies a smoother that was planned in albedo to pixels in reflectance."""

    in_albedo: Smoother
    hapke: Hapke

    def context(self, reflectance: np.ndarray, usable: np.ndarray) -> np.ndarray:
        return self.in_albedo.context(self.hapke.albedo(reflectance), usable)

    def smoothed(self, pixels: np.ndarray, context: np.ndarray) -> np.ndarray:
        smoothed = self.hapke.reflectance(self.in_albedo.smoothed(self.hapke.albedo(pixels), context))
        # Values out of range are passed on, so that the albedo step flags them.
        return np.where(self.hapke.out_of_range(pixels), pixels, smoothed)
