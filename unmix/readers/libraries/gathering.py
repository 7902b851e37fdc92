"""Joins spectra that each have their own wavelengths into one library, on one grid."""

from collections.abc import Callable, Sequence

import numpy as np

from unmix.notes import Note
from unmix.readers.fill_values import LARGEST_MEASUREMENT, USUAL_FILL, without_fill
from unmix.readers.limits import check_library_size

_FINEST_STEP = 5e-4  # relative: 0.5 nm at 1000 nm
_GAP_STEPS = 12
_NARROWEST_GAP = 0.03  # relative


def on_one_grid(
    source: str, grids: Sequence[np.ndarray], spectra: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, list[Note]]:
    """Return the common wavelengths, the spectra on them, and a note if any had to be interpolated."""
    distinct = {grid.tobytes(): grid for grid in grids}
    common = grids[0] if len(distinct) == 1 else _merged(list(distinct.values()))
    check_library_size(source, len(spectra), len(common))
    if len(distinct) == 1:
        return common, np.array(spectra), []
    values = np.empty((len(spectra), len(common)))
    interpolators = {key: _interpolator(grid, common) for key, grid in distinct.items()}
    for row, (grid, spectrum) in enumerate(zip(grids, spectra, strict=True)):
        values[row] = interpolators[grid.tobytes()](spectrum)
    text = f"{source}: spectra on {len(distinct)} grids of wavelengths were put on one."
    return common, values, [Note("library", text)]


def mixed_scale_notes(source: str, spectra: Sequence[np.ndarray]) -> list[Note]:
    """Warn if some spectra are fractions and others percentages or counts, which one scale cannot serve."""
    levels = np.array([np.median(known) for spectrum in spectra if (known := spectrum[spectrum > 0]).size])
    fractions, larger = levels[levels < 1], levels[levels >= 1]
    if not (fractions.size and larger.size and np.median(larger) > 30 * np.median(fractions)):
        return []
    text = f"{source}: {fractions.size:,} spectra lie below 1 and {larger.size:,} far above. Put all on one scale."
    return [Note("scale", text, warning=True)]


def _merged(grids: list[np.ndarray]) -> np.ndarray:
    nodes = np.unique(np.concatenate(grids))
    return nodes[np.unique(np.round(np.log(nodes) / _FINEST_STEP), return_index=True)[1]]


def _interpolator(grid: np.ndarray, common: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that puts a spectrum on the common grid, with NaN outside its range and in its gaps."""
    order = np.argsort(grid, kind="stable")
    nodes = grid[order]
    steps = np.diff(np.log(nodes))
    gaps = np.flatnonzero(steps > max(_GAP_STEPS * np.median(steps), _NARROWEST_GAP)) if steps.size else np.arange(0)
    nodes, order = np.insert(nodes, gaps + 1, (nodes[gaps] + nodes[gaps + 1]) / 2), np.insert(order, gaps + 1, -1)

    def interpolate(spectrum: np.ndarray) -> np.ndarray:
        # Fill would no longer be recognised once it is blended with its neighbours.
        values = np.where(order < 0, np.nan, spectrum[order])
        if np.isin(values, USUAL_FILL).any() or (np.abs(values) >= LARGEST_MEASUREMENT).any():
            values = without_fill(values)
        return np.interp(common, nodes, values, left=np.nan, right=np.nan)

    return interpolate
