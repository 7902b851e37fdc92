"""Writes the side files with which a GIS shows the maps of abundances and of dominant classes."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from unmix.writers.gis.dominant import DOMINANT, DominantMap
from unmix.writers.gis.styles import write_abundance_style, write_dominant_style


def write_styles(
    folder: Path, cover: Sequence[dict[str, Any]], dominant: DominantMap, is_skipped: Callable[[str], bool]
) -> None:
    """Write the files to a staging folder. `is_skipped` says whether a file of the user's has an output's name."""
    write_abundance_style(folder / "abundances.qml", cover)
    dominant.write_side_file(folder)
    if not is_skipped(DOMINANT):  # or the style would be applied to the user's raster
        write_dominant_style(folder / "dominant.qml", cover, dominant.counts)
