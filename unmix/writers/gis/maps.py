"""Writes the map of dominant classes and the styles of both maps."""

from collections.abc import Callable, Sequence
from pathlib import Path

from unmix.writers.gis.dominant import DOMINANT, write_dominant
from unmix.writers.gis.styles import write_abundance_style, write_dominant_style
from unmix.writers.rasters import Raster
from unmix.writers.store import BlockStore
from unmix.writers.summary import Summary


def write_styled_maps(
    folder: Path,
    rasters: Sequence[Raster],
    summary: Summary,
    store: BlockStore,
    threads: int,
    is_skipped: Callable[[str], bool],
) -> None:
    """Write the files to a staging folder. `is_skipped` says whether a file of the user's has an output's name."""
    cover, abundances = summary["cover"], next(raster for raster in rasters if raster.layer == "abundances")
    write_abundance_style(folder / "abundances.qml", cover)
    counts = write_dominant(folder, abundances, cover, store, threads, summary["settings"]["cog"])
    if not is_skipped(DOMINANT):  # or the style would be applied to the user's raster
        write_dominant_style(folder / "dominant.qml", cover, counts)
