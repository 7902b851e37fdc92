"""Suggests the preset that suits the library, by the rules of docs/presets.md."""

from unmix.options import Options
from unmix.readers.libraries.grains import grain_columns
from unmix.readers.libraries.library import Library

_LARGE_LIBRARY = 50
_MOST_COVER_CLASSES = 30  # a library with more classes is one of reference materials


def suggest_preset(library: Library, options: Options) -> str | None:
    if options.preset or options.draws or options.prune or options.mixing != "linear":
        return None
    if len(grain_columns(library)) == 2:
        return "The library gives densities and grain sizes; for grains mixed together, use --preset powders."
    classes = len(set(library.classes or library.names))
    if 1 < classes <= min(len(library.names) / 2, _MOST_COVER_CLASSES):
        return (
            "The library has several spectra in each class. For land cover, --preset area is usually more accurate; "
            "for grains mixed together, use --preset powders."
        )
    if len(library.names) >= _LARGE_LIBRARY:
        return "The library is large; if the scene holds only a few of its materials, try --preset minerals."
    return None
