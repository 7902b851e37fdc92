"""Compares abundances with the truth."""

from typing import NamedTuple

import numpy as np

from unmix.plan.outputs.truth import TruthPairing
from unmix.solvers.measures import decibels


class TruthErrors(NamedTuple):
    """Holds sums over the pixels that have both an estimate and a truth. Blocks add up term by term."""

    pixels: np.ndarray
    # One value per truth band:
    true: np.ndarray
    true_squared: np.ndarray
    estimated: np.ndarray
    absolute: np.ndarray
    squared: np.ndarray
    # Over the output bands that the truth lacks, whose true abundance is zero:
    stray_absolute: np.ndarray
    stray_squared: np.ndarray


def compare_with_truth(
    pairing: TruthPairing, abundances: np.ndarray, truth: np.ndarray
) -> tuple[TruthErrors, np.ndarray]:
    """Return the error sums, and each pixel's abundance RSNR (NaN without truth). Both arrays are (bands, pixels)."""
    # Reference maps often hold zero in every band where nothing was mapped.
    known = np.isfinite(truth).all(axis=0) & (truth != 0).any(axis=0)
    truth, abundances = truth[:, known].astype(np.float64), abundances[:, known]
    estimated = pairing.estimated(abundances)
    stray = abundances[pairing.truth_band_of_output < 0].astype(np.float64)
    true_squared, squared, stray_squared = truth**2, (estimated - truth) ** 2, (stray**2).sum(axis=0)

    rsnr_db = np.full(known.shape, np.nan)
    rsnr_db[known] = decibels(true_squared.sum(axis=0), squared.sum(axis=0) + stray_squared)
    errors = TruthErrors(
        pixels=known.sum(),
        true=truth.sum(axis=1),
        true_squared=true_squared.sum(axis=1),
        estimated=estimated.sum(axis=1),
        absolute=np.sqrt(squared).sum(axis=1),
        squared=squared.sum(axis=1),
        stray_absolute=stray.sum(),
        stray_squared=stray_squared.sum(),
    )
    return errors, rsnr_db
