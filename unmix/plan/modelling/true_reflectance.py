"""Refuses radiance and counts for intimate mixing.

A linear fit needs only that the cube and the library share their units. Albedo is not linear in reflectance, so here
the values themselves must be reflectance.
"""

from typing import NoReturn

import numpy as np

from unmix.errors import InputError
from unmix.models.steps.albedo import Hapke
from unmix.plan.modelling.draft import ModelDraft
from unmix.plan.scene_library.found import COLUMN, ROW

_MOST_OUT_OF_RANGE = 0.25  # of the values
_SPECTROMETER_SCALES = (1.0, 100.0)  # fractions and percent; a larger scale could as well be raw counts
_BRIGHTNESS_MARGIN = 2.0
# Shoulder, absorption and shoulder in nm, and the transmission below which the absorption counts.
_ATMOSPHERE = {(748.0, 762.0, 778.0): 0.9, (865.0, 940.0, 1040.0): 0.7, (1040.0, 1130.0, 1240.0): 0.7}
_NEAR_NM = 7.0
_POOR_FIT = 0.15  # misfit as a share of the signal
_LEAST_GAIN = 3.0  # by which allowing for a light source must lower the misfit
_LEAST_FADING = 3.0  # of the light, from its peak to the longest wavelength
_FEWEST_BANDS = 12
_ROUNDS = 30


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

    cube_declares = cube.gain is not None
    if not cube_declares and len(pixels):
        scale = 255 if cube.dtype.itemsize == 1 else match.cube_scale
        remedy = f"Convert them first. If they are reflectance, give its scale, such as --cube-scale {scale:g}."
        if cube.dtype.itemsize == 1:
            _refuse(f"{cube.name}: holds 8-bit values with no scale, which are usually counts", remedy)
        positions = _usual_wavelengths(draft.band_order) if wavelength_nm is None else wavelength_nm
        if _shows_light_source(np.median(pixels, axis=0), draft.model.endmembers, positions):
            _refuse(f"{cube.name}: its values look like radiance (they fade as the sun or a lamp does)", remedy)

    cube_known = cube_declares or match.cube_scale in _SPECTROMETER_SCALES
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
    # Spectra taken from a scene say nothing of its scale.
    library_vouches = (match.library_scale == 1 or library_declares) and not {ROW, COLUMN} <= library.metadata.keys()
    if match.cube_scale != 1 and not cube_declares and not library_vouches:
        draft.note(
            f"Albedo depends on the scale itself, which was inferred: reflectance 1 is taken as {match.cube_scale:g}. "
            "If these are radiance or counts, the fractions are wrong.",
            warning=True,
        )


def _refuse(cause: str, remedy: str) -> NoReturn:
    raise InputError(f"{cause}, but intimate mixing needs reflectance. {remedy}")


def _shows_atmosphere(spectra: np.ndarray, wavelength_nm: np.ndarray) -> bool:
    """Return whether two atmospheric absorptions show. One is not enough, as pyroxenes have theirs near 940 nm."""
    typical, absorptions = np.median(spectra, axis=0), 0
    for triple, most in _ATMOSPHERE.items():
        distances = np.abs(wavelength_nm - np.array(triple)[:, None])
        if (distances.min(axis=1) <= _NEAR_NM).all():
            left, inside, right = typical[distances.argmin(axis=1)]
            absorptions += 2 * inside < most * (left + right)
    return absorptions >= 2


def _usual_wavelengths(band_order: np.ndarray) -> np.ndarray:
    return np.linspace(400, 2500, len(band_order))[band_order]


def _shows_light_source(typical: np.ndarray, endmembers: np.ndarray, wavelengths: np.ndarray) -> bool:
    """Return whether the spectrum fits the library only once a smooth curve that fades to the infrared is taken out."""
    # Imported here, so that linear mixing need not wait for the extraction's parts of scipy.
    from unmix.plan.extraction.mixing import Brightness, fit

    def fitted(light: np.ndarray) -> np.ndarray:
        return np.asarray(fit(typical[None], endmembers * light, Brightness.FREE)[0][0] @ endmembers)

    def misfit(light: np.ndarray) -> float:
        return float(np.linalg.norm(typical - light * fitted(light)) / np.linalg.norm(typical))

    light, lit = np.ones(len(typical)), typical > 0
    if lit.sum() < _FEWEST_BANDS or (plain := misfit(light)) < _POOR_FIT:
        return False
    # A black body is close to a parabola in the logarithms of wavelength and radiance.
    powers = np.vander(np.log(wavelengths / wavelengths.mean()), 3)
    for _ in range(_ROUNDS):
        logs = np.log(typical[lit] / np.maximum(fitted(light)[lit], 1e-6 * typical.max()))
        light = np.exp(powers @ np.linalg.lstsq(powers[lit], logs)[0])
    return bool(light.max() > _LEAST_FADING * light[wavelengths.argmax()] and _LEAST_GAIN * misfit(light) < plain)
