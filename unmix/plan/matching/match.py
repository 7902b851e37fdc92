"""Brings a cube and a library onto the same bands and the same scale."""

from dataclasses import dataclass, replace

import numpy as np

from unmix.errors import InputError, NoValidPixelError
from unmix.notes import Note
from unmix.options import Options
from unmix.plan.matching.cube_bands import choose_cube_bands
from unmix.plan.matching.decoding import Decoding, PixelState, undeclared_fill_values
from unmix.plan.matching.fit_check import fit_warnings
from unmix.plan.matching.library_bands import match_library_bands
from unmix.plan.matching.scales import choose_scales
from unmix.readers.cubes.cube import Cube
from unmix.readers.libraries.library import Library


@dataclass(frozen=True, eq=False)
class Match:
    decoding: Decoding
    endmembers: np.ndarray  # (kept, bands used), in reflectance
    kept: np.ndarray  # the library index of each
    wavelength_nm: np.ndarray | None  # of all the cube's bands, as is fwhm_nm
    fwhm_nm: np.ndarray | None
    dropped_bands: dict[str, np.ndarray]
    cube_scale: float
    library_scale: float
    notes: tuple[Note, ...]


def match(cube: Cube, library: Library, sample: np.ndarray, options: Options) -> Match:
    if cube.wavelength_nm is None and library.spectra.shape[1] == cube.band_count:
        labelled = replace(cube, wavelength_nm=library.wavelength_nm, fwhm_nm=library.fwhm_nm)
    else:
        labelled = cube
    nodata = cube.stored_nodata
    markers = Decoding(np.arange(cube.band_count), nodata, undeclared_fill_values(sample, nodata))
    choice = choose_cube_bands(labelled, sample, markers, options)
    matched = match_library_bands(cube, library, choice)
    choice.require_some(cube)

    decoding, declared_scale = _relative_decoding(replace(markers, bands=choice.used), cube)
    pixels = _complete_pixels(cube, decoding, sample)
    scales = choose_scales(pixels, matched.spectra, declared_scale, options.library_scale or library.scale)
    offset = None if decoding.offset is None else decoding.offset / scales.cube
    endmembers = matched.spectra / scales.library
    used_nm = None if labelled.wavelength_nm is None else labelled.wavelength_nm[choice.used]
    notes = [
        *choice.notes(),
        *matched.notes,
        *_scale_note("Cube", scales.cube, options.cube_scale, declared_scale),
        *_scale_note("Library", scales.library, options.library_scale, library.scale),
        *fit_warnings(pixels / scales.cube, endmembers, used_nm),
    ]
    return Match(
        decoding=replace(decoding, gain=decoding.gain / scales.cube, offset=offset),
        endmembers=endmembers,
        kept=matched.kept,
        wavelength_nm=labelled.wavelength_nm,
        fwhm_nm=labelled.fwhm_nm,
        dropped_bands=choice.dropped,
        cube_scale=scales.cube,
        library_scale=scales.library,
        notes=tuple(notes),
    )


def _relative_decoding(decoding: Decoding, cube: Cube) -> tuple[Decoding, float | None]:
    """Splits the declared gains into one scale, and what differs between bands."""
    offset = None if cube.offset is None else cube.offset[decoding.bands]
    if cube.gain is None:
        return replace(decoding, offset=offset), None
    gain = cube.gain[decoding.bands]
    if not (np.isfinite(gain) & (gain > 0)).all():
        raise InputError(f"{cube.name}: declares a scale that is not above zero. Give the right one with --cube-scale.")
    typical = float(np.median(gain))
    relative = 1.0 if (gain == typical).all() else gain / typical
    scale = float(f"{1 / typical:.12g}")
    return replace(decoding, gain=relative, offset=None if offset is None else offset * scale), scale


def _complete_pixels(cube: Cube, decoding: Decoding, sample: np.ndarray) -> np.ndarray:
    pixels, state = decoding.apply(sample)
    if (state == PixelState.COMPLETE).any():
        return pixels[state == PixelState.COMPLETE]
    pixels = pixels[state == PixelState.PARTIAL]
    if not len(pixels):
        raise NoValidPixelError(
            f"{cube.name}: no pixel is valid: each lacks more than a fifth of the bands used, or is fill. "
            "Leave the incomplete bands out with --exclude, or check --nodata."
        )
    return np.where(np.isnan(pixels), np.nanmedian(pixels, axis=1, keepdims=True), pixels)


def _scale_note(what: str, scale: float, option: float | None, declared: float | None) -> list[Note]:
    if option or scale == 1:
        return []
    how = "as the file declares" if declared else f"inferred from the values; --{what.lower()}-scale overrides it"
    return [Note("scale", f"{what} values are divided by {scale:g} ({how}).")]
