"""Joins spectra found in the scene to the library, and gives the result back as a library of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from unmix.models.model import Model
from unmix.notes import Note
from unmix.plan.matching.match import Match
from unmix.readers.cubes.cube import Cube, Grid
from unmix.readers.libraries.classes import find_column
from unmix.readers.libraries.detectors import JOINS_COLUMN
from unmix.readers.libraries.library import Library
from unmix.readers.text.band_labels import band_key

SOURCE, ROW, COLUMN = "source", "row", "column"
NUMERIC_COLUMNS = (ROW, COLUMN, "x", "y")


@dataclass(frozen=True, eq=False)
class Found:
    spectra: np.ndarray  # (spectra, bands used), in reflectance
    names: Sequence[str]
    classes: Sequence[str] | None
    metadata: Mapping[str, Sequence[str]]
    notes: Sequence[Note] = ()
    decisions: dict[str, object] = field(default_factory=dict)  # for the summary


def place_columns(grid: Grid, rows: np.ndarray, cols: np.ndarray) -> dict[str, list[str]]:
    """Return the columns that say where pixels lie: counted from 0 in the whole file, and on the map."""
    top, left = grid.cut_from[1] if grid.cut_from else (0, 0)
    columns = {ROW: list(map(str, rows + top)), COLUMN: list(map(str, cols + left))}
    if (place := grid.transform) is not None:
        for name, (across, down, origin) in (("x", place[:3]), ("y", place[3:6])):
            columns[name] = [f"{value:.10g}" for value in across * (cols + 0.5) + down * (rows + 0.5) + origin]
    return columns


def joined(
    cube: Cube, library: Library | None, match: Match, found: Found, class_column: str | None
) -> tuple[Library, Match]:
    """Return the library with the found spectra last, on the cube's bands and in reflectance, and its match."""
    before = 0 if library is None else len(library.names)
    match = replace(
        match,
        endmembers=np.vstack([match.endmembers, found.spectra]),
        kept=np.append(match.kept, before + np.arange(len(found.spectra))),
    )
    names, classes, metadata = list(found.names), found.classes, dict(found.metadata)
    if library is not None:
        own = _with_source_column(library)
        metadata = {
            title: [*own.get(title, [""] * before), *metadata.get(title, [""] * len(names))] for title in own | metadata
        }
        classes = None if library.classes is None else [*library.classes, *(classes or names)]
        names = [*library.names, *names]
    if class_column:
        # The option then still finds the classes when these spectra are given back as the library.
        title = find_column(metadata, class_column) or class_column
        if title not in found.metadata:
            metadata[title] = classes or names
    spectra = np.full((len(names), cube.band_count), np.nan)
    spectra[np.ix_(match.kept, match.decoding.bands)] = match.endmembers
    return Library(
        spectra,
        names,
        classes=classes,
        metadata=metadata,
        source=cube.name if library is None else library.source,
        notes=(*(library.notes if library else ()), *found.notes),
        **_band_labels(cube, match),
    ), match


def spectra_used(cube: Cube, library: Library, match: Match, model: Model) -> Library:
    """Return the model's endmembers under their names in the library, on the cube's bands and in reflectance."""
    used = model.spectra
    spectra = np.full((len(used), cube.band_count), np.nan)
    spectra[:, match.decoding.bands] = model.endmembers

    def some(cells: Sequence[str]) -> list[str]:
        return [cells[index] for index in used]

    metadata = {title: some(cells) for title, cells in _with_source_column(library).items()}
    classes = None if library.classes is None else some(library.classes)
    return Library(spectra, some(library.names), classes=classes, metadata=metadata, **_band_labels(cube, match))


def _band_labels(cube: Cube, match: Match) -> dict[str, Any]:
    """Return the keywords that give a Library the cube's bands."""
    if match.wavelength_nm is not None and not np.isnan(match.wavelength_nm).any():
        return {"wavelength_nm": match.wavelength_nm, "fwhm_nm": match.fwhm_nm}
    keys = set(map(band_key, cube.band_names or ())) - {None}
    return {"band_names": cube.band_names if len(keys) == cube.band_count else None}


def _with_source_column(library: Library) -> dict[str, Sequence[str]]:
    """Return the library's columns, with one that says where each spectrum came from."""
    # Detector steps are levelled by now, and must not be levelled again when these spectra are read back.
    columns = {title: cells for title, cells in library.metadata.items() if title != JOINS_COLUMN}
    return {SOURCE: [library.source] * len(library.names), **columns}
