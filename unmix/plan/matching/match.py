"""Brings a cube and a library onto the same bands and the same scale."""

from dataclasses import dataclass, replace

import numpy as np

from unmix.errors import InputError, NoValidPixelError
from unmix.notes import Note, listed
from unmix.options import Options
from unmix.plan.matching.band_names import NamePairing, pair_by_name, without_stray_columns
from unmix.plan.matching.cube_bands import DROPPED_BY_SAMPLE, BandChoice, choose_cube_bands
from unmix.plan.matching.decoding import Decoding, PixelState, is_valid
from unmix.plan.matching.library_bands import FEW_BANDS, match_library_bands
from unmix.plan.matching.offsets import offset_warnings
from unmix.plan.matching.scales import Stored, choose_scales
from unmix.plan.matching.trial_fit import allows_shade, trial_fit
from unmix.plan.sampling.filling import interpolated
from unmix.readers.cubes.cube import Cube
from unmix.readers.fill_values import LARGEST_MEASUREMENT, fill_values_for
from unmix.readers.libraries.library import Library

_FEWEST_COMPLETE = 50
_NARROW_NM = 0.01
_NARROW_MARGIN_DB = 10.0
_RARE_SCALES = (100, 1000)  # what water gives when it is taken for land
_MOST_TIMES_LIBRARY = 1e6  # a value this many times the library's largest is fill, and would swamp every sum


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
    cube_offset: float = 0.0  # in reflectance; the median where bands differ
    library_offset: float = 0.0
    widths_guessed: bool = False
    is_tentative: bool = False  # it rests on something that may be true only of the places sampled


def match(cube: Cube, library: Library, sample: np.ndarray, options: Options) -> Match:
    """Return the match. Band widths that had to be guessed are given up if narrow bands fit far better."""
    usual = _match(cube, library, sample, options)
    if not usual.widths_guessed or cube.band_count <= FEW_BANDS:
        return usual
    narrow = _match(replace(cube, fwhm_nm=np.full(cube.band_count, _NARROW_NM)), library, sample, options)
    usual_db, narrow_db = (
        np.median(trial_fit(complete_pixels(each.decoding, sample), each.endmembers, allows_shade(options)).rsnr_db)
        for each in (usual, narrow)
    )
    if narrow_db < usual_db + _NARROW_MARGIN_DB:
        return usual
    text = "The cube gives no band widths, and narrow bands fit far better than widths guessed from the spacing."
    return replace(narrow, fwhm_nm=None, notes=(*narrow.notes, Note("bands", text)))


def _match(cube: Cube, library: Library, sample: np.ndarray, options: Options) -> Match:
    given, library = library, without_stray_columns(library, cube)
    strays = [name for name in given.band_names or () if name not in (library.band_names or ())]
    has_wavelengths = cube.wavelength_nm is not None and library.wavelength_nm is not None
    pairing = NamePairing() if has_wavelengths else pair_by_name(cube, library)
    labelled = _with_library_wavelengths(cube, library, pairing)
    markers = _nodata_markers(cube, sample)
    choice = choose_cube_bands(labelled, sample, markers, options)
    matched = match_library_bands(cube, library, choice, pairing)
    choice.require_some(cube)

    decoding, declared_pixels = _stored_pixels(cube, markers.on_bands(choice.used), sample, options)
    declared_spectra = Stored(matched.spectra, options.library_scale or library.scale, options.library_offset or 0.0)
    pixels = _without_false_scale(declared_pixels, options.cube_scale)
    spectra = _without_false_scale(declared_spectra, options.library_scale)
    scales = choose_scales(pixels, spectra, allows_shade(options))
    endmembers = spectra.reflectance(scales.library)
    _require_solvable(cube.name, np.median(np.abs(pixels.reflectance(scales.cube))))
    _require_solvable(library.source, np.abs(endmembers).max())
    decoding, offset = _scaled_decoding(decoding, pixels, scales.cube, np.abs(endmembers).max())
    notes = [
        *choice.notes(),
        *matched.notes,
        *([Note("bands", f"Left out the library's {listed(strays)}, which name no band.")] if strays else []),
        *_cube_notes(cube, scales.cube, declared_pixels, pixels, offset, options),
        *_scale_note("Library", scales.library, options.library_scale, library.scale, inferred=not spectra.scale),
        *offset_warnings(pixels, spectra, scales, options),
    ]
    rare_scale = (not pixels.scale and scales.cube in _RARE_SCALES) or (not spectra.scale and scales.library == 1000)
    return Match(
        decoding=decoding,
        endmembers=endmembers,
        kept=matched.kept,
        wavelength_nm=labelled.wavelength_nm,
        fwhm_nm=labelled.fwhm_nm,
        dropped_bands=choice.dropped,
        cube_scale=scales.cube,
        library_scale=scales.library,
        notes=tuple(notes),
        cube_offset=float(np.median(offset)),
        library_offset=options.library_offset or 0.0,
        widths_guessed=matched.widths_guessed,
        is_tentative=rare_scale or _rests_on_sample(choice),
    )


def match_cube_alone(cube: Cube, sample: np.ndarray, options: Options) -> Match:
    """Return the cube's own bands and scale, with no endmembers yet."""
    markers = _nodata_markers(cube, sample)
    choice = choose_cube_bands(cube, sample, markers, options)
    decoding, declared = _stored_pixels(cube, markers.on_bands(choice.used), sample, options)
    pixels = _without_false_scale(declared, options.cube_scale)
    scale = pixels.scale or min(pixels.plausible_scales() or [1.0], key=pixels.distance_from_typical)
    _require_solvable(cube.name, np.median(np.abs(pixels.reflectance(scale))))
    decoding, offset = _scaled_decoding(decoding, pixels, scale, brightest=0.0)
    return Match(
        decoding=decoding,
        endmembers=np.empty((0, len(choice.used))),
        kept=np.empty(0, dtype=int),
        wavelength_nm=cube.wavelength_nm,
        fwhm_nm=cube.fwhm_nm,
        dropped_bands=choice.dropped,
        cube_scale=scale,
        library_scale=1.0,
        notes=(*choice.notes(), *_cube_notes(cube, scale, declared, pixels, offset, options)),
        cube_offset=float(np.median(offset)),
        is_tentative=(not pixels.scale and scale in _RARE_SCALES) or _rests_on_sample(choice),
    )


def _nodata_markers(cube: Cube, sample: np.ndarray) -> Decoding:
    markers = Decoding.of(cube)
    return replace(markers, fill_values=fill_values_for(np.where(markers.missing(sample), np.nan, sample)))


def _scaled_decoding(decoding: Decoding, pixels: Stored, scale: float, brightest: float) -> tuple[Decoding, np.ndarray]:
    """Return the decoding to reflectance, and each band's offset. `brightest` is the library's largest value."""
    gain = decoding.gain / scale
    offset = np.zeros(len(decoding.bands)) + pixels.offset
    if decoding.offset is not None:
        offset += decoding.offset / scale
    largest = _MOST_TIMES_LIBRARY * max(brightest, np.median(np.abs(pixels.values)) / scale)
    largest = min(float(largest / np.max(gain)) or np.inf, LARGEST_MEASUREMENT)
    return replace(decoding, gain=gain, offset=offset if offset.any() else None, largest=largest), offset


def _rests_on_sample(choice: BandChoice) -> bool:
    return any(reason in choice.dropped for reason in DROPPED_BY_SAMPLE)


def complete_pixels(decoding: Decoding, sample: np.ndarray) -> np.ndarray:
    """Return the sample's pixels that have every band used, or if few do, its valid ones with gaps interpolated."""
    pixels, state = decoding.apply(sample)
    complete, valid = state == PixelState.COMPLETE, is_valid(state)
    return pixels[complete] if complete.sum() >= min(_FEWEST_COMPLETE, valid.sum() / 2) else interpolated(pixels[valid])


def _with_library_wavelengths(cube: Cube, library: Library, pairing: NamePairing) -> Cube:
    """Give a cube without wavelengths those of the library channels that its bands are paired with."""
    channels = pairing.channels
    if channels is None and library.spectra.shape[1] == cube.band_count:
        channels = np.arange(cube.band_count)
    if cube.wavelength_nm is not None or channels is None:
        return cube
    wavelength_nm, fwhm_nm = (
        None if values is None else np.where(channels < 0, np.nan, values[channels])
        for values in (library.wavelength_nm, library.fwhm_nm)
    )
    return replace(cube, wavelength_nm=wavelength_nm, fwhm_nm=fwhm_nm)


def _stored_pixels(cube: Cube, markers: Decoding, sample: np.ndarray, options: Options) -> tuple[Decoding, Stored]:
    """Return a decoding that evens out the bands' declared gains, and the pixels that it gives."""
    decoding, scale = markers, None
    offset = 0.0 if cube.offset is None else cube.offset[markers.bands]
    if cube.gain is not None:
        gain = cube.gain[markers.bands]
        if not (np.isfinite(gain) & (gain > 0)).all():
            raise InputError(
                f"{cube.name}: declares a scale that is not above zero. Give the right one with --cube-scale."
            )
        typical = float(np.median(gain))
        decoding = replace(markers, gain=1.0 if (gain == typical).all() else gain / typical)
        scale = float(f"{1 / typical:.12g}")
    if not np.isfinite(offset).all():
        raise InputError(f"{cube.name}: declares an offset that is not a number. Give it with --cube-offset.")
    if cube.offset_is_in_counts and options.cube_offset is None:
        decoding, offset = replace(decoding, offset=np.asarray(offset)), 0.0
    if not len(pixels := complete_pixels(decoding, sample)):
        raise NoValidPixelError(
            f"{cube.name}: no pixel is valid: each lacks more than a fifth of the bands used, or is fill. "
            "Leave the incomplete bands out with --exclude, or check --nodata."
        )
    return decoding, Stored(pixels, scale, offset)


def _without_false_scale(stored: Stored, option: float | None) -> Stored:
    """Forget a declared scale of 1 on values that cannot be reflectance, since programs write 1 by default."""
    return replace(stored, scale=None) if not option and stored.scale == 1 and stored.exceeds_reflectance else stored


def _require_solvable(name: str, size: float) -> None:
    if not size < LARGEST_MEASUREMENT:
        raise InputError(
            f"{name}: its values reach {size:.3g} after scaling, which is too large to solve. "
            "Check the scales and offsets given, such as --cube-scale and --library-scale."
        )


def _cube_notes(
    cube: Cube, scale: float, declared: Stored, pixels: Stored, offset: np.ndarray, options: Options
) -> list[Note]:
    if options.sensor and any(note.topic == "scale" for note in cube.notes):
        return []  # the scale and offset are the sensor's usual ones, and the reader has said so
    notes = _scale_note("Cube", scale, options.cube_scale, declared.scale, inferred=not pixels.scale)
    if notes and cube.gain is not None and np.ptp(cube.gain[np.isfinite(cube.gain)]):
        notes = [Note("scale", f"Each band is scaled as the file declares; a typical one is divided by {scale:g}.")]
    return notes + _offset_note(offset, options)


def _scale_note(what: str, scale: float, option: float | None, declared: float | None, inferred: bool) -> list[Note]:
    if option or scale == 1:
        return []
    how = "as the file declares"
    if inferred:
        despite = ", which are too large for the declared scale of 1" if declared else ""
        how = f"inferred from the values{despite}; --{what.lower()}-scale overrides it"
    return [Note("scale", f"{what} values are divided by {scale:g} ({how}).")]


def _offset_note(offset: np.ndarray, options: Options) -> list[Note]:
    if options.cube_offset is not None or not offset.any():
        return []
    amount = f"{offset[0]:g}" if np.ptp(offset) == 0 else f"{offset.min():g} to {offset.max():g}"
    return [Note("scale", f"An offset of {amount} is added to the cube's reflectance (as the file declares).")]
