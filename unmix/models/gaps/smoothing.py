"""Lets pixels that lack bands take part in `--spatial`, with coordinates fitted to the bands that they have."""

from dataclasses import dataclass

import numpy as np

from unmix.models.gaps.regression import regress_on_known
from unmix.models.steps.smoothing import Smoother

_RIDGE = 1e-9  # for a pixel with fewer bands than there are coordinates


@dataclass(frozen=True, eq=False)
class GapSmoother(Smoother):
    inner: Smoother

    def context(self, reflectance: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """Return the inner context, followed by the pixel's own coordinates. An invalid pixel must be all NaN."""
        partial = ~usable & ~np.isnan(reflectance).all(axis=-1)
        own = np.zeros((*usable.shape, len(self.axes)))
        own[partial] = regress_on_known((reflectance[partial] - self.centre) / self.noise, self.axes, _RIDGE)
        return np.concatenate([self.inner.context(self._filled(reflectance, own), usable | partial), own], axis=-1)

    def smoothed(self, pixels: np.ndarray, context: np.ndarray) -> np.ndarray:
        inner, own = np.split(context, [-len(self.axes)], axis=1)
        return np.where(np.isnan(pixels), np.nan, self.inner.smoothed(self._filled(pixels, own), inner))

    def _filled(self, pixels: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(pixels), coordinates @ (self.axes * self.noise) + self.centre, pixels)
