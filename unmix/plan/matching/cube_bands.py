"""Chooses the cube's bands to use, and records why the others are dropped."""

from dataclasses import dataclass, field

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note, runs
from unmix.options import Options
from unmix.plan.matching.decoding import Decoding
from unmix.readers.cubes.cube import Cube

_DEAD_SHARE = 0.95
_FEWEST_TO_JUDGE = 16
_SHORTEST_BLANK_RUN = 3
_BLANK_RUNS_FROM = 30  # bands; with fewer, a dark surface may truly be zero in several
_NO_DATA, _CONSTANT, _BLANK = "no data", "the same value in every pixel", "set to zero or below in every spectrum"
DROPPED_BY_SAMPLE = _NO_DATA, _CONSTANT, _BLANK


@dataclass
class BandChoice:
    """Each band is dropped for the first reason that applies."""

    usable: np.ndarray
    dropped: dict[str, np.ndarray] = field(default_factory=dict)

    def drop(self, reason: str, bands: np.ndarray) -> None:
        """Drop these bands, given as a flag for every band or as indices."""
        chosen = np.zeros_like(self.usable)
        chosen[bands] = True
        if (lost := np.flatnonzero(chosen & self.usable)).size:
            self.dropped[reason] = lost
            self.usable[lost] = False

    @property
    def used(self) -> np.ndarray:
        return np.flatnonzero(self.usable)

    def notes(self) -> list[Note]:
        return [
            Note("bands", f"Dropped band{'s' * (len(bands) > 1)} {runs(bands + 1)}: {reason}.")
            for reason, bands in self.dropped.items()
        ]

    def require_some(self, cube: Cube) -> None:
        if not self.usable.any():
            reasons = "; ".join(f"{len(bands)} {reason}" for reason, bands in self.dropped.items())
            raise InputError(
                f"{cube.name}: no band is left to use ({reasons}). Check --exclude, --nodata and the library."
            )


def choose_cube_bands(cube: Cube, sample: np.ndarray, markers: Decoding, options: Options) -> BandChoice:
    choice = BandChoice(np.ones(cube.band_count, dtype=bool))
    if cube.responses:
        choice.drop("not a reflectance band", np.array([curve is None for curve in cube.responses]))
    if cube.good_bands is not None:
        choice.drop("flagged bad in the file", ~cube.good_bands)
    if options.exclude:
        choice.drop("excluded by --exclude", _excluded(cube, options.exclude))
    missing = markers.missing(sample)
    choice.drop(_NO_DATA, missing.mean(axis=0) >= _DEAD_SHARE)
    if cube.sample_names is None:
        choice.drop(_CONSTANT, choice.used[_constant_bands(sample[:, choice.usable])])
    else:
        choice.drop(_BLANK, _blanked_bands(sample))
    choice.require_some(cube)
    return choice


def _constant_bands(sample: np.ndarray) -> np.ndarray:
    """Flag the bands stuck at one value, such as 0 or EMIT's -0.01, while the scene varies in most others."""
    if len(sample) < _FEWEST_TO_JUDGE:
        return (sample == sample[0]).all(axis=0) & (sample[0] <= 0) & (len(sample) > 1)
    flat = (sample == np.sort(sample[:_FEWEST_TO_JUDGE], axis=0)[_FEWEST_TO_JUDGE // 2]).mean(axis=0) > 0.995
    return flat & ((2 * flat.sum() < flat.size) | (sample[0] <= 0))


def _blanked_bands(spectra: np.ndarray) -> np.ndarray:
    """Flag runs of bands that hold one value of zero or below. Similar spectra may share any other value by chance."""
    blank = (spectra == spectra[0]).all(axis=0) & (spectra[0] <= 0)
    if len(blank) < _BLANK_RUNS_FROM or 2 * blank.sum() > len(blank):
        return np.zeros_like(blank)
    spans = np.lib.stride_tricks.sliding_window_view(np.where(blank, spectra[0], np.nan), _SHORTEST_BLANK_RUN)
    return np.convolve(np.ptp(spans, axis=1) == 0, np.ones(_SHORTEST_BLANK_RUN)) > 0


def _excluded(cube: Cube, ranges: tuple[tuple[float, float], ...]) -> np.ndarray:
    if cube.wavelength_nm is None:
        raise InputError(f"{cube.name}: has no wavelengths for --exclude to refer to. Give them with --wavelengths.")
    # No sensor sees 30 nm, so such a range is in micrometres.
    limits = np.array([np.multiply(ends, 1000 if ends[1] < 30 else 1) for ends in ranges])
    return ((cube.wavelength_nm >= limits[:, :1]) & (cube.wavelength_nm <= limits[:, 1:])).max(axis=0)
