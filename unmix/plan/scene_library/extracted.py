"""Finds endmembers in a sample of the scene (`--extract`), and names them (`--identify`)."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from unmix.errors import InputError
from unmix.models.steps.albedo import Hapke
from unmix.notes import Note
from unmix.options import Options
from unmix.plan.extraction import choose_count, choose_missing_count, find_endmembers, find_missing, fit_by_count
from unmix.plan.matching.decoding import PixelState
from unmix.plan.matching.match import Match
from unmix.plan.sampling.sample import sample_pixels
from unmix.plan.sampling.scene_pixels import ScenePixels
from unmix.plan.scene_library.found import SOURCE, Found, place_columns
from unmix.plan.scene_library.gaps import bridging_notes, with_gaps_bridged
from unmix.plan.scene_library.naming import identify_spectra, read_reference
from unmix.readers.libraries.library import Library
from unmix.readers.marks.marks import counted

_SAMPLE_PIXELS = 10_000
_FEW_BRIDGED = 0.02  # of the sample


def extract_endmembers(scene: ScenePixels, library: Library | None, match: Match, options: Options) -> Found:
    """Return the endmembers of the scene, or with a library, those that it lacks."""
    cube = scene.cube
    reference = read_reference(options, has_library=library is not None) if options.identify else None
    sample = sample_pixels(cube, scene.mask, _SAMPLE_PIXELS, options.seed, options.workers)
    pixels, state = scene.decoding.apply(sample.stored)
    pixels, is_bridged = with_gaps_bridged(scene, pixels, state)
    # Interpolated bands are not measurements, so such pixels are used only when they could hold a whole material.
    is_bridged &= is_bridged.mean() > _FEW_BRIDGED
    usable = (state == PixelState.COMPLETE) | is_bridged
    pixels, sample = pixels[usable], sample.take(usable)
    distinct = len(np.unique(pixels @ np.linspace(1, 2, pixels.shape[1])))
    _require_enough(cube.name, pixels.shape[1], distinct, options.extract if isinstance(options.extract, int) else 1)

    # The search assumes linear mixing, so grains in contact are searched as albedo.
    hapke = Hapke(*options.geometry) if options.mixing == "intimate" else None
    pixels, known = (hapke.albedo(each) if hapke else each for each in (pixels, match.endmembers))
    spectra, chosen, decisions = _search(pixels, known, options, distinct)
    spectra = hapke.reflectance(spectra) if hapke else spectra

    names = [f"endmember {number}" for number in range(1, len(spectra) + 1)]
    metadata = {SOURCE: [f"extracted from {cube.name}"] * len(names)}
    metadata |= place_columns(cube.grid, sample.rows[chosen], sample.cols[chosen])
    notes = [Note("extract", _describe(len(names), len(pixels), library, options)), *bridging_notes(is_bridged[usable])]
    found = Found(spectra, names, None, metadata, notes)
    if reference and len(spectra):
        found = identify_spectra(found, reference, cube, match)
    taken = [*library.names, *(library.classes or ())] if library else []
    return replace(found, names=_distinct(found.names, taken), decisions={"extracted": decisions} | found.decisions)


def _search(pixels: np.ndarray, known: np.ndarray, options: Options, most: int) -> tuple[np.ndarray, np.ndarray, dict]:
    """Return the spectra, the pixel that best stands for each, and the search's entry in the summary."""
    count = options.extract
    model: dict[str, Any] = {"normalize": options.normalize == "brightness", "seed": options.seed}
    if len(known):
        model["shade"] = options.shade
        count = count if isinstance(count, int) else choose_missing_count(pixels, known, **model)
        found = find_missing(pixels, known, count, **model)
    else:
        # With shade, as with normalising, a dark copy of a material must not become an endmember.
        model["normalize"] |= options.shade
        count = count if isinstance(count, int) else min(choose_count(pixels, **model), most)
        found = find_endmembers(pixels, count, **model)
    library = known if len(known) else None
    fits = {} if options.no_report else fit_by_count(pixels, count, library_spectra=library, **model)
    curve = [{"count": each, "rmse": rmse} for each, rmse in fits.items()]
    return found.spectra, found.pixel, {"count": count, "sample_pixels": len(pixels), "fit_by_count": curve}


def _require_enough(name: str, bands: int, distinct: int, count: int) -> None:
    if count > bands:
        raise InputError(
            f"{name}: has {counted(bands, 'usable band')}, too few to tell {count} endmembers apart. "
            f"Give --extract {bands} or less."
        )
    if count > distinct:
        remedy = f"Give --extract {distinct} or less, or a larger scene." if distinct else "Use --exclude for its gaps."
        raise InputError(
            f"{name}: has {counted(distinct, 'different pixel')} with nearly all the bands used, too few for "
            f"{counted(count, 'endmember')}. {remedy}"
        )


def _describe(count: int, pixels: int, library: Library | None, options: Options) -> str:
    if not count:
        return "The library lacks nothing that the sample shows, so no endmember was extracted."
    lacking = " that the library lacks" if library else ""
    automatic = " (the count was chosen automatically)" if options.extract == "auto" else ""
    return f"Extracted {counted(count, 'endmember')}{lacking} from {counted(pixels, 'pixel')}{automatic}."


def _distinct(names: Sequence[str], taken: list[str]) -> list[str]:
    """Number the names that repeat or that the library has, so that each endmember keeps a band of its own."""
    seen, distinct = {name.casefold() for name in taken}, []
    for name in names:
        numbered = (f"{name} ({number})" if number > 1 else name for number in itertools.count(1))
        distinct.append(next(each for each in numbered if each.casefold() not in seen))
        seen.add(distinct[-1].casefold())
    return distinct
