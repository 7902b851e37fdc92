"""Says which band of the abundance raster each library spectrum counts towards."""

from typing import NamedTuple

import numpy as np

from unmix.readers.libraries.library import Library


class OutputBands(NamedTuple):
    names: tuple[str, ...]
    band_of_spectrum: np.ndarray
    by_class: bool


def choose_output_bands(library: Library, per_spectrum: bool) -> OutputBands:
    """Return one band per class in order of first appearance, or one per spectrum in library order."""
    if per_spectrum or library.classes is None:
        return OutputBands(tuple(library.names), np.arange(len(library.names)), by_class=False)
    band_of_class = {name: band for band, name in enumerate(dict.fromkeys(library.classes))}
    bands = np.array([band_of_class[name] for name in library.classes])
    return OutputBands(tuple(band_of_class), bands, by_class=True)
