"""Gives each abundance band its colour.

Colours follow from the library or the marked places as they were given, never from the scene, so they are the same for
every cube of a batch. Only an extracted endmember that has no name is coloured by a spectrum from the scene.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from unmix.notes import Note, listed
from unmix.options import Options
from unmix.plan.outputs.abundance_bands import choose_output_bands
from unmix.plan.scene import Plan
from unmix.readers.colours.declared import Declared, library_colours, marks_colours
from unmix.readers.colours.notations import Rgb, to_hex
from unmix.readers.cubes.cube import Cube
from unmix.readers.libraries.library import Library, folded
from unmix.readers.marks.marks import MarkedPlaces
from unmix.readers.marks.opening import EndmemberSource
from unmix.writers.colours.meanings import Meaning, meaning_of_name, meaning_of_spectrum, region_means
from unmix.writers.colours.palette import pick_colours


def band_colours(cube: Cube, source: EndmemberSource, library: Library, plan: Plan) -> tuple[list[str], list[Note]]:
    """Return each abundance band's colour as "#rrggbb". `library` is the one used, with any spectra from the scene."""
    options, names = plan.options, plan.outputs.names
    column, chosen = options.class_column or "class", _Choice()
    colours: list[Rgb] = []
    by_name: dict[str, Rgb] = {}
    if isinstance(source, Library):
        colours = chosen.for_library(source, options.per_spectrum, column)
    elif source is not None:
        by_name = chosen.for_marks(source, cube, column)
    if options.identify and len(colours) < len(names):
        # Imported here, so that other runs need not wait for scipy.
        from unmix.plan.scene_library.naming import read_reference

        reference = read_reference(options, has_library=source is not None)
        keys = map(folded, choose_output_bands(reference, False).names)
        by_name = dict(zip(keys, chosen.for_library(reference, False, column), strict=True)) | by_name

    # What is left came from the scene: marked classes, their single spectra, and extracted endmembers.
    if rest := range(len(colours), len(names)):
        meanings = _meanings(library, options.per_spectrum, by_name)
        known = {band: by_name[key] for band in rest if (key := folded(names[band])) in by_name}
        picked = iter(pick_colours([meanings[band] for band in rest if band not in known], [*colours, *known.values()]))
        colours += [known.get(band) or next(picked) for band in rest]
    notes = [Note("colours", f"Class colours come from {listed(chosen.origins)}.")] if chosen.origins else []
    return list(map(to_hex, colours)), notes


def library_band_colours(library: Library, options: Options) -> list[str]:
    """Return the colours that `band_colours` gives to the bands of a library."""
    return list(map(to_hex, _Choice().for_library(library, options.per_spectrum, options.class_column or "class")))


@dataclass
class _Choice:
    """Colours one set of classes after another, keeping each clear of those before."""

    taken: list[Rgb] = field(default_factory=list)
    origins: dict[str, None] = field(default_factory=dict)  # of the declared colours that were used

    def for_library(self, library: Library, per_spectrum: bool, column: str) -> list[Rgb]:
        bands = choose_output_bands(library, per_spectrum)
        declared = library_colours(library, library.classes or library.names, column)
        of_classes = {key: each.colour for key, each in declared.items()}
        if not bands.by_class and library.classes is not None:
            declared = library_colours(library, library.names, column)
        return self._colour(list(map(folded, bands.names)), _meanings(library, per_spectrum, of_classes), declared)

    def for_marks(self, places: MarkedPlaces, cube: Cube, column: str) -> dict[str, Rgb]:
        """Colour every marked class by its name alone, whether or not it lies on this cube."""
        scene = places.whole_scene or cube
        labels = {mark.label for mark in places.locator.locate(scene.grid, scene.geolocation)[0]}
        # A raster shows each cube only some of its numbers, so the lower ones keep their places.
        numbers = [int(found[1]) for label in labels if (found := re.fullmatch(r"class (\d\d?)", label))]
        labels |= {f"class {number}" for number in range(1, max(numbers, default=0))}
        meanings = {folded(label): meaning_of_name(label) for label in sorted(labels, key=lambda x: (len(x), x))}
        colours = self._colour(list(meanings), list(meanings.values()), marks_colours(places, column))
        return dict(zip(meanings, colours, strict=True))

    def _colour(self, keys: list[str], meanings: list[Meaning | None], declared: Mapping[str, Declared]) -> list[Rgb]:
        """Keep each declared colour for the first band that has it. Later ones get shades of it."""
        kept: dict[Rgb, int] = {}
        for band, key in enumerate(keys):
            if key in declared:
                kept.setdefault(declared[key].colour, band)
                meanings[band] = Meaning(declared[key].colour)
                self.origins[declared[key].origin] = None
        colours = {band: colour for colour, band in kept.items()}
        waiting = [band for band in range(len(keys)) if band not in colours]
        picked = pick_colours([meanings[band] for band in waiting], [*self.taken, *kept])
        colours |= dict(zip(waiting, picked, strict=True))
        self.taken += colours.values()
        return [colours[band] for band in range(len(keys))]


def _meanings(library: Library, per_spectrum: bool, of_classes: Mapping[str, Rgb]) -> list[Meaning | None]:
    """Return what each band suggests: by its class's colour, its class's name, its own name, or its mean spectrum."""
    bands = choose_output_bands(library, per_spectrum)
    regions = np.zeros((len(bands.names), 4))
    np.add.at(regions, bands.band_of_spectrum, region_means(library.spectra, library.wavelength_nm))
    classes = bands.names if bands.by_class else library.classes or bands.names
    return [
        Meaning(of_classes[folded(group)])
        if folded(group) in of_classes
        else meaning_of_name(group) or meaning_of_name(name) or meaning_of_spectrum(*means)
        for group, name, means in zip(classes, bands.names, regions.tolist(), strict=True)
    ]
