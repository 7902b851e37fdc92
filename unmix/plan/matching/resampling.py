"""Puts library spectra on the sensor's bands."""

from typing import NamedTuple

import numpy as np

from unmix.plan.matching.band_weights import BandWeights, Row

_SIGMA_PER_FWHM = 1 / np.sqrt(8 * np.log(2))
_SAME_NM = 0.06
_ROUNDED_NM = 0.51  # headers often round to whole nanometres
_SHORT_GAP_NM = 50.0
_SHORT_GAP_CHANNELS = 3
_FINER = 0.75
_LEAST_COVERED = 0.95
_ROWS_AT_ONCE = 512


class Response(NamedTuple):
    weights: BandWeights
    method: str  # empty where the wavelengths are the same
    widths_guessed: bool = False


def spectral_response(
    sensor_nm: np.ndarray, sensor_fwhm_nm: np.ndarray | None, library_nm: np.ndarray, library_fwhm_nm: np.ndarray | None
) -> Response:
    order = np.argsort(library_nm, kind="stable")
    if len(sensor_nm) == len(library_nm):
        sensor_order = np.argsort(sensor_nm, kind="stable")
        tolerance = min(_ROUNDED_NM, 0.2 * np.median(local_spacing(sensor_nm)))
        for rows, columns in ((np.arange(len(order)),) * 2, (sensor_order, order)):
            if np.abs(sensor_nm[rows] - library_nm[columns]).max() <= tolerance:
                return Response(BandWeights([Row(each, np.ones(1)) for each in columns[np.argsort(rows), None]]), "")

    nodes, spacing = library_nm[order], local_spacing(library_nm[order])
    spanned = spanned_intervals(nodes)
    share = (np.append(spanned, 0) + np.append(0, spanned)) / 2
    fwhm = np.minimum(local_spacing(sensor_nm), 0.1 * sensor_nm) if sensor_fwhm_nm is None else sensor_fwhm_nm
    resolution = spacing if library_fwhm_nm is None else np.maximum(spacing, _FINER * library_fwhm_nm[order])
    nearest = _nearest_nodes(nodes, sensor_nm)
    coincide = np.abs(nodes[nearest] - sensor_nm) <= _SAME_NM
    # One grid with some bands left out on either side is still one grid.
    same_grid = coincide.mean() > 0.5 and np.median(spacing[nearest] / local_spacing(sensor_nm)) > _FINER

    methods, widths_guessed = set(), False
    weights = [Row(order[:0], np.zeros(0))] * len(sensor_nm)
    for band, (centre, width, node) in enumerate(zip(sensor_nm, fwhm, nearest, strict=True)):
        if resolution[node] < _FINER * width and not (same_grid and coincide[band]):
            widths_guessed = sensor_fwhm_nm is None
            sigma = width * _SIGMA_PER_FWHM
            near = slice(
                np.searchsorted(nodes, centre - 5 * sigma, "right"), np.searchsorted(nodes, centre + 5 * sigma)
            )
            gaussian = np.exp(-0.5 * ((nodes[near] - centre) / sigma) ** 2) * share[near]
            if gaussian.sum() >= _LEAST_COVERED * sigma * np.sqrt(2 * np.pi):
                weights[band] = Row(order[near], gaussian / gaussian.sum())
                methods.add("a Gaussian response" + (" from the band spacing" if sensor_fwhm_nm is None else ""))
                continue
        above = int(np.searchsorted(nodes, centre))
        if coincide[band]:
            weights[band] = Row(order[node : node + 1], np.ones(1))
        elif 0 < above < len(nodes) and spanned[above - 1]:
            towards = (centre - nodes[above - 1]) / spanned[above - 1]
            weights[band] = Row(order[above - 1 : above + 1], np.array([1 - towards, towards]))
            methods.add("linear interpolation")
    return Response(BandWeights(weights), " and ".join(sorted(methods)), widths_guessed)


def _nearest_nodes(nodes: np.ndarray, wavelength_nm: np.ndarray) -> np.ndarray:
    """Return the index of the sorted node nearest to each wavelength. Of equally near ones, the first wins."""
    above = np.searchsorted(nodes, wavelength_nm)
    lower, upper = nodes[np.maximum(above - 1, 0)], nodes[np.minimum(above, len(nodes) - 1)]
    return np.searchsorted(nodes, np.where(wavelength_nm - lower <= upper - wavelength_nm, lower, upper))


def spanned_intervals(nodes: np.ndarray) -> np.ndarray:
    """Return the intervals between sorted wavelengths, with zero for a wide gap such as a removed water band."""
    intervals, spacing = np.diff(nodes), local_spacing(nodes)
    widest = np.clip(2.5 * np.minimum(spacing[1:], spacing[:-1]), 30.0, np.maximum(110.0, 0.1 * nodes[1:]))
    return np.where(intervals <= widest, intervals, 0)


def local_spacing(wavelength_nm: np.ndarray) -> np.ndarray:
    """Return the median interval around each band, which gaps and overlaps do not sway."""
    order = np.argsort(wavelength_nm, kind="stable")
    intervals = np.diff(wavelength_nm[order]) if len(order) > 1 else wavelength_nm
    around = np.lib.stride_tricks.sliding_window_view(np.pad(intervals, 4, mode="reflect"), 8)
    spacing = np.empty(len(order))
    spacing[order] = np.maximum(np.median(around, axis=1)[: len(order)], 1e-6)
    return spacing


def resample(spectra: np.ndarray, library_nm: np.ndarray | None, weights: BandWeights | None) -> tuple[np.ndarray, int]:
    """Return (spectra, sensor bands) with NaN where missing, and the number of spectra with a bridged gap."""
    parts, bridged = [], 0
    for first in range(0, len(spectra), _ROWS_AT_ONCE):
        part = spectra[first : first + _ROWS_AT_ONCE].copy()
        for row in np.flatnonzero(np.isnan(part).any(axis=1)):
            bridged += _bridge_short_gaps(part[row], library_nm)
        if weights is not None:
            known = ~np.isnan(part)
            covered = weights.sums if known.all() else weights.apply(known)
            part = weights.apply(np.nan_to_num(part)) / np.where(covered >= _LEAST_COVERED, covered, np.nan)
        parts.append(part)
    return np.concatenate(parts), bridged


def _bridge_short_gaps(spectrum: np.ndarray, wavelength_nm: np.ndarray | None) -> bool:
    position = np.arange(len(spectrum), dtype=np.float64) if wavelength_nm is None else wavelength_nm
    lacking = np.isnan(spectrum)
    known = np.flatnonzero(~lacking)[np.argsort(position[~lacking], kind="stable")]
    holes = np.flatnonzero(lacking)
    above = np.searchsorted(position[known], position[holes])
    holes, above = (values[(above > 0) & (above < len(known))] for values in (holes, above))
    gaps = position[known[above]] - position[known[above - 1]]
    holes = holes[gaps <= (_SHORT_GAP_CHANNELS + 1 if wavelength_nm is None else _SHORT_GAP_NM)]
    if holes.size:
        spectrum[holes] = np.interp(position[holes], position[known], spectrum[known])
    return bool(holes.size)
