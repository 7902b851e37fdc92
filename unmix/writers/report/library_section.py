"""Prepares the section that judges the library, from the summary's `library_review`."""

from typing import Any

import numpy as np

from unmix.driver.tally import USED_ABUNDANCE
from unmix.plan.library_review.review import CONFUSED_SHARE
from unmix.plan.scene import Plan
from unmix.readers.libraries.library import Library
from unmix.writers.report.band_axis import BandAxis
from unmix.writers.report.plots import OBSERVED, Line, SpectraPanels
from unmix.writers.summary import Summary

_MOST_PLOTTED_SUSPECTS = 3
_NEIGHBOURS_PLOTTED = 8
_DUPLICATE_DEG = 1.0
_MOST_PAIRS = 12
_MOST_COMPARED = 2000


def class_colours(plan: Plan, library: Library, summary: Summary) -> dict[str, str]:
    """Return the colour of each class: that of its first spectrum's band. Without classes, each spectrum is one."""
    pairs = zip(library.classes or library.names, plan.outputs.band_of_spectrum, strict=True)
    return {name: summary["cover"][band]["colour"] for name, band in reversed(list(pairs))}


def library_parts(plan: Plan, axis: BandAxis, library: Library, summary: Summary) -> dict[str, Any]:
    """Return what the section's template needs beside the summary and the library."""
    match, suspects = plan.match, summary["library_review"]["mislabelled"][:_MOST_PLOTTED_SUSPECTS]
    colours = class_colours(plan, library, summary)
    pairs, pair_count = _near_duplicates(match.endmembers)
    return {
        "class_colours": colours,
        "confused_share": CONFUSED_SHARE,
        "used_abundance": USED_ABUNDANCE,
        "kept_count": len(match.kept),
        "suspect_plots": [(suspect, _suspect_plot(plan, axis, library, suspect, colours)) for suspect in suspects],
        "near_duplicates": [(match.kept[first], match.kept[second], angle) for first, second, angle in pairs],
        "near_duplicate_count": pair_count,
    }


def _suspect_plot(plan: Plan, axis: BandAxis, library: Library, suspect: Summary, colours: dict[str, str]) -> str:
    """Plot a spectrum over the nearest ones of its own class and of the class that it resembles."""
    spectra, kept = plan.match.endmembers, plan.match.kept
    classes, is_suspect = np.array(library.classes, dtype=object)[kept], kept == suspect["number"] - 1
    curves = []
    for name, dash in ((suspect["class"], "dashed"), (suspect["resembles"], "solid")):
        members = spectra[(classes == name) & ~is_suspect]
        nearest = np.argsort(np.linalg.norm(members - spectra[is_suspect], axis=1))[:_NEIGHBOURS_PLOTTED]
        curves.append((members[nearest], Line(colours[name], dash, 0.8, 0.8)))
    curves.append((spectra[is_suspect], Line(OBSERVED, width=1.8)))
    return SpectraPanels(axis, np.vstack([each for each, _ in curves])).draw(curves)


def _near_duplicates(spectra: np.ndarray) -> tuple[list[tuple[int, int, float]], int]:
    """Return the closest pairs by spectral angle, and their count. Of a huge library, only the start is compared."""
    spectra = spectra[:_MOST_COMPARED]
    shapes = spectra / np.maximum(np.linalg.norm(spectra, axis=1, keepdims=True), 1e-300)
    cosines = shapes @ shapes.T
    first, second = np.nonzero(np.triu(cosines > np.cos(np.radians(_DUPLICATE_DEG)), 1))
    angles = np.degrees(np.arccos(np.minimum(cosines[first, second], 1)))
    closest = np.argsort(angles, kind="stable")[:_MOST_PAIRS]
    return [(int(first[pair]), int(second[pair]), float(angles[pair])) for pair in closest], len(angles)
