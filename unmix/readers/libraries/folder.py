"""Reads a folder with a file for each spectrum as one library."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note, listed
from unmix.readers.libraries.gathering import mixed_scale_notes, on_one_grid
from unmix.readers.libraries.library import Library
from unmix.readers.libraries.library_file import CompanionFileError, LibraryFile, LibraryFormat, NoReflectanceError
from unmix.readers.limits import check_library_size
from unmix.readers.signatures import TABLE_SUFFIXES

_CLASS = "class"
_LARGEST_EXPORT_BYTES = 5_000_000


def read_folder(source: str, folder: Path, formats: Sequence[LibraryFormat]) -> Library:
    """Gather the spectra in a folder and its subfolders, in the order of their paths."""
    files = _files_in(folder)
    check_library_size(source, len(files) // 2, 1)  # each spectrum may come with a file of notes or error bars
    members = [each for each in formats if hasattr(each, "FOLDER_COLUMN")]
    parts: dict[Path, Library] = {}
    columns: dict[Path, str] = {}
    unrecognised, notes = [], []
    for file in files:
        if not (found := next((each for each in members if each.recognises(file)), None)):
            unrecognised.append(file)
            continue
        try:
            parts[file.path], columns[file.path] = found.read(file), getattr(found, "FOLDER_COLUMN", _CLASS)
        except CompanionFileError:
            continue
        except NoReflectanceError as error:
            notes.append((file.path, Note("library", f"skipped: {_without_source(str(error), file.source)}", True)))
    # A published library's other files are documents. Among field spectra, they may be exports.
    if set(columns.values()) <= {_CLASS}:
        parts = dict(sorted((parts | dict(_exported_spectra(folder, unrecognised, set(parts), formats))).items()))
    if not parts:
        if notes:
            raise InputError(f"{notes[0][0]}: {notes[0][1].text.removeprefix('skipped: ')}")
        raise InputError(
            f"{source}: holds no ASD, SVC, Spectral Evolution, USGS splib07 or ECOSTRESS spectrum. "
            "Give a folder of those, or a table or .sli file."
        )
    for path, subfolder in zip(list(parts), _subfolders(folder, list(parts)), strict=True):
        notes += [(path, replace(note, text=_without_source(note.text, str(path)))) for note in parts[path].notes]
        if subfolder:
            column = {columns.get(path, _CLASS): [subfolder] * len(parts[path].names)}
            parts[path] = replace(parts[path], metadata={**parts[path].metadata, **column})
    return _joined(source, parts, [*_counts_note(source, parts, files), *_grouped(notes)])


def _files_in(folder: Path) -> list[LibraryFile]:
    """List the files, without hidden ones such as the "._" twins that macOS leaves."""
    paths = []
    for parent, subfolders, names in os.walk(folder):
        subfolders[:] = [name for name in subfolders if not name.startswith(".")]
        paths += [Path(parent, name) for name in names if not name.startswith(".")]
    cache: dict[object, object] = {}
    return [
        LibraryFile(str(path), path, cache) for path in sorted(paths, key=lambda path: path.parts) if path.is_file()
    ]


def _exported_spectra(
    folder: Path, files: list[LibraryFile], originals: set[Path], formats: Sequence[LibraryFormat]
) -> Iterator[tuple[Path, Library]]:
    """Yield the tables of spectra, except the exports of files that were read themselves."""
    stems = {path.with_suffix("") for path in originals} | originals
    for file in files:
        if file.suffix not in TABLE_SUFFIXES or file.path.with_suffix("") in stems:
            continue
        found = next((each for each in formats if each.recognises(file)), None)
        try:
            part = found.read(file) if found and file.path.stat().st_size < _LARGEST_EXPORT_BYTES else None
        except InputError:
            continue  # such as a field log; the note on the folder names it
        if part is not None and part.wavelength_nm is not None and part.spectra.shape[1] > 3:
            if len(part.names) == 1:
                yield file.path, replace(part, names=[file.path.stem.removesuffix(".asd")], metadata={})
            elif file.path.parent != folder:
                names = [f"{file.path.stem} {name}" for name in part.names]
                yield file.path, replace(part, names=names, metadata={})


def _subfolders(folder: Path, paths: list[Path]) -> list[str]:
    """Return each file's first subfolder, below any folders that merely wrap them all."""
    trails = [path.parts[len(folder.parts) : -1] for path in paths]
    while all(len(trail) > 1 for trail in trails) and len({trail[0] for trail in trails}) == 1:
        trails = [trail[1:] for trail in trails]
    return [trail[0] if trail else "" for trail in trails]


def _joined(source: str, files: dict[Path, Library], notes: list[Note]) -> Library:
    parts = list(files.values())
    spectra = [spectrum for part in parts for spectrum in part.spectra]
    grids = [np.asarray(part.wavelength_nm) for part in parts for _ in part.names]
    wavelength_nm, values, grid_notes = on_one_grid(source, grids, spectra)
    widths = {None if part.fwhm_nm is None else part.fwhm_nm.tobytes() for part in parts}
    declared = all(part.scale == 1 for part in parts)
    keys = dict.fromkeys(key for part in parts for key in part.metadata)
    return Library(
        values,
        [name for part in parts for name in part.names],
        wavelength_nm=wavelength_nm,
        fwhm_nm=parts[0].fwhm_nm if len(widths) == 1 and not grid_notes else None,
        scale=1.0 if declared else None,
        metadata={key: [v for part in parts for v in part.metadata.get(key, [""] * len(part.names))] for key in keys},
        source=source,
        files=tuple(files),
        notes=(*notes, *grid_notes, *([] if declared else mixed_scale_notes(source, spectra))),
    )


def _counts_note(source: str, parts: dict[Path, Library], files: list[LibraryFile]) -> list[Note]:
    others = [file.path.name for file in files if file.path not in parts]
    count = sum(len(part.names) for part in parts.values())
    return [Note("library", f"{source}: read {count:,} spectra; did not use {listed(others, 3)}.")] if others else []


def _grouped(notes: list[tuple[Path, Note]]) -> list[Note]:
    """Make one note of those that say the same of several files."""
    files: dict[Note, list[str]] = defaultdict(list)
    for path, note in notes:
        files[note].append(path.name)
    return [replace(note, text=f"{listed(names, 3)}: {note.text}") for note, names in files.items()]


def _without_source(text: str, source: str) -> str:
    return text.removeprefix(source).lstrip(": ")
