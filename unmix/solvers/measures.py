"""Measures how well fitted spectra explain the observed ones."""

import math
from dataclasses import dataclass

import numpy as np

from unmix.solvers.gpg.pixel_batches import read_only
from unmix.solvers.kernels.compilation import kernel, routine
from unmix.solvers.kernels.simd import (
    LANES,
    Pointer,
    address,
    ahead,
    aligned_zeros,
    fma,
    lane_count,
    lanes_below,
    load,
    padded,
    prefetch,
    splat,
    store,
    total,
    where,
)

_MAX_RSNR_DB = 100.0  # libraries often hold pixels of the scene itself, whose fit is exact
_MIXED_AT_ONCE = 4 * LANES  # bands, whose sums stay in registers


@dataclass(frozen=True)
class FitMeasures:
    # Per pixel:
    rsnr_db: np.ndarray
    rmse: np.ndarray
    spectral_angle_deg: np.ndarray
    endmember_count: np.ndarray
    # Per band, over the pixels that have it:
    pixel_count: np.ndarray
    residual_sum: np.ndarray
    residual_square_sum: np.ndarray


def decibels(signal_square: np.ndarray, error_square: np.ndarray) -> np.ndarray:
    """Return their ratio in decibels, kept within ±100."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(error_square == 0, np.inf, signal_square / error_square)
        return np.clip(10 / math.log(10) * np.log(ratio), -_MAX_RSNR_DB, _MAX_RSNR_DB)


class FitMeter:
    def __init__(self, endmembers: np.ndarray) -> None:
        self._endmembers = aligned_zeros(len(endmembers), padded(endmembers.shape[1], _MIXED_AT_ONCE))
        self._endmembers[:, : endmembers.shape[1]] = endmembers

    def measure(self, weights: np.ndarray, observed: np.ndarray) -> FitMeasures:
        """Measure the fit weights @ endmembers. NaN in `observed` (pixels, bands) marks a band to leave out."""
        per_pixel = np.empty((6, len(observed)))
        per_band = aligned_zeros(5, self._endmembers.shape[1])
        per_band[2] = len(observed)
        members = np.empty(len(self._endmembers), dtype=np.int64)
        _measure(self._endmembers, read_only(weights), read_only(observed), members, per_pixel, per_band)
        return _from_sums(per_pixel, per_band[2:, : observed.shape[1]])


def measure_fitted(fitted: np.ndarray, observed: np.ndarray, endmember_count: np.ndarray) -> FitMeasures:
    """Measure a fit that is not a linear mixture of the endmembers. NaN in `observed` marks a band to leave out."""
    present = ~np.isnan(observed)
    observed, fitted = np.where(present, observed, 0), np.where(present, fitted, 0)
    residual = observed - fitted
    pairs = ((observed, observed), (fitted, fitted), (observed, fitted), (residual, residual))
    per_pixel = [*(np.einsum("pb,pb->p", *pair) for pair in pairs), present.sum(axis=1), endmember_count]
    per_band = [values.sum(axis=0) for values in (present, residual, residual**2)]
    return _from_sums(np.array(per_pixel), np.array(per_band))


def _from_sums(per_pixel: np.ndarray, per_band: np.ndarray) -> FitMeasures:
    observed_square, fitted_square, overlap, residual_square, bands, count = per_pixel
    lengths = np.sqrt(observed_square) * np.sqrt(fitted_square)
    cosine = np.divide(overlap, lengths, out=np.zeros_like(overlap), where=lengths > 0)
    return FitMeasures(
        rsnr_db=decibels(observed_square, residual_square),
        rmse=np.sqrt(residual_square / bands),
        spectral_angle_deg=180 / math.pi * np.arccos(np.clip(cosine, -1, 1)),
        endmember_count=count,
        pixel_count=per_band[0],
        residual_sum=per_band[1],
        residual_square_sum=per_band[2],
    )


@kernel
def _measure(
    endmembers: np.ndarray,
    weights: np.ndarray,
    observed: np.ndarray,
    members: np.ndarray,
    per_pixel: np.ndarray,
    per_band: np.ndarray,
) -> None:
    stride, bands = endmembers.shape[1], observed.shape[1]
    pixel = address(per_band)
    fitted, counts = ahead(pixel, stride), ahead(pixel, 2 * stride)
    sums, square_sums = ahead(pixel, 3 * stride), ahead(pixel, 4 * stride)
    for index in range(len(observed)):
        source = ahead(address(observed), index * bands)
        observed_square, present = _copy_pixel(source, bands, pixel), bands
        own_weights = ahead(address(weights), index * weights.shape[1])
        count = _list_nonzero(own_weights, weights.shape[1], address(members))
        _mix(address(endmembers), stride, own_weights, address(members), count, fitted)
        if math.isnan(observed_square):
            observed_square, present = _leave_out_missing(pixel, fitted, bands, counts)

        fitted_square = overlap = residual_square = splat(0.0)
        for at in range(0, bands, LANES):
            value, fit = load(pixel, at), load(fitted, at)
            residual = value - fit
            fitted_square, overlap = fma(fit, fit, fitted_square), fma(value, fit, overlap)
            residual_square = fma(residual, residual, residual_square)
            store(sums, at, load(sums, at) + residual)
            store(square_sums, at, fma(residual, residual, load(square_sums, at)))
        per_pixel[0, index], per_pixel[1, index] = observed_square, total(fitted_square)
        per_pixel[2, index], per_pixel[3, index] = total(overlap), total(residual_square)
        per_pixel[4, index], per_pixel[5, index] = present, count


@routine
def _copy_pixel(source: Pointer, bands: int, pixel: Pointer) -> float:
    """Copy a pixel to padded memory, and return its squared norm."""
    whole, squares = bands - bands % LANES, splat(0.0)
    for at in range(0, whole, LANES):
        values = load(source, at)
        store(pixel, at, values)
        squares = fma(values, values, squares)
        prefetch(ahead(source, at + 2 * bands))
    square = total(squares)
    for band in range(whole, bands):
        pixel[band] = source[band]
        square += source[band] * source[band]
    return square


@routine
def _leave_out_missing(pixel: Pointer, fitted: Pointer, bands: int, counts: Pointer) -> tuple[float, int]:
    """Zero both spectra where the pixel is NaN, and lower those bands' counts.

    Return the pixel's squared norm, and the number of bands that it has.
    """
    zero, squares, present = splat(0.0), splat(0.0), bands
    for at in range(0, bands, LANES):
        lanes = lanes_below(splat(-math.inf), load(pixel, at))
        values = where(lanes, load(pixel, at), zero)
        store(pixel, at, values)
        store(fitted, at, where(lanes, load(fitted, at), zero))
        store(counts, at, load(counts, at) - where(lanes, zero, splat(1.0)))
        squares, present = fma(values, values, squares), present - LANES + lane_count(lanes)
    return total(squares), present


@routine
def _list_nonzero(weights: Pointer, spectra: int, members: Pointer) -> int:
    """List the spectra that have a weight, and return their number. A branch here would often be mispredicted."""
    count = 0
    for spectrum in range(spectra):
        members[count] = spectrum
        count += weights[spectrum] != 0.0
    return count


@routine
def _mix(endmembers: Pointer, stride: int, weights: Pointer, members: Pointer, count: int, fitted: Pointer) -> None:
    """Write the weighted sum of the listed endmembers to `fitted`."""
    for at in range(0, stride, _MIXED_AT_ONCE):
        first = second = third = fourth = splat(0.0)
        for member in range(count):
            weight, part = splat(weights[members[member]]), ahead(endmembers, members[member] * stride + at)
            first, second = fma(weight, load(part, 0), first), fma(weight, load(part, LANES), second)
            third, fourth = fma(weight, load(part, 2 * LANES), third), fma(weight, load(part, 3 * LANES), fourth)
        store(fitted, at, first)
        store(fitted, at + LANES, second)
        store(fitted, at + 2 * LANES, third)
        store(fitted, at + 3 * LANES, fourth)
