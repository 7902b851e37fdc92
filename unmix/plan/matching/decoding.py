"""Turns stored values into reflectance, and says which pixels can be solved."""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import reduce

import numpy as np

from unmix.plan.sampling.filling import GapFiller
from unmix.readers.cubes.cube import Cube
from unmix.readers.fill_values import LARGEST_MEASUREMENT

_MOST_MISSING = 0.2
_MOST_ZEROS = 1 / 3
_FLAT_IS_FILL_FROM = 8  # bands; with fewer, a grey surface can have the same count in all


class PixelState(IntEnum):
    """The values index the counts in saved resume state, so new ones go at the end."""

    COMPLETE = 0
    PARTIAL = 1
    # The causes of nodata:
    DECLARED = 2
    NON_FINITE = 3
    FILL = 4
    TOO_FEW_BANDS = 5
    MASKED = 6
    CLOUD = 7
    CIRRUS = 8
    CLOUD_SHADOW = 9
    SATURATED = 10


def is_valid(state: np.ndarray) -> np.ndarray:
    return state <= PixelState.PARTIAL


@dataclass(frozen=True, eq=False)
class Decoding:
    bands: np.ndarray  # those used, counted from zero in file order
    nodata: np.ndarray | float | None  # an array has a value for each band used, and NaN for a band without one
    fill_values: tuple[float, ...] = ()
    gain: np.ndarray | float = 1.0  # per band used
    offset: np.ndarray | None = None
    zero_is_reflectance: bool = False  # nodata is 0, but a dark band may truly hold 0
    largest: float = LARGEST_MEASUREMENT  # a stored value of this magnitude or more is fill
    filler: GapFiller | None = None  # makes pixels that lack bands complete, for the plan's choices only

    @staticmethod
    def of(cube: Cube, fill_values: tuple[float, ...] = ()) -> "Decoding":
        """Return a decoding of all the cube's bands that marks what is missing, and leaves the values as stored."""
        bands = np.arange(cube.band_count)
        if cube.band_nodata is not None:
            with np.errstate(over="ignore"):
                nodata = cube.band_nodata.astype(cube.dtype if cube.dtype.kind == "f" else np.float64)
            return Decoding(bands, nodata, fill_values)
        # Under an offset, a stored 0 lies far below zero reflectance.
        has_offset = cube.offset is not None and cube.offset.any()
        return Decoding(bands, cube.stored_nodata, fill_values, zero_is_reflectance=cube.nodata == 0 and not has_offset)

    def on_bands(self, kept: np.ndarray) -> "Decoding":
        """Return the decoding of only these of its bands."""
        per_band = {name: values[kept] for name, values in vars(self).items() if isinstance(values, np.ndarray)}
        return replace(self, **per_band)

    def with_filler_for(self, sample: np.ndarray) -> "Decoding":
        """Return a decoding that fills gaps, if too few of the sample's stored pixels are complete."""
        pixels, state = self.apply(sample)
        return replace(self, filler=GapFiller.if_needed(pixels[is_valid(state)]))

    def apply(self, stored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return float64 (pixels, bands used) with NaN where missing, and the PixelState, of (pixels, all bands)."""
        if len(self.bands) < stored.shape[1]:
            stored = stored.take(self.bands, axis=1)
        with np.errstate(invalid="ignore", over="ignore"):
            reflectance = stored.astype(np.float64)
            state = np.zeros(len(stored), dtype=np.uint8)
            if (suspects := self._suspects(stored)).size:
                state[suspects], missing = self._judge(stored.take(suspects, axis=0))
                pixel, band = np.divmod(np.flatnonzero(missing), stored.shape[1])
                reflectance[suspects[pixel], band] = np.nan
            if np.any(self.gain != 1):
                reflectance *= self.gain
            if self.offset is not None:
                reflectance += self.offset
        if self.filler and (partial := state == PixelState.PARTIAL).any():
            reflectance[partial], state[partial] = self.filler.filled(reflectance[partial]), PixelState.COMPLETE
        return reflectance, state

    def missing(self, stored: np.ndarray) -> np.ndarray:
        """Flag the values of (pixels, bands used) that are not measurements."""
        largest = self.largest if stored.dtype.kind == "f" else math.ceil(min(self.largest, LARGEST_MEASUREMENT))
        with np.errstate(invalid="ignore", over="ignore"):
            missing = ~((stored > -largest) & (stored < largest))
            for value in self.fill_values:
                missing |= _equals(stored, value)
        if self.nodata is not None and not self.zero_is_reflectance:
            missing |= _equals(stored, self.nodata)
        return missing

    def has_signal(self, stored: np.ndarray) -> np.ndarray:
        """Flag the pixels of (pixels, bands used) that hold a spectrum, however many bands they lack."""
        missing = self.missing(stored)
        return ~(missing.all(axis=1) | _is_flat(stored, missing))

    def _judge(self, stored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the PixelState and the missing bands of (pixels, bands used)."""
        missing, bands = self.missing(stored), stored.shape[1]
        if self.zero_is_reflectance:
            missing |= (stored == 0) & ((stored == 0).mean(axis=1, keepdims=True) > _MOST_ZEROS)
        lacking, flat = np.count_nonzero(missing, axis=1), _is_flat(stored, missing)
        declared, non_finite = np.zeros((2, len(stored)), dtype=bool)
        empty = stored[is_empty := lacking == bands]
        nan_is_declared = isinstance(self.nodata, float) and np.isnan(self.nodata)
        declared[is_empty] = (np.isnan(empty) if nan_is_declared else empty == self.nodata).any(axis=1)
        non_finite[is_empty] = ~np.isfinite(empty).all(axis=1)
        causes = {
            PixelState.DECLARED: declared,
            PixelState.NON_FINITE: non_finite,
            PixelState.FILL: flat & (lacking != bands - 1) | is_empty | flat & (bands == 1),
            PixelState.TOO_FEW_BANDS: lacking > _MOST_MISSING * bands,
            PixelState.PARTIAL: lacking > 0,
        }
        return np.select(list(causes.values()), list(causes), PixelState.COMPLETE), missing

    def _suspects(self, stored: np.ndarray) -> np.ndarray:
        """Return the pixels that need judging: those that may be flat, or may hold a value that is no measurement.

        The extremes of all the pixels together rule out most searches. numpy is slow to find each pixel's own.
        """
        if not stored.size:
            return np.empty(0, dtype=int)
        bands, low, high = stored.shape[1], float(stored.min()), float(stored.max())
        suspect = (stored[:, 0] == stored[:, -1]) & (stored[:, 0] == stored[:, bands // 2])
        markers = np.append(self.fill_values, [] if self.nodata is None else self.nodata)
        # The margin allows for the rounding of `largest` to the stored type.
        limit = self.largest / 2
        if stored.dtype.kind == "f":
            markers = markers.astype(stored.dtype)
        else:
            limit = int(min(limit, LARGEST_MEASUREMENT / 2))  # or numpy would compare in float64
        # With NaN among the values both extremes are NaN, and every search is made.
        markers = markers[~(np.isnan(markers) | (markers < low) | (markers > high))]
        searches = [stored == marker for marker in set(markers.astype(stored.dtype))]
        if not -limit < low <= high < limit:
            searches.append(~((stored > -limit) & (stored < limit)))
        if searches:
            suspect[np.flatnonzero(reduce(np.logical_or, searches)) // bands] = True
        return np.flatnonzero(suspect)


def _equals(stored: np.ndarray, value: np.ndarray | float) -> np.ndarray:
    """Compare integers with an integer where possible, since numpy would convert them all to float64."""
    # From 2⁵³ a float may have been rounded, as the nodata 2⁶³ - 1 is, so the integers must be rounded alike.
    is_whole = stored.dtype.kind != "f" and isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    return stored == (int(value) if is_whole else value)


def _is_flat(stored: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Flag the pixels that hold one value in every band that they have, as fill does."""
    first = stored[np.arange(len(stored)), missing.argmin(axis=1)]
    return ((stored == first[:, None]) | missing).all(axis=1) & ((stored.shape[1] >= _FLAT_IS_FILL_FROM) | (first <= 0))
