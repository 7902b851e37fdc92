"""Takes spectra from the cube at the places that the user marked."""

from collections import Counter

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note, listed
from unmix.plan.matching.decoding import PixelState
from unmix.plan.sampling.scene_pixels import ScenePixels, decode, read_keep
from unmix.plan.scene_library.found import SOURCE, Found, place_columns
from unmix.plan.scene_library.gaps import bridging_notes, with_gaps_bridged
from unmix.plan.scene_library.representatives import representatives, without_outliers
from unmix.readers.cubes.cube import Window, reading_shape
from unmix.readers.libraries.classes import with_classes
from unmix.readers.libraries.library import Library, folded
from unmix.readers.marks.marks import Mark, MarkedPlaces, counted

_MOST_PER_CLASS = 100
_MOST_PIXELS_READ = 40_000
_WINDOW_PIXELS = 4096


def spectra_at_marks(scene: ScenePixels, places: MarkedPlaces) -> Found:
    cube = scene.cube
    marks, notes = places.locator.locate(cube.grid, cube.geolocation)
    outside = [mark for mark in marks if not len(mark.rows)]
    inside = _thinned([mark for mark in marks if len(mark.rows)])
    if not inside:
        remedy = "Check that both have the right CRS, and that they cover the same ground."
        if cube.grid.transform is None and cube.geolocation is None:
            remedy = "It has no georeferencing, so mark the places by column and row, or georeference it."
        raise InputError(
            f"{places.source}: has {counted(len(marks), places.noun)}, and none lies on {cube.name}. {remedy}"
        )
    rows, cols = (np.concatenate([getattr(mark, axis) for mark in inside]) for axis in ("rows", "cols"))
    pixels, state = _read_pixels(scene, rows, cols)
    pixels, is_bridged = with_gaps_bridged(scene, pixels, state)
    owners = np.repeat(np.arange(len(inside)), [len(mark.rows) for mark in inside])
    chosen, on_nodata = _choose(inside, owners, pixels, state == PixelState.COMPLETE, is_bridged)
    if not len(chosen):
        raise InputError(
            f"{places.source}: all its {places.noun}s on {cube.name} lie on nodata or masked pixels, or on pixels that "
            "lack many bands. Mark other places, or check --mask and --nodata."
        )

    labels = [inside[owner].label for owner in owners[chosen]]
    classed = with_classes(Library(pixels[chosen], metadata={"class": labels}, source=places.source), None)
    classes, numbers = list(classed.classes or ()), Counter[str]()
    names = []
    for label in classes:
        numbers[label] += 1
        names.append(f"{label} {numbers[label]}")
    counts = {"used": len(inside) - len(on_nodata), "outside": len(outside), "on_nodata": len(on_nodata)}
    text = (
        f"Took {counted(len(chosen), 'spectrum', 'spectra')} in {counted(len(numbers), 'class', 'classes')} from "
        f"{cube.name}, at {counted(counts['used'], places.noun)} of {places.source}."
    )
    notes = [*places.notes, *notes, *classed.notes, Note("places", text), *bridging_notes(is_bridged[chosen])]
    notes += _shared_pixel_notes(rows[chosen], cols[chosen], classes)
    notes += _left_out_notes(places, len(marks), {"outside the scene": outside, "on nodata": on_nodata}, classes)
    origins = [f"{places.source}, {inside[owner].origin}" for owner in owners[chosen]]
    metadata = {SOURCE: origins, **place_columns(cube.grid, rows[chosen], cols[chosen])}
    return Found(pixels[chosen], names, classes, metadata, notes, {"places": counts})


def _thinned(marks: list[Mark]) -> list[Mark]:
    """Keep the pixels to read bounded, however many polygons there are."""
    step = 1 + sum(len(mark.rows) for mark in marks) // _MOST_PIXELS_READ
    return [mark._replace(rows=mark.rows[::step], cols=mark.cols[::step]) for mark in marks]


def _read_pixels(scene: ScenePixels, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the reflectance at these places, and their PixelState. No file block is read twice."""
    cube = scene.cube
    height, width = reading_shape(cube, _WINDOW_PIXELS)
    blocks = rows // height * cube.grid.width + cols // width
    pixels, state = np.empty((len(rows), len(scene.decoding.bands))), np.empty(len(rows), dtype=np.uint8)
    for block in np.unique(blocks):
        some = np.flatnonzero(blocks == block)
        top, left = int(rows[some].min()), int(cols[some].min())
        window = Window(top, left, int(rows[some].max()) + 1 - top, int(cols[some].max()) + 1 - left)
        at, keep = (rows[some] - top, cols[some] - left), read_keep(scene.mask, window)
        stored = cube.source.read(window)[at]
        pixels[some], state[some] = decode(scene.decoding, stored, None if keep is None else keep[at])
    return pixels, state


def _choose(
    marks: list[Mark], owners: np.ndarray, pixels: np.ndarray, is_complete: np.ndarray, is_bridged: np.ndarray
) -> tuple[np.ndarray, list[Mark]]:
    """Return the pixels that stand for the marks, class by class, and the marks that have no usable pixel."""
    by_class: dict[str, list[int]] = {}
    on_nodata = []
    edges = np.searchsorted(owners, np.arange(len(marks) + 1))
    for mark, first, stop in zip(marks, edges[:-1], edges[1:], strict=True):
        usable = first + np.flatnonzero((is_complete if is_complete[first:stop].any() else is_bridged)[first:stop])
        if not len(usable):
            on_nodata.append(mark)
            continue
        if len(usable) > 1:
            usable = usable[without_outliers(pixels[usable])]
            usable = usable[representatives(pixels[usable], mark.most_spectra)]
        by_class.setdefault(folded(mark.label), []).extend(usable)
    chosen = [
        members
        if len(members) <= _MOST_PER_CLASS
        else np.take(members, representatives(pixels[members], _MOST_PER_CLASS, 1))
        for members in by_class.values()
    ]
    return np.concatenate([np.empty(0, dtype=int), *chosen]), on_nodata


def _shared_pixel_notes(rows: np.ndarray, cols: np.ndarray, classes: list[str]) -> list[Note]:
    by_pixel: dict[tuple[int, int], dict[str, None]] = {}
    for row, col, label in zip(rows.tolist(), cols.tolist(), classes, strict=True):
        by_pixel.setdefault((row, col), {})[label] = None
    shared = [
        f"{' and '.join(each)} (row {row}, column {col})" for (row, col), each in by_pixel.items() if len(each) > 1
    ]
    text = f"Some pixels are marked for several classes, which the fit then cannot tell apart: {listed(shared, 3)}."
    return [Note("places", text, warning=True)] if shared else []


def _left_out_notes(places: MarkedPlaces, total: int, by_cause: dict[str, list[Mark]], kept: list[str]) -> list[Note]:
    texts = [
        f"{len(marks):,} of {total:,} {places.noun}s lie {cause}, and are left out: {listed(m.origin for m in marks)}."
        for cause, marks in by_cause.items()
        if marks
    ]
    present = set(map(folded, kept))
    labels = dict.fromkeys(mark.label for marks in by_cause.values() for mark in marks)
    if lost := [label for label in labels if folded(label) not in present]:
        texts.append(f"No spectrum is left for {listed(lost)}, so that cover will be given to other classes.")
    return [Note("places", text, warning=True) for text in texts]
