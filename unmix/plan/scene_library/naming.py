"""Names extracted endmembers after the closest spectra of a reference library (`--identify`)."""

from dataclasses import replace

import numpy as np

from unmix.notes import Note
from unmix.options import Options
from unmix.plan.extraction import identify
from unmix.plan.matching.band_names import NamePairing, pair_by_name
from unmix.plan.matching.cube_bands import BandChoice
from unmix.plan.matching.library_bands import match_library_bands
from unmix.plan.matching.match import Match
from unmix.plan.scene_library.found import Found
from unmix.readers.cubes.cube import Cube
from unmix.readers.libraries.classes import find_column
from unmix.readers.libraries.library import Library
from unmix.readers.libraries.loading import load_library

_COLUMNS = ("closest", "angle_deg", "runner_up", "runner_up_angle_deg")


def read_reference(options: Options, has_library: bool) -> Library:
    """Read the library to identify by. `--class-column` applies to it too, and must if there is no other library."""
    reference, column = load_library(str(options.identify), None), options.class_column
    if column and (not has_library or find_column(reference.metadata, column)):
        return load_library(reference, column)
    return reference


def identify_spectra(found: Found, reference: Library, cube: Cube, match: Match) -> Found:
    """Return the spectra under the names of their closest classes or spectra. Angles do not depend on the scale."""
    choice = BandChoice(np.isin(np.arange(cube.band_count), match.decoding.bands))
    has_wavelengths = cube.wavelength_nm is not None and reference.wavelength_nm is not None
    pairing = NamePairing() if has_wavelengths else pair_by_name(cube, reference)
    matched = match_library_bands(cube, reference, choice, pairing)
    labels = [(reference.classes or reference.names)[index] for index in matched.kept]
    verdicts = identify(found.spectra[:, np.isin(match.decoding.bands, choice.used)], matched.spectra, labels)

    rows, notes = [], [note for note in reference.notes if note.warning or note.topic != "classes"]
    if (compared := len(choice.used)) < (bands := len(match.decoding.bands)):
        text = f"{reference.source} covers {compared} of the {bands} bands used, and the names rest on those alone."
        notes.append(Note("identify", text, warning=2 * compared < bands))
    for name, verdict in zip(found.names, verdicts, strict=True):
        rows.append(verdict._asdict())
        text = f"{name.capitalize()} is {verdict.label} ({verdict.angle_deg:.1f}° from it"
        if verdict.label is None:
            text = f"{name.capitalize()} is left unnamed (the closest is {verdict.closest}, at {verdict.angle_deg:.1f}°"
        if verdict.runner_up is not None:
            text += f"; next is {verdict.runner_up}, at {verdict.runner_up_angle_deg:.1f}°"
        notes.append(Note("identify", text + ")."))
    columns = {title: [_cell(row[title]) for row in rows] for title in _COLUMNS}
    return replace(
        found,
        names=[verdict.label or name for name, verdict in zip(found.names, verdicts, strict=True)],
        metadata={**found.metadata, **columns},
        notes=[*found.notes, *notes],
        decisions={"identified": rows},
    )


def _cell(value: object) -> str:
    return "" if value is None else f"{value:.2f}" if isinstance(value, float) else str(value)
