"""Makes a model with one weighting for the whole scene follow each pixel's own noise.

A pixel is first fitted exactly with its own weights. Each band's residual is then scaled by the pixel's weight over the
scene's, and added back to that fit. The gradient of the scene's objective at that fit is now the gradient of the
pixel's own, so the model's solver finds the same abundances, and goes on to apply its penalty and cap.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from unmix.models.step import Estimate
from unmix.models.steps.albedo import Hapke

if TYPE_CHECKING:
    from unmix.models.noise.weighted_fit import WeightedFit

_MOST_VARIANCE = 0.25  # of anything between 0 and 1
_NO_SHADE = 1e-9
_FLATTEST_ALBEDO = 0.02  # the least slope against reflectance, which falls to zero at an albedo of one
_SLOPE_STEP = 1e-4


class Reweighted(NamedTuple):
    targets: np.ndarray  # what the model is to unmix in place of the pixels, in reflectance
    pixels: np.ndarray  # in the units in which they mix linearly
    weights: np.ndarray  # one over their noise, and zero in a missing band
    abundances: np.ndarray | None  # of the exact fit, where it was needed


def in_linear_units(pixels: np.ndarray, noise: np.ndarray, hapke: Hapke | None) -> tuple[np.ndarray, np.ndarray]:
    """Return pixels and their noise as albedo if mixing is intimate, and otherwise as they are."""
    if hapke is None:
        return pixels, noise
    albedo = hapke.albedo(pixels)
    slope = (hapke.albedo(np.maximum(pixels, 0) + _SLOPE_STEP) - albedo) / _SLOPE_STEP
    return albedo, noise * np.fmax(slope, _FLATTEST_ALBEDO)


@dataclass(frozen=True, eq=False)
class PixelNoise:
    """Spectra and noise are in the units in which pixels mix linearly."""

    endmembers: np.ndarray
    groups: np.ndarray  # each endmember's column in the spread
    factors: np.ndarray  # turn the endmembers' weights in a fit into the shares that are reported
    typical: np.ndarray  # each band's noise
    brightest: float | None  # if black is offered too: the most that a pixel may be, over its mixture
    hapke: Hapke | None
    is_uniform: bool  # every pixel has the typical noise
    is_averaged: bool  # the model averages draws, so its support is not that of any one fit
    # Set where the model does not weight by `typical`, and noisy bands are only damped: what the library's errors add.
    misfit_variance: float | None = None

    def reweighted(self, observed: np.ndarray, noise: np.ndarray) -> Reweighted:
        pixels, noise = in_linear_units(observed, noise, self.hapke)
        weights = 1 / noise
        weights[missing := np.isnan(pixels)] = 0
        if self.misfit_variance is not None:
            variance = noise**2 + self.misfit_variance
            abundances, residuals = self.fit.solve(pixels, np.where(missing, 0, variance**-0.5))
            scaled = residuals * np.minimum(np.median(variance, axis=1, keepdims=True) / variance, 1)
        elif self.is_uniform:
            return Reweighted(observed, pixels, weights, None)
        else:
            abundances, residuals = self.fit.solve(pixels, weights)
            scaled = self._rescaled(residuals, weights)
        targets = pixels - residuals + scaled
        return Reweighted(self.hapke.reflectance(targets) if self.hapke else targets, pixels, weights, abundances)

    def with_spread(self, estimate: Estimate, observed: np.ndarray, reweighted: Reweighted) -> Estimate:
        """Return the estimate with the variance that noise causes added to that of any draws."""
        _, pixels, weights, abundances = reweighted
        if not self.is_averaged:
            abundances = self._with_black(estimate.weights)
        elif abundances is None:
            abundances = self.fit.solve(pixels, weights)[0]
        black = int(self.brightest is not None)
        factors, groups = np.pad(self.factors, (0, black)), np.pad(self.groups, (0, black), constant_values=-1)
        variance = self.fit.variances(pixels, weights, abundances, factors, groups)
        if estimate.spread is not None:
            variance += estimate.spread**2
        flags = {"out_of_range": np.asarray(self.hapke.out_of_range(observed).any(axis=1))} if self.hapke else {}
        return replace(estimate, spread=np.sqrt(np.fmin(variance, _MOST_VARIANCE)), extras=estimate.extras | flags)

    @cached_property
    def fit(self) -> "WeightedFit":
        # It is imported here, so that only a run with --noise loads these kernels.
        from unmix.models.noise.weighted_fit import WeightedFit

        library = self.endmembers
        if self.brightest is not None:
            library = np.vstack([self.brightest * library, np.zeros(library.shape[1])])
        return WeightedFit(library, (self.typical**2 + (self.misfit_variance or 0)) ** -0.5)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the prepared fit out, as `Model` does its solvers."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _rescaled(self, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Weight the residuals band by band, and size them to imply the pixel's own noise to the automatic penalty."""
        relative = weights * self.typical
        standard = residuals * weights
        scaled = standard * relative
        misfit, size, level = (np.einsum("pb,pb->p", each, each) for each in (standard, scaled, relative))
        level /= np.count_nonzero(weights, axis=1)
        return scaled * self.typical * np.sqrt(misfit / np.where(size > 0, size * level, 1))[:, None]

    def _with_black(self, weights: np.ndarray) -> np.ndarray:
        if self.brightest is None:
            return weights
        lit = weights / self.brightest
        black = 1 - lit.sum(axis=1, keepdims=True)
        return np.hstack([lit, np.where(np.abs(black) > _NO_SHADE, np.abs(black), 0)])
