"""Unmixes several cubes against one library. One cube's failure does not stop the others."""

import re
import traceback
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from unmix.notes import announce, logger
from unmix.options import Options
from unmix.readers.addresses import address_path, is_address, public_name, without_secrets
from unmix.readers.cubes.acquisition import acquisition_in_name, find_acquisition
from unmix.readers.cubes.aligned import raster_files
from unmix.readers.cubes.cube import Cube
from unmix.readers.libraries.library import Library
from unmix.readers.marks.marks import MarkedPlaces
from unmix.readers.marks.opening import EndmemberSource
from unmix.running.failures import describe_failure, is_debugging
from unmix.running.single_cube import cube_stem, open_scene, unmix_scene
from unmix.running.stages import Progress
from unmix.writers.batch import write_batch_files
from unmix.writers.batch.entries import Entry
from unmix.writers.colours import library_band_colours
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
        file
        for cube in folders
        if not is_address(cube)
        for file in (raster_files(cube) if cube.lower().endswith(".vrt") else [Path(cube)])
    ]
    also_read = [file for file in also_read if file.resolve().is_relative_to(output.resolve())]
    if isinstance(source, MarkedPlaces):
        logger.info("Each cube is sampled at the same places of %s, and gets its own spectra.", source.source)
    if options.extract is not None:
        logger.warning("Each cube gets its own extracted endmembers, so their bands need not be the same materials.")
    entries = []
    for number, (cube, folder) in enumerate(folders.items(), start=1):
        name, opened = public_name(cube), None
        logger.info("[%d/%d] %s", number, len(folders), name)
        try:
            opened, ready = open_scene(cube, source, options)
            summary, skipped = unmix_scene(opened, ready, folder, options, progress, also_read)
        except Exception as error:
            message = _without_address(describe_failure(error), cube)
            details = f"\n{_without_address(traceback.format_exc(), cube)}" if is_debugging() else ""
            logger.error("%s%s", message, details)
            outcomes.append(Outcome(name, str(folder), "failed", error=message))
        else:
            status = "skipped" if skipped else "planned" if options.dry_run else "done"
            outcomes.append(Outcome(name, str(folder), status, summary=summary))
        if not options.dry_run:
            entries.append(_entry(outcomes[-1], opened, source, options))
    # With no result at all, as when --resume was forgotten, the earlier table is worth more than a new one.
    if any(entry.summary for entry in entries):
        announce(write_batch_files(output, entries, with_page=not options.no_report))
    return outcomes


def _without_address(text: str, cube: str) -> str:
    """Take secrets out of a text, also where the cube's address was handled as a path and no longer looks like one."""
    return without_secrets(text.replace(str(Path(cube)), public_name(cube)) if is_address(cube) else text)


def _entry(outcome: Outcome, cube: Cube | None, source: EndmemberSource, options: Options) -> Entry:
    """Describe a cube for the batch's table. A summary of release 0.1.0 has neither a date nor colours."""
    summary = outcome.summary
    if summary and "acquired" in summary:
        acquired = summary["acquired"]
    else:
        found = find_acquisition(cube) if cube else acquisition_in_name(outcome.cube)
        acquired = found.described() if found else None
    if summary and "colour" not in summary["cover"][0] and isinstance(source, Library):
        colours = zip(summary["cover"], library_band_colours(source, options), strict=True)
        summary = summary | {"cover": [band | {"colour": colour} for band, colour in colours]}
    return Entry(outcome.cube, Path(outcome.folder).name, outcome.status, outcome.error, acquired, summary)


def batch_folders(cubes: Sequence[str], output: Path) -> dict[str, Path]:
    """Return each cube's folder, whatever their order. Cubes that share a stem get their folder's name or suffix."""
    distinct = {cube if is_address(cube) else Path(cube).absolute(): cube for cube in cubes}
    paths = {cube: _naming_path(cube) for cube in distinct.values()}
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


def _naming_path(cube: str) -> Path:
    """Return the path whose parts may name a cube's folder. For an address, these are its host and its path."""
    if not is_address(cube):
        return Path(cube).absolute()
    return Path("/", *(re.sub(r"[^\w.-]|^\.\.$", "_", part) for part in address_path(cube).parts))
