"""Settles a scene's endmembers: those of a library, those at marked places, and those extracted from the scene."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from unmix.errors import NoValidPixelError
from unmix.notes import Note
from unmix.options import Options
from unmix.plan.matching.match import Match, match, match_cube_alone
from unmix.plan.sampling.masks import Mask, choose_mask
from unmix.plan.sampling.scene_pixels import ScenePixels
from unmix.plan.sampling.series import SeriesSample, sample_series
from unmix.plan.scene_library.found import Found, joined
from unmix.readers.cubes.cube import Cube
from unmix.readers.libraries.library import Library
from unmix.readers.marks.marks import MarkedPlaces
from unmix.readers.marks.opening import EndmemberSource

_SAMPLE_PIXELS = 1024
_WIDER_SAMPLE_PIXELS = 4096


class Endmembers(NamedTuple):
    library: Library
    match: Match
    scene: ScenePixels
    sample: SeriesSample
    decisions: dict[str, Any]  # for the summary; empty unless spectra came from the scene


def settle_endmembers(
    images: Sequence[Cube], mask: Mask | None, source: EndmemberSource, options: Options
) -> Endmembers:
    library = source if isinstance(source, Library) else None
    sample, matched = _sample_and_match(images, mask, library, options)
    first = sample.first_usable_image(matched.decoding)
    scene = ScenePixels(images[first], matched.decoding, mask)
    decisions: dict[str, Any] = {}

    def add(found: Found) -> tuple[Library, Match]:
        decisions.update(found.decisions)
        return joined(scene.cube, library, matched, found, options.class_column)

    if isinstance(source, MarkedPlaces):
        from unmix.plan.scene_library.marked import spectra_at_marks

        whole = source.whole_scene
        marked = scene if whole is None else replace(scene, cube=whole, mask=choose_mask(whole, options))
        library, matched = add(spectra_at_marks(marked, source))
        library = replace(library, source=source.source)
    if options.extract is not None:
        # Imported here, so that other runs need not wait for the search's parts of scipy.
        from unmix.plan.scene_library.extracted import extract_endmembers

        library, matched = add(extract_endmembers(scene, library, matched, options))
    assert library is not None, "there is a library, or --extract"
    if decisions and len(images) > 1:
        text = f"The spectra from the scene are those of image {first + 1} of {len(images)}, and serve for all of them."
        library = replace(library, notes=(*library.notes, Note("series", text)))
    return Endmembers(library, matched, scene, sample, decisions)


def _sample_and_match(
    images: Sequence[Cube], mask: Mask | None, library: Library | None, options: Options
) -> tuple[SeriesSample, Match]:
    """Match on a small sample. Before dropping a band, taking a rare scale or refusing the scene, use a wider one."""

    def match_on(sample: SeriesSample) -> Match:
        if library is None:
            return match_cube_alone(images[0], sample.stored, options)
        return match(images[0], library, sample.stored, options)

    sample = sample_series(images, mask, _SAMPLE_PIXELS, options.workers)
    if len(images) == 1 and 2 * len(sample.stored) < _SAMPLE_PIXELS:
        # The sample holds every valid pixel.
        return sample, match_on(sample)
    with suppress(NoValidPixelError):
        if not (matched := match_on(sample)).is_tentative:
            return sample, matched
    sample = sample_series(images, mask, _WIDER_SAMPLE_PIXELS, options.workers)
    return sample, match_on(sample)
