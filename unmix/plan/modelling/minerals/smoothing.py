"""Chooses how `--spatial` smooths a scene of minerals."""

import numpy as np

from unmix.models.steps.gradient_smoothing import GradientSmoother
from unmix.models.steps.smoothing import Smoother
from unmix.plan.modelling.minerals.finding import Finding
from unmix.plan.modelling.minerals.signal import SceneSignal
from unmix.plan.modelling.noise import choose_smoother

_FLAT = 1.5  # the most variance within a flat cell, over that of noise
_FLAT_SHARE = 0.4


def choose_mineral_smoother(signal: SceneSignal, found: Finding) -> Smoother:
    """Average like neighbours if much of the scene is flat. Otherwise smooth along its gradients."""
    cells, black = signal.cells, np.zeros((int(found.brightness_varies), len(signal.noise)))
    smoother = choose_smoother(cells.pixels[cells.usable], signal.noise, np.vstack([found.endmembers, black]))
    deviations = (cells.pixels - cells.means[:, None]) * cells.usable[..., None] / signal.noise @ smoother.axes.T
    is_flat = np.sum(deviations**2, axis=(1, 2)) <= _FLAT * (cells.counts - 1) * len(smoother.axes)
    return smoother if is_flat.mean() >= _FLAT_SHARE else GradientSmoother(smoother.centre, signal.noise, smoother.axes)
