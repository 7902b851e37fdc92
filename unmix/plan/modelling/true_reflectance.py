"""Refuses radiance and counts for intimate mixing.

A linear fit needs only that the cube and the library share their units. Albedo is not linear in reflectance, so here
the values themselves must be reflectance.
"""

from typing import NoReturn

import numpy as np

from unmix.errors import InputError
from unmix.models.steps.albedo import Hapke
from unmix.plan.modelling.draft import ModelDraft

_MOST_OUT_OF_RANGE = 0.25  # of the values
_SPECTROMETER_SCALES = (1.0, 100.0)  # fractions and percent; a larger scale could as well be raw counts
_BRIGHTNESS_MARGIN = 2.0
# Shoulder, absorption and shoulder in nm, and the transmission below which the absorption counts.
_ATMOSPHERE = {(748.0, 762.0, 778.0): 0.9, (865.0, 940.0, 1040.0): 0.7, (1040.0, 1130.0, 1240.0): 0.7}
_NEAR_NM = 7.0


def require_reflectance(draft: ModelDraft, hapke: Hapke) -> None:
    cube, library, match, options = draft.scene.cube, draft.library, draft.match, draft.options
    wavelength_nm = None if match.wavelength_nm is None else match.wavelength_nm[match.decoding.bands]
    pixels = draft.pixels
    for name, spectra, side in ((cube.name, pixels, "cube"), (library.source, draft.model.endmembers, "library")):
        if not len(spectra):
            continue
        if wavelength_nm is not None and _shows_atmosphere(spectra, wavelength_nm):
            _refuse(f"{name}: looks like radiance (it shows the atmosphere's absorptions)", "Convert it first.")
        if (share := hapke.out_of_range(spectra).mean()) > _MOST_OUT_OF_RANGE:
            _refuse(
                f"{name}: {share:.0%} of its values lie outside 0 to {hapke.highest_reflectance:.3g}",
                f"Convert radiance or counts first, or give the right --{side}-scale.",
            )

    cube_known = cube.gain is not None or match.cube_scale in _SPECTROMETER_SCALES
    library_declares = bool(options.library_scale or library.scale)
    library_known = library_declares or match.library_scale in _SPECTROMETER_SCALES
    if not (cube_known or library_known):
        _refuse(
            f"{cube.name} and {library.source} declare no scale, and their values could be counts",
            f"If they are reflectance times {match.cube_scale:g} and {match.library_scale:g}, say so with "
            f"--cube-scale {match.cube_scale:g} --library-scale {match.library_scale:g}.",
        )
    if len(pixels) and not (cube_known and library_known):
        # A mixture is no darker than its darkest part and no brighter than its brightest, which checks a guessed scale.
        levels = draft.model.endmembers.mean(axis=1)
        if not levels.min() / _BRIGHTNESS_MARGIN <= np.median(pixels.mean(axis=1)) <= levels.max() * _BRIGHTNESS_MARGIN:
            name, side = (library.source, "library") if cube_known else (cube.name, "cube")
            _refuse(f"{name}: its values look like counts, at no usual scale", f"Convert them, or give --{side}-scale.")
    if match.cube_scale != 1 and cube.gain is None and match.library_scale != 1 and not library_declares:
        draft.note(
            f"Albedo depends on the scale itself, which was inferred: reflectance 1 is taken as {match.cube_scale:g}. "
            "If these are radiance or counts, the fractions are wrong.",
            warning=True,
        )


def _refuse(cause: str, remedy: str) -> NoReturn:
    raise InputError(f"{cause}, but intimate mixing needs reflectance. {remedy}")


def _shows_atmosphere(spectra: np.ndarray, wavelength_nm: np.ndarray) -> bool:
    """One absorption is not enough, since pyroxenes have their own near 940 nm."""
    typical, absorptions = np.median(spectra, axis=0), 0
    for triple, most in _ATMOSPHERE.items():
        distances = np.abs(wavelength_nm - np.array(triple)[:, None])
        if (distances.min(axis=1) <= _NEAR_NM).all():
            left, inside, right = typical[distances.argmin(axis=1)]
            absorptions += 2 * inside < most * (left + right)
    return absorptions >= 2
