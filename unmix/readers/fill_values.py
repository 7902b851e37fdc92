"""Lists the values that files use for "no measurement" without declaring them, in cubes and libraries alike."""

import numpy as np

# Beyond this magnitude lie only fill values, such as 1e20, -3.4e38 and the USGS's -1.23e34 for a deleted channel.
LARGEST_MEASUREMENT = 1e19
USUAL_FILL = (-999.0, -9999.0, -32767.0, -32768.0, 32767.0, 65535.0)
_MOST_VALUES = 50_000


def fill_values_for(values: np.ndarray) -> tuple[float, ...]:
    """Return the usual fill values that lie far outside the range of these values. One within it is data."""
    some = values[:: 1 + values.size // _MOST_VALUES].astype(np.float64)
    measured = some[(np.abs(some) < LARGEST_MEASUREMENT) & ~np.isin(some, USUAL_FILL)]
    low, high = np.percentile(measured, [1, 99]) if measured.size else (0, 0)
    return tuple(value for value in USUAL_FILL if not 2 * min(low, 0) <= value <= 2 * max(high, 0))


def without_fill(spectra: np.ndarray) -> np.ndarray:
    """Return the spectra with NaN in place of fill values."""
    fill = np.isin(spectra, fill_values_for(spectra)) | (np.abs(spectra) >= LARGEST_MEASUREMENT)
    return np.where(fill, np.nan, spectra) if fill.any() else spectra
