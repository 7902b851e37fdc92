"""Suggests a preset that suits the library."""

from unmix.options import Options
from unmix.readers.libraries.library import Library

_LARGE_LIBRARY = 50


def suggest_preset(library: Library, options: Options) -> str | None:
    if options.preset or options.draws or options.prune:
        return None
    if library.classes is not None and 1 < len(set(library.classes)) <= len(library.names) / 3:
        return "The library has several spectra in each class; --preset cover often maps cover more accurately."
    if len(library.names) >= _LARGE_LIBRARY:
        return "The library is large; if the scene holds only a few of its materials, try --preset minerals."
    return None
