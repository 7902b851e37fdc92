"""From stored values to reflectance, and which pixels can be solved."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

_LARGEST_VALUE = 1e30  # beyond it lie only fill values, such as -3.4e38 and -1.23e34
_USUAL_FILL = (-9999.0, -32767.0, -32768.0, 32767.0, 65535.0)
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


@dataclass(frozen=True, eq=False)
class Decoding:
    bands: np.ndarray  # those used, counted from zero in file order
    nodata: float | None
    fill_values: tuple[float, ...] = ()
    gain: np.ndarray | float = 1.0  # per band used
    offset: np.ndarray | None = None

    def apply(self, stored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(pixels, all bands) to float64 (pixels, bands used) with NaN where a band is missing, and PixelState."""
        if len(self.bands) < stored.shape[1]:
            stored = stored.take(self.bands, axis=1)
        with np.errstate(invalid="ignore", over="ignore"):
            reflectance = stored.astype(np.float64)
            state = np.zeros(len(stored), dtype=np.uint8)
            if (suspects := self._suspects(stored)).size:
                state[suspects], missing = self.judge(stored[suspects])
                reflectance[suspects] = np.where(missing, np.nan, reflectance[suspects])
            if np.any(self.gain != 1):
                reflectance *= self.gain
            if self.offset is not None:
                reflectance += self.offset
        return reflectance, state

    def missing(self, stored: np.ndarray) -> np.ndarray:
        """Where a value is not a measurement. A nodata value of zero is also a reflectance, and is not counted."""
        with np.errstate(invalid="ignore"):
            missing = ~(np.abs(stored) < _LARGEST_VALUE) if stored.dtype.kind == "f" else np.zeros(stored.shape, bool)
        for value in (*self.fill_values, self.nodata or np.nan):
            missing |= stored == value
        return missing

    def judge(self, stored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """PixelState, and the missing bands, of (pixels, bands used)."""
        missing, bands = self.missing(stored), stored.shape[1]
        if self.nodata == 0:
            missing |= (stored == 0) & ((stored == 0).mean(axis=1, keepdims=True) > _MOST_ZEROS)
        lacking = missing.sum(axis=1)
        first = stored[np.arange(len(stored)), missing.argmin(axis=1)]
        flat = ((stored == first[:, None]) | missing).all(axis=1) & ((bands >= _FLAT_IS_FILL_FROM) | (first <= 0))
        declared = np.isnan(stored) if self.nodata is not None and np.isnan(self.nodata) else stored == self.nodata
        causes = {
            PixelState.DECLARED: (lacking == bands) & declared.any(axis=1),
            PixelState.NON_FINITE: (lacking == bands) & ~np.isfinite(stored).all(axis=1),
            PixelState.FILL: flat & (lacking != bands - 1) | (lacking == bands) | flat & (bands == 1),
            PixelState.TOO_FEW_BANDS: lacking > _MOST_MISSING * bands,
            PixelState.PARTIAL: lacking > 0,
        }
        return np.select(list(causes.values()), list(causes), PixelState.COMPLETE), missing

    def _suspects(self, stored: np.ndarray) -> np.ndarray:
        """Two quick reductions clear nearly every pixel."""
        low, high = stored.min(axis=1).astype(np.float64), stored.max(axis=1).astype(np.float64)
        suspect = ~((low > -_LARGEST_VALUE) & (low < high) & (high < _LARGEST_VALUE))
        for value in (*self.fill_values, np.nan if self.nodata is None else self.nodata):
            suspect |= (low <= value) & (value <= high)
        return np.flatnonzero(suspect)


def undeclared_fill_values(sample: np.ndarray, nodata: float | None) -> tuple[float, ...]:
    """The usual fill values that lie far outside what this scene measures."""
    measured = sample[~Decoding(np.arange(0), nodata, _USUAL_FILL).missing(sample)]
    low, high = np.percentile(measured[:: 1 + measured.size // 20_000], [1, 99]) if measured.size else (0, 0)
    return tuple(value for value in _USUAL_FILL if value != nodata and not 2 * min(low, 0) <= value <= 2 * high)
