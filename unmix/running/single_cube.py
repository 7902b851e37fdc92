"""Provides `unmix_file`, which turns a cube and a library on disk into a folder of results."""

import os
import re
import sqlite3
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from unmix.errors import InputError, OutputError, UnmixError
from unmix.notes import Note, announce, listed
from unmix.options import Options, parse_options
from unmix.plan.unrelated_spectra import wrong_order
from unmix.readers.addresses import address_of, address_path, require_local
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.opening import read_scene
from unmix.readers.cubes.remembered import remembering
from unmix.readers.libraries.library import Library
from unmix.readers.marks.marks import MarkedPlaces
from unmix.readers.marks.opening import EndmemberSource, is_image_of_several_bands, open_endmember_source
from unmix.running.downloads import local_copies
from unmix.running.provenance import changes, input_files
from unmix.running.stages import Progress, Run
from unmix.writers.folder import OutputFolder
from unmix.writers.ownership import SUMMARY
from unmix.writers.summary import Summary, read_summary

PathLike = str | os.PathLike[str]


def unmix_file(
    cube: PathLike,
    library: PathLike | Library | None = None,
    output: PathLike | None = None,
    *,
    progress: Callable[[str, float], None] | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Unmix a cube file into a folder of rasters, and return what is saved there as summary.json.

    `library` may also be a file of marked places, or None with `extract`.
    `output` defaults to `<cube stem>_unmixed` in the current folder. Keywords are the command's options,
    such as `class_column="level_3"` or `overwrite=True`. `progress` is called with the name of a stage and
    the share of it that is done, from any thread.
    """
    parsed = parse_options(options)
    require_local(library, "the library")
    try:
        source = open_endmember_source(library, parsed)
    except InputError:
        scene = read_scene(cube, parsed)  # a fault of the cube is reported first, since the two may have been swapped
        is_path = isinstance(library, str | os.PathLike)
        if scene.sample_names is not None and is_path and is_image_of_several_bands(str(library), parsed):
            raise wrong_order(scene) from None
        raise
    opened, source = open_scene(cube, source, parsed)
    folder = Path(f"{cube_stem(cube)}_unmixed" if output is None else output)
    return unmix_scene(opened, source, folder, parsed, progress)[0]


def open_scene(path: PathLike, source: EndmemberSource, options: Options) -> tuple[Cube, EndmemberSource]:
    """Return the cube, and the source of its endmembers made ready for it."""
    if isinstance(source, MarkedPlaces) and options.bounds is not None:
        source = replace(source, whole_scene=read_scene(path, replace(options, bounds=None)))
    return read_scene(path, options, source.spectra.shape[1] if isinstance(source, Library) else None), source


def cube_stem(path: PathLike) -> str:
    """Return the name that a cube's results go under."""
    if address_of(path):
        # An escaped name may hold anything, and some characters cannot be in a folder's name.
        path = re.sub(r'[\\:*?"<>|\x00-\x1f]', "_", str(address_path(path)))
    path = Path(path).absolute()
    if re.fullmatch(r"MTD_MSIL\w+\.xml|manifest\.safe", path.name, re.IGNORECASE):
        path = path.parent  # every Sentinel-2 product has these names
    return Path(path.name.removesuffix(".gz")).stem.removesuffix(".SAFE")


def unmix_scene(
    cube: Cube,
    source: EndmemberSource,
    path: Path,
    options: Options,
    progress: Progress | None,
    also_read: Iterable[Path] = (),
) -> tuple[Summary, bool]:
    """Return the summary, and whether `resume` found it already there. No file in `also_read` is replaced."""
    with local_copies(options) as with_copies:
        return _unmix_scene(cube, source, path, with_copies, progress, also_read)


def _unmix_scene(
    cube: Cube,
    source: EndmemberSource,
    path: Path,
    options: Options,
    progress: Progress | None,
    also_read: Iterable[Path],
) -> tuple[Summary, bool]:
    folder = OutputFolder(path, [*input_files(cube, source, options), *also_read])
    run = Run(remembering(cube), source, folder, options, progress)
    if options.dry_run:
        return run.describe(), False
    try:
        with folder.claimed():
            if (finished := _finished_result(run)) is not None:
                return finished, True
            _refuse_to_overwrite(run)
            return run.execute(), False
    except (OSError, sqlite3.Error) as error:
        cause = (getattr(error, "strerror", None) or str(error)).rstrip(".")
        raise UnmixError(
            f"{path}: writing failed ({cause}). Free some space on that disk, or fix its fault, and run again with "
            "--resume. Any earlier result is unchanged."
        ) from error


def _finished_result(run: Run) -> Summary | None:
    """With `resume`, return the summary of the result that is already there, if it is the one asked for."""
    folder, options = run.folder, run.options
    if not options.resume or not (folder.path / SUMMARY).exists():
        return None
    try:
        summary = read_summary(folder.path / SUMMARY)
        if changed := changes(summary, run.request, options, (folder.path / SUMMARY).stat().st_mtime_ns):
            raise OutputError(
                f"{folder.path}: cannot resume, as these changed since its result was made: {listed(changed)}. "
                "Add --overwrite to replace it, or choose another folder with -o."
            )
        # People often delete side files, and the result is whole without them.
        needed = [name for name in summary["files"] if not name.endswith((".qml", ".aux.xml"))]
        if missing := [name for name in needed if not (folder.path / name).exists()]:
            raise OutputError(f"{folder.path}: its result lacks {listed(missing)}. Add --overwrite to make it again.")
    except OutputError:
        if options.overwrite:
            return None
        raise
    announce([Note("resume", f"{folder.path} is already finished; skipped.")])
    return summary


def _refuse_to_overwrite(run: Run) -> None:
    if (results := run.folder.ownership().results()) and not run.options.overwrite:
        raise OutputError(
            f"{run.folder.path}: already holds a result ({listed(results)}). Add --overwrite to replace it, or "
            "choose another folder with -o."
        )
