"""Unmixes several cubes against one library. One cube's failure does not stop the others."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from unmix.errors import UnmixError
from unmix.notes import logger
from unmix.options import Options
from unmix.readers.cubes.aligned import raster_files
from unmix.readers.marks.marks import MarkedPlaces
from unmix.readers.marks.opening import EndmemberSource
from unmix.running.single_cube import cube_stem, open_scene, unmix_scene
from unmix.running.stages import Progress
from unmix.writers.summary import Summary


@dataclass(frozen=True)
class Outcome:
    cube: str
    folder: str
    status: str  # done, skipped (already finished), planned (a dry run) or failed
    error: str | None = None
    summary: Summary | None = None


def run_batch(
    cubes: Sequence[str], source: EndmemberSource, output: Path, options: Options, progress: Progress
) -> list[Outcome]:
    folders, outcomes = batch_folders(cubes, output), []
    # One cube may be, or may read, a file in another's output folder.
    also_read = [
        file for cube in folders for file in (raster_files(cube) if cube.lower().endswith(".vrt") else [Path(cube)])
    ]
    also_read = [file for file in also_read if file.resolve().is_relative_to(output.resolve())]
    if isinstance(source, MarkedPlaces):
        logger.info("Each cube is sampled at the same places of %s, and gets its own spectra.", source.source)
    if options.extract is not None:
        logger.warning("Each cube gets its own extracted endmembers, so their bands need not be the same materials.")
    for number, (cube, folder) in enumerate(folders.items(), start=1):
        logger.info("[%d/%d] %s", number, len(folders), cube)
        try:
            summary, skipped = unmix_scene(*open_scene(cube, source, options), folder, options, progress, also_read)
        except Exception as error:
            message = describe_failure(error)
            logger.error("%s", message, exc_info=is_debugging())
            outcomes.append(Outcome(cube, str(folder), "failed", error=message))
        else:
            status = "skipped" if skipped else "planned" if options.dry_run else "done"
            outcomes.append(Outcome(cube, str(folder), status, summary=summary))
    return outcomes


def batch_folders(cubes: Sequence[str], output: Path) -> dict[str, Path]:
    """Return each cube's folder, whatever their order. Cubes that share a stem get their folder's name or suffix."""
    paths = {cube: path for path, cube in {Path(cube).absolute(): cube for cube in cubes}.items()}
    names = {cube: cube_stem(cube) for cube in paths}
    for depth in range(1, max(len(path.parts) for path in paths.values()) + 1):
        # Names are compared without case, as macOS and Windows do.
        taken = Counter(name.casefold() for name in names.values())
        for cube, path in paths.items():
            if taken[names[cube].casefold()] > 1:
                beside = sum(other.with_suffix("") == path.with_suffix("") for other in paths.values()) > 1
                last = path.name.replace(".", "_") if beside else cube_stem(cube)
                names[cube] = "_".join([*path.resolve().parts[1:-1][-depth:], last])
    seen: Counter[str] = Counter()
    for cube in sorted(names):
        seen[key := names[cube].casefold()] += 1
        names[cube] += f"_{seen[key]}" if seen[key] > 1 else ""
    return {cube: output / name for cube, name in names.items()}


def is_debugging() -> bool:
    """Return whether UNMIX_DEBUG asks for tracebacks."""
    return bool(os.environ.get("UNMIX_DEBUG"))


def describe_failure(error: Exception) -> str:
    if isinstance(error, UnmixError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Lower --memory or --workers, and run again with --resume."
    return f"Unexpected {type(error).__name__}: {error}. This is a fault in unmix; UNMIX_DEBUG=1 shows where."
