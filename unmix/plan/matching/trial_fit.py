"""Fits a few pixels quickly, to compare readings of the stored values before the model is chosen."""

import numpy as np

from unmix.arrays import Fit, solve
from unmix.options import Options

TRIAL_PIXELS = 96
_TRIAL_SPECTRA = 1500


def allows_shade(options: Options) -> bool:
    """Return whether the model lets a pixel be darker than any mixture of the library."""
    return options.shade or options.normalize == "brightness"


def trial_fit(pixels: np.ndarray, spectra: np.ndarray, shade: bool) -> Fit:
    """Fit the first pixels by fully constrained least squares. `shade` adds a black spectrum."""
    black = np.zeros((int(shade), spectra.shape[1]))
    spectra = np.vstack([spectra[:: 1 + len(spectra) // _TRIAL_SPECTRA], black])
    return solve(spectra, pixels[:TRIAL_PIXELS], solver="fcls")
