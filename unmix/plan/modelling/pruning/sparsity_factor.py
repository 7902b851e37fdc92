"""Chooses the strength of the automatic penalty for a pruned library.

The usual strength is meant for libraries that are mostly absent from a pixel. Every pruned spectrum is in the scene,
so the penalty gains much if pixels are nearly pure, and loses much if they are well mixed. A simulation tells which.
"""

from dataclasses import replace

import numpy as np

from unmix.models.model import Model
from unmix.models.step import Estimate
from unmix.solvers.solution import SPARSITY_FACTOR, SolverSettings

_FACTORS = [SPARSITY_FACTOR * share for share in (0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)]
_MOST_PIXELS = 2000


def choose_sparsity_factor(model: Model, pixels: np.ndarray, noise: np.ndarray, seed: int) -> float:
    """Return the factor that best recovers a pilot fit's abundances, once the fit has been given new noise."""
    random = np.random.default_rng(seed)
    pixels = random.permutation(pixels)[:_MOST_PIXELS]
    disturbance = noise * random.normal(size=pixels.shape)

    def estimate(spectra: np.ndarray, factor: float) -> Estimate:
        return replace(model, settings=SolverSettings(sparsity_factor=factor)).estimate(spectra)

    def simulate(pilot: float) -> tuple[np.ndarray, np.ndarray]:
        known = estimate(pixels, pilot)
        fitted = model.fitted(known)
        # The solver takes all misfit for noise, so the simulation does too.
        level = np.sqrt(np.mean(((pixels - fitted) / noise) ** 2, axis=1, keepdims=True))
        return known.abundances, fitted + level * disturbance

    def mixedness(spectra: np.ndarray) -> float:
        return float(np.sqrt(estimate(spectra, 0.0).abundances).sum())

    # A weak pilot keeps false abundances and a strong one loses true ones. Take the one that looks like the scene.
    real = mixedness(pixels)
    truth, simulated = min(map(simulate, _FACTORS), key=lambda scene: abs(mixedness(scene[1]) - real))
    return min(_FACTORS, key=lambda factor: np.sum((estimate(simulated, factor).abundances - truth) ** 2))
