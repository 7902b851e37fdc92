"""Puts library spectra on a sensor's bands by its measured response curves."""

from collections.abc import Sequence

import numpy as np

from unmix.notes import Note, runs
from unmix.plan.matching.resampling import spanned_intervals
from unmix.readers.cubes.sensors.curves import ResponseCurve

_MOST_SENSOR_BANDS = 16
_LEAST_PAIRED = 0.6  # of the bands, or of the library's channels if those are fewer
_ROUNDING_NM = 5.0
_LEAST_COVERED = 0.75  # of a band's response
_WHOLLY_COVERED = 0.98


def curve_weights(curves: Sequence[ResponseCurve | None], library_nm: np.ndarray) -> tuple[np.ndarray, list[Note]]:
    """Return (sensor bands, library channels), in which a row sums to one, or is zero where there is no match."""
    if (paired := _paired_channels(curves, library_nm)) is not None:
        return paired, [Note("bands", "The library is already on bands like the sensor's, and is taken as it is.")]
    order = np.argsort(library_nm, kind="stable")
    nodes, weights = library_nm[order], np.zeros((len(curves), len(order)))
    # The interval before the first node and the one after the last count as gaps.
    spanned = np.pad(spanned_intervals(nodes), 1)
    for band, curve in enumerate(curves):
        if curve is not None:
            # The library is taken as linear between its channels, so each step of the curve is shared between two.
            above = np.searchsorted(nodes, curve.wavelength_nm)
            above[curve.wavelength_nm == nodes[0]] = 1
            inside = spanned[above] > 0
            above, response = above[inside], curve.response[inside] / curve.response.sum()
            towards = (curve.wavelength_nm[inside] - nodes[above - 1]) / spanned[above]
            np.add.at(weights[band], order[above - 1], response * (1 - towards))
            np.add.at(weights[band], order[above], response * towards)
    covered = weights.sum(axis=1)
    notes = [Note("bands", "Library resampled to the cube's bands by the sensor's response curves.")]
    if (partly := np.flatnonzero((covered >= _LEAST_COVERED) & (covered < _WHOLLY_COVERED))).size:
        text = f"The library covers as little as {covered[partly].min():.0%} of the response of band {runs(partly + 1)}"
        notes.append(Note("bands", f"{text}; the part that it covers is used."))
    return weights / np.where(covered >= _LEAST_COVERED, covered, np.inf)[:, None], notes


def _paired_channels(curves: Sequence[ResponseCurve | None], library_nm: np.ndarray) -> np.ndarray | None:
    """Pair each band with the channel that stands for it, if the library has a multispectral sensor's few bands."""
    if len(library_nm) > _MOST_SENSOR_BANDS:
        return None
    centres, widths = np.array([(each.centre_nm, each.fwhm_nm) if each else (np.inf, 0) for each in curves]).T
    distance = np.abs(centres[:, None] - library_nm)
    are_nearest = (distance == distance.min(axis=0)) & (np.arange(len(library_nm)) == distance.argmin(axis=1)[:, None])
    paired = are_nearest & (distance <= widths[:, None] / 2 + _ROUNDING_NM)
    fewest = min(sum(curve is not None for curve in curves), len(library_nm))
    return paired.astype(np.float64) if paired.sum() >= _LEAST_PAIRED * fewest else None
