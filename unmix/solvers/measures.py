"""How well fitted spectra explain the observed ones."""

import math
from dataclasses import dataclass

import numpy as np

from unmix.solvers.gpg.pixel_batches import read_only
from unmix.solvers.kernels.compilation import kernel
from unmix.solvers.kernels.simd import LANES, address, ahead, aligned_zeros, fma, load, padded, splat, store, total
from unmix.solvers.kernels.vectors import add_scaled, clear

_MAX_RSNR_DB = 100.0  # libraries often hold pixels of the scene itself, whose fit is exact


@dataclass(frozen=True)
class FitMeasures:
    # Per pixel:
    rsnr_db: np.ndarray
    rmse: np.ndarray
    spectral_angle_deg: np.ndarray
    endmember_count: np.ndarray
    # Per band, over the pixels that have it:
    residual_sum: np.ndarray
    residual_square_sum: np.ndarray


def decibels(signal_square: np.ndarray, error_square: np.ndarray) -> np.ndarray:
    """Their ratio, kept within ±100 dB."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(error_square == 0, np.inf, signal_square / error_square)
        return np.clip(10 * np.log10(ratio), -_MAX_RSNR_DB, _MAX_RSNR_DB)


class FitMeter:
    def __init__(self, endmembers: np.ndarray) -> None:
        self._endmembers = aligned_zeros(len(endmembers), padded(endmembers.shape[1]))
        self._endmembers[:, : endmembers.shape[1]] = endmembers

    def measure(self, weights: np.ndarray, observed: np.ndarray) -> FitMeasures:
        """The fit is weights @ endmembers. NaN in `observed` (pixels, bands) marks a band to leave out."""
        per_pixel = np.empty((6, len(observed)))
        per_band = aligned_zeros(4, self._endmembers.shape[1])
        _measure(self._endmembers, read_only(weights), read_only(observed), per_pixel, per_band)
        return _from_sums(per_pixel, per_band[2:, : observed.shape[1]])


def measure_fitted(fitted: np.ndarray, observed: np.ndarray, endmember_count: np.ndarray) -> FitMeasures:
    """Measure a fit that is not a linear mixture of the endmembers. NaN in `observed` marks a band to leave out."""
    present = ~np.isnan(observed)
    observed, fitted = np.where(present, observed, 0), np.where(present, fitted, 0)
    residual = observed - fitted
    pairs = ((observed, observed), (fitted, fitted), (observed, fitted), (residual, residual))
    per_pixel = [*(np.einsum("pb,pb->p", *pair) for pair in pairs), present.sum(axis=1), endmember_count]
    return _from_sums(np.array(per_pixel), np.array([residual.sum(axis=0), (residual**2).sum(axis=0)]))


def _from_sums(per_pixel: np.ndarray, per_band: np.ndarray) -> FitMeasures:
    observed_square, fitted_square, overlap, residual_square, bands, count = per_pixel
    lengths = np.sqrt(observed_square) * np.sqrt(fitted_square)
    cosine = np.divide(overlap, lengths, out=np.zeros_like(overlap), where=lengths > 0)
    return FitMeasures(
        rsnr_db=decibels(observed_square, residual_square),
        rmse=np.sqrt(residual_square / bands),
        spectral_angle_deg=np.degrees(np.arccos(np.clip(cosine, -1, 1))),
        endmember_count=count,
        residual_sum=per_band[0],
        residual_square_sum=per_band[1],
    )


@kernel
def _measure(
    endmembers: np.ndarray, weights: np.ndarray, observed: np.ndarray, per_pixel: np.ndarray, per_band: np.ndarray
) -> None:
    stride, bands = endmembers.shape[1], observed.shape[1]
    pixel = address(per_band)
    fitted, sums, square_sums = ahead(pixel, stride), ahead(pixel, 2 * stride), ahead(pixel, 3 * stride)
    for index in range(len(observed)):
        clear(fitted, bands)
        count = 0
        for spectrum in range(weights.shape[1]):
            if weights[index, spectrum] != 0.0:
                add_scaled(fitted, weights[index, spectrum], ahead(address(endmembers), spectrum * stride), bands)
                count += 1
        source, present = ahead(address(observed), index * bands), 0
        for band in range(bands):
            missing = math.isnan(source[band])
            pixel[band] = 0.0 if missing else source[band]
            fitted[band] = 0.0 if missing else fitted[band]
            present += not missing

        observed_square = fitted_square = overlap = residual_square = splat(0.0)
        for at in range(0, bands, LANES):
            value, fit = load(pixel, at), load(fitted, at)
            residual = value - fit
            observed_square, fitted_square = fma(value, value, observed_square), fma(fit, fit, fitted_square)
            overlap, residual_square = fma(value, fit, overlap), fma(residual, residual, residual_square)
            store(sums, at, load(sums, at) + residual)
            store(square_sums, at, fma(residual, residual, load(square_sums, at)))
        for row, vector in enumerate((observed_square, fitted_square, overlap, residual_square)):
            per_pixel[row, index] = total(vector)
        per_pixel[4, index], per_pixel[5, index] = present, count
