"""Puts a library on the cube's usable bands, with no value missing."""

from typing import NamedTuple

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note, listed, runs
from unmix.plan.matching.band_names import NamePairing
from unmix.plan.matching.band_weights import BandWeights
from unmix.plan.matching.cube_bands import BandChoice
from unmix.plan.matching.resampling import Response, local_spacing, resample, spectral_response
from unmix.plan.matching.response_curves import curve_weights
from unmix.readers.cubes.cube import Cube
from unmix.readers.fill_values import without_fill
from unmix.readers.libraries.library import Library

_LEAST_COVERAGE = 0.8
# A sensor with so few bands, so far apart, has gaps between them: their spacing says little about their widths.
FEW_BANDS = 25
_WIDE_SPACING_NM = 15.0


class MatchedLibrary(NamedTuple):
    spectra: np.ndarray  # (kept, bands used), in the library's units
    kept: np.ndarray
    notes: list[Note]
    widths_guessed: bool = False


def match_library_bands(cube: Cube, library: Library, choice: BandChoice, pairing: NamePairing) -> MatchedLibrary:
    """Return the library on the bands used, and drop from `choice` the bands that it cannot serve."""
    spectra, widths_guessed = without_fill(library.spectra), False
    if cube.wavelength_nm is not None and library.wavelength_nm is not None:
        if cube.responses is not None:
            matrix, notes = curve_weights(cube.responses, library.wavelength_nm)
            weights = BandWeights.of_matrix(matrix)
        else:
            response = spectral_response(cube.wavelength_nm, cube.fwhm_nm, library.wavelength_nm, library.fwhm_nm)
            weights, notes = response.weights, _resampling_notes(cube.name, cube.wavelength_nm, response)
            widths_guessed = response.widths_guessed
        reached = weights.sums > 0
        if (reached & choice.usable).sum() < min(3, choice.usable.sum(), len(library.wavelength_nm)):
            raise InputError(
                f"{cube.name} covers {_span(cube.wavelength_nm)} and {library.source} {_span(library.wavelength_nm)}: "
                "too few wavelengths overlap. Check their units, or give the cube's with --wavelengths."
            )
        choice.drop("outside the library's wavelengths", ~reached)
        values, bridged = resample(spectra, library.wavelength_nm, weights)
        values = values[:, choice.usable]
    elif pairing.channels is not None:
        choice.drop("no band of that name in the library", pairing.channels < 0)
        choice.require_some(cube)
        # Named bands may be in any order, so a missing one has no neighbours to be bridged from.
        values, bridged, notes = spectra[:, pairing.channels[choice.used]], 0, list(pairing.notes)
    else:
        values, bridged = resample(spectra, library.wavelength_nm, None)
        values = values[:, _channels_by_position(cube, library, choice)]
        lacking = cube.name if cube.wavelength_nm is None else library.source
        notes = [Note("bands", f"{lacking} has no wavelengths; bands are matched by position."), *pairing.notes]
    # A library taken from this cube has gaps only in the bands that are dropped, which are nothing to report.
    if bridged and not _lacks_only_dropped_bands(spectra, choice):
        notes.append(Note("library", f"Bridged short runs of missing channels in {bridged:,} spectra."))

    lost, kept = _complete_part(np.isnan(values))
    if not kept.size:
        raise InputError(f"{library.source}: no spectrum has values in the cube's bands. Check the library.")
    choice.drop("missing in the library", choice.used[lost])
    if aside := [library.names[index] for index in np.setdiff1d(np.arange(len(values)), kept)]:
        text = f"Set aside {len(aside):,} of {len(values):,} spectra that lack bands in use: {listed(aside, 3)}."
        notes.append(Note("library", text, warning=True))
    values = np.delete(values[kept], lost, axis=1)
    return MatchedLibrary(values, kept, notes + _zeroed_band_notes(values, choice.used), widths_guessed)


def _lacks_only_dropped_bands(spectra: np.ndarray, choice: BandChoice) -> bool:
    return spectra.shape[1] == len(choice.usable) and not np.isnan(spectra[:, choice.usable]).any()


def _resampling_notes(name: str, wavelength_nm: np.ndarray, response: Response) -> list[Note]:
    notes = [Note("bands", f"Library resampled to the cube's bands by {response.method}.")] if response.method else []
    few_and_wide = len(wavelength_nm) <= FEW_BANDS and np.median(local_spacing(wavelength_nm)) > _WIDE_SPACING_NM
    if response.widths_guessed and few_and_wide:
        text = (
            f"{name} gives no band widths, so they were guessed from the spacing. With so few bands the guess can be "
            "far off, and shifts the fractions. Name the sensor with --sensor, or give each band's wavelength and "
            "FWHM with --wavelengths FILE."
        )
        notes.append(Note("bands", text, warning=True))
    return notes


def _zeroed_band_notes(spectra: np.ndarray, bands: np.ndarray) -> list[Note]:
    """Zero may mean unmeasured, but it is also a reflectance, so these bands are pointed out and kept."""
    zeroed = bands[~spectra.any(axis=0)]
    if len(spectra) < 3 or not 0 < zeroed.size < len(bands):
        return []
    text = f"The whole library is zero in band {runs(zeroed + 1)}. If that means unmeasured, --exclude those bands."
    return [Note("library", text, warning=True)]


def _channels_by_position(cube: Cube, library: Library, choice: BandChoice) -> np.ndarray:
    channels = library.spectra.shape[1]
    if channels == cube.band_count:
        return choice.used
    if cube.good_bands is not None and channels == cube.good_bands.sum():
        return np.flatnonzero(choice.usable[cube.good_bands])
    if cube.wavelength_nm is None:
        cause, remedy = "the cube has", "Give them with --wavelengths FILE, or use a library on the cube's bands."
        if cube.band_count <= FEW_BANDS:
            remedy += " For Landsat or Sentinel-2, --sensor NAME gives them."
    else:
        cause, remedy = "the library has", "Head its bands with wavelengths, or use a library on the cube's bands."
    raise InputError(
        f"{cube.name} has {cube.band_count} bands and {library.source} has {channels}, and {cause} no "
        f"wavelengths to match them by. {remedy}"
    )


def _complete_part(missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the bands to drop and the spectra to keep so that nothing is missing, losing as little as possible."""
    present = ~missing.all(axis=1)
    common = 2 * missing[present].sum(axis=0) <= present.sum()
    coverage = (~missing[:, common]).sum(axis=1)
    candidates = np.flatnonzero((coverage > 0) & (coverage >= _LEAST_COVERAGE * coverage.max()))
    missing, bands = missing[candidates] | ~common, len(common)
    order = np.argsort(-missing.sum(axis=0), kind="stable")
    # How many of the worst bands must go before each spectrum is complete.
    needs = np.where(missing[:, order], np.arange(1, bands + 1), 0).max(axis=1)
    complete = np.cumsum(np.bincount(needs, minlength=bands + 1))[:bands]
    # A lost spectrum is a material that cannot be found, so it weighs more than a lost band.
    dropped = int(np.argmax((bands - np.arange(bands)) * complete.astype(np.float64) ** 2))
    return order[:dropped], candidates[needs <= dropped]


def _span(wavelength_nm: np.ndarray) -> str:
    return f"{np.nanmin(wavelength_nm):.6g} to {np.nanmax(wavelength_nm):.6g} nm"
