"""Turns pixels in reflectance into abundances, with every choice for the scene already made."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from unmix.models.gaps.patterns import by_pattern
from unmix.models.grouping import Grouping
from unmix.models.step import Estimate, Estimator, Outcome, Place, Problem, Step, joined, prepare_steps
from unmix.models.steps.smoothing import RADIUS, Smoother
from unmix.solvers.measures import FitMeasures, FitMeter, measure_fitted
from unmix.solvers.solution import SolverSettings

if TYPE_CHECKING:
    from unmix.models.noise.pixel_noise import PixelNoise


@dataclass(frozen=True, eq=False)
class Model:
    endmembers: np.ndarray  # (spectra, bands used), in the cube's reflectance
    spectra: np.ndarray  # the library index of each
    grouping: Grouping
    settings: SolverSettings
    steps: tuple[Step, ...] = ()  # outermost first
    smoother: Smoother | None = None  # applied before the steps, since it needs a pixel's neighbours
    noise: "PixelNoise | None" = None  # applied around the smoother and the steps, since it needs each pixel's noise

    def with_step(self, step: Step) -> "Model":
        """Return the model with this step in its place. It replaces any step of the same type."""
        others = [other for other in self.steps if type(other) is not type(step)]
        return replace(self, steps=tuple(sorted([*others, step], key=lambda each: each.place)))

    def with_spectra(self, kept: np.ndarray) -> "Model":
        """Return the model with only these of its endmembers."""
        return replace(
            self, endmembers=self.endmembers[kept], spectra=self.spectra[kept], grouping=self.grouping.of(kept)
        )

    def transform(self, spectra: np.ndarray, before: Place) -> np.ndarray:
        """Return spectra in reflectance as a step at the place `before` would see them."""
        for step in self.steps:
            if step.place < before:
                spectra = step.transform(spectra)
        return spectra

    @property
    def halo(self) -> int:
        """The number of pixels around a block that the smoother needs."""
        return RADIUS if self.smoother else 0

    @property
    def diagnostics(self) -> tuple[str, ...]:
        """The bands that the steps add to diagnostics.tif."""
        return tuple(name for step in reversed(self.steps) for name in step.diagnostics)

    @property
    def gives_spread(self) -> bool:
        return self.noise is not None or any(step.gives_spread for step in self.steps)

    @property
    def shares_of(self) -> str:
        """The quantity that the fractions are shares of, as set by the outermost step that changes it."""
        return next((step.shares_of for step in self.steps if step.shares_of), "area")

    def estimate(self, pixels: np.ndarray, partial: np.ndarray | None = None) -> Estimate:
        """Unmix (pixels, bands). Those flagged `partial` have NaN in some bands, and are solved on the rest."""
        if partial is None or not partial.any():
            return self._estimator(pixels)
        complete, left = np.flatnonzero(~partial), np.flatnonzero(partial)
        parts = [(complete, self._estimator(pixels[complete]))]
        if self._gap_estimator:
            parts.append((left, found := self._gap_estimator(pixels[left] if len(complete) else pixels)))
            left = left[found.outcome == Outcome.UNSOLVED]
        if len(left):
            parts += [
                (rows, self._estimate_on_fewer_bands(pixels[rows])) for rows in by_pattern(np.isnan(pixels), left)
            ]
        return joined(parts, len(pixels))

    def fitted(self, estimate: Estimate) -> np.ndarray:
        """Return the fitted spectra, in reflectance."""
        return estimate.weights @ self.endmembers if estimate.fitted is None else estimate.fitted

    def measure(self, estimate: Estimate, observed: np.ndarray) -> FitMeasures:
        """Compare the fitted spectra with the observed ones."""
        if estimate.fitted is None:
            return self._meter.measure(estimate.weights, observed)
        return measure_fitted(estimate.fitted, observed, np.count_nonzero(estimate.weights, axis=1))

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the model without its solvers, which are large and aligned in memory. Each process makes its own."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def _meter(self) -> FitMeter:
        return FitMeter(self.endmembers)

    @cached_property
    def _estimator(self) -> Estimator:
        return prepare_steps(self.steps, self._problem)

    @cached_property
    def _gap_estimator(self) -> Estimator | None:
        # It is imported here because most scenes have no gaps, and it brings in every step.
        from unmix.models.gaps.chain import prepare_for_gaps

        return prepare_for_gaps(self.steps, self._problem)

    @property
    def _problem(self) -> Problem:
        return Problem(self.endmembers, self.grouping, np.arange(self.endmembers.shape[1]), self.settings)

    def _estimate_on_fewer_bands(self, pixels: np.ndarray) -> Estimate:
        bands = np.flatnonzero(~np.isnan(pixels[0]))
        problem = Problem(self.endmembers[:, bands], self.grouping, bands, self.settings)
        found = prepare_steps(self.steps, problem)(pixels[:, bands])
        if found.fitted is None:
            return found
        fitted = np.full(pixels.shape, np.nan)
        fitted[:, bands] = found.fitted
        return replace(found, fitted=fitted)
