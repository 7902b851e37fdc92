"""Reads a list or table with one value of noise for each band, in a column or in a row."""

import re
from typing import NamedTuple

import numpy as np

from unmix.errors import InputError
from unmix.notes import listed
from unmix.readers.tables.band_axis import WAVELENGTH_LABEL
from unmix.readers.tables.body import FWHM
from unmix.readers.tables.grid_of_cells import Cells, read_cells, transposed
from unmix.readers.text.numbers import NumberStyle
from unmix.readers.text.units import are_band_numbers

_NOISE_TITLE = re.compile(r"noise|sigma|σ|uncert|dev|(?<![a-z])(sd|std|rmse?)(?![a-z])", re.IGNORECASE)
_OTHER_MEASURE = re.compile(r"snr|signal.to.noise|variance", re.IGNORECASE)
_SAME_WAVELENGTH = 5e-3  # relative


class _Series(NamedTuple):
    title: str
    values: np.ndarray


def read_noise_list(source: str, bands: int, wavelength_nm: np.ndarray | None) -> np.ndarray:
    """Return a value for each band, with NaN where the file has none. A lone number serves every band."""
    cells, style = read_cells(source)
    lines = [*_series(transposed(cells), style), *_series(cells, style)]
    if all(len(line.values) == 1 for line in lines) and len(lines) == 2:
        return np.full(bands, lines[0].values[0])
    if not (series := [line for line in lines if len(line.values) == bands]):
        count = max((len(line.values) for line in lines), default=0)
        raise InputError(f"{source}: lists {count} values, and the cube has {bands} bands. Give one for each band.")
    order, candidates = np.arange(bands), []
    for line in series:
        if (found := _order_of(line.values, wavelength_nm)) is not None:
            order = found
        elif WAVELENGTH_LABEL.fullmatch(line.title) and not are_band_numbers(line.values) and wavelength_nm is not None:
            raise InputError(f"{source}: its wavelengths are not the cube's. Give the noise of the cube's own bands.")
        elif not (
            are_band_numbers(line.values) or WAVELENGTH_LABEL.fullmatch(line.title) or FWHM.fullmatch(line.title)
        ):
            candidates.append(line)
    return _noise_among(source, candidates)[order]


def _noise_among(source: str, candidates: list[_Series]) -> np.ndarray:
    candidates = [line for line in candidates if not _OTHER_MEASURE.search(line.title)]
    candidates = [line for line in candidates if _NOISE_TITLE.search(line.title)] or candidates
    if len(candidates) == 2 and not candidates[0].title and (np.diff(candidates[0].values) > 0).all():
        del candidates[0]  # wavelengths, for a cube that has none
    if len(candidates) != 1:
        titles = listed(line.title or "untitled" for line in candidates)
        cause = f"several series could be the noise ({titles})" if candidates else "holds no standard deviations"
        raise InputError(f"{source}: {cause}. Give one column of standard deviations, headed 'noise'.")
    return candidates[0].values


def _series(lines: Cells, style: NumberStyle) -> list[_Series]:
    """Return the lines that are numbers after any titles."""
    found = []
    for line in lines:
        cells = line[:-1] if len(lines) == 1 and not line[-1] else line
        values = list(map(style.parse, cells))
        start = next((at for at, value in enumerate(values) if value is not None and cells[at]), len(values))
        if values[start:] and None not in values[start:]:
            found.append(_Series(" ".join(cells[:start]).strip(), np.array(values[start:], dtype=np.float64)))
    return found


def _order_of(values: np.ndarray, wavelength_nm: np.ndarray | None) -> np.ndarray | None:
    """If the values are the cube's wavelengths in any order, in nm or µm, return where each band is among them."""
    if wavelength_nm is None:
        return None
    if not any(np.allclose(np.sort(values) * unit, np.sort(wavelength_nm), _SAME_WAVELENGTH) for unit in (1, 1000)):
        return None
    return np.argsort(values, kind="stable")[np.argsort(np.argsort(wavelength_nm, kind="stable"))]
