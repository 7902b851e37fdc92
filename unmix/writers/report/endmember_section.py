"""Prepares the section that shows the spectra taken from the scene or kept by pruning."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from unmix.plan.scene import Plan
from unmix.plan.scene_library.found import COLUMN, ROW
from unmix.readers.libraries.library import Library
from unmix.writers.report import plots
from unmix.writers.report.band_axis import BandAxis
from unmix.writers.report.content import Content
from unmix.writers.report.overlays import Mark, mark_at
from unmix.writers.report.plots import Line
from unmix.writers.summary import Summary

_MOST_PANELS = 12
_NAMED_PER_PANEL = 6
_MOST_LINES = 100
_MOST_BACKGROUND_LINES = 40
_MOST_MARKS = 1500


class Endmember(NamedTuple):
    name: str
    group: str | None  # its class
    colour: str
    cover: float  # the mean of its output band
    spectrum: np.ndarray
    number: int | None  # counted from 1, if it was extracted
    place: tuple[int, int] | None  # its row and column in the output, if it came from this scene


class Panel(NamedTuple):
    title: str
    curves: list[tuple[np.ndarray, Line]]
    legend: list[tuple[str, Line]]


def endmember_parts(
    plan: Plan, axis: BandAxis, library: Library, summary: Summary, content: Content | None = None
) -> dict[str, Any] | None:
    """Return the section's parts, or None if the library was used as given. Without `content`, no place is marked."""
    decisions, model = summary["decisions"]["endmembers"], plan.model
    is_pruned = "pruned_to" in summary["decisions"]["model"]
    if not (decisions or is_pruned):
        return None
    extracted = decisions.get("extracted", {"count": 0, "fit_by_count": []})
    first_extracted = len(library.names) - extracted["count"]
    # A library's own rows and columns may be those of another scene.
    first_placed = 0 if "places" in decisions else first_extracted
    top, left = content.grid.cut_from[1] if content and content.grid.cut_from else (0, 0)

    def endmember(index: int, spectrum: np.ndarray) -> Endmember:
        band, place = summary["cover"][plan.outputs.band_of_spectrum[index]], None
        if index >= first_placed:
            place = int(library.metadata[ROW][index]) - top, int(library.metadata[COLUMN][index]) - left
        group = library.classes[index] if library.classes else None
        number = int(index) - first_extracted + 1 if index >= first_extracted else None
        return Endmember(library.names[index], group, band["colour"], band["mean"], spectrum, number, place)

    is_shown = (model.spectra >= first_placed) | is_pruned
    shown = list(map(endmember, model.spectra[is_shown], model.endmembers[is_shown]))
    background = _spread(model.endmembers[~is_shown], _MOST_BACKGROUND_LINES)
    placed = [each for each in shown if each.place is not None]
    marks = _marks(content, placed) if content else []
    panels, curve, fit_plot = list(_panels(shown)), extracted["fit_by_count"], None
    if len(curve) > 1:
        counts, rmse = ([point[key] for point in curve] for key in ("count", "rmse"))
        x_label = "Endmembers added" if first_extracted else "Endmembers"
        fit_plot = plots.fit_by_count_plot(counts, rmse, extracted["count"], x_label)
    return {
        "is_pruned": is_pruned,
        "panels": _drawn(axis, panels[:_MOST_PANELS], background),
        "panel_count": len(panels),
        "has_background": bool(len(background)),
        "marks": marks,
        "placed": len(placed),
        "mark_legend": list({each.group or each.name: each.colour for each in placed}.items()),
        "extracted": [each for each in shown if each.number],
        "identified": decisions.get("identified"),
        "fit_plot": fit_plot,
    }


def _marks(content: Content, placed: list[Endmember]) -> list[Mark]:
    grid, stride, marks = content.grid, content.preview.stride, []
    for position, each in enumerate(placed):
        row, col = each.place or (-1, -1)
        is_drawn = each.number or position % -(-len(placed) // _MOST_MARKS) == 0
        if is_drawn and 0 <= row < grid.height and 0 <= col < grid.width:
            label = str(each.number or "")
            marks.append(mark_at(content.dominant.shape, row // stride, col // stride, each.colour, label))
    return marks


def _panels(shown: list[Endmember]) -> Iterator[Panel]:
    """Yield panels that name a few spectra each, then one for each class of several, if there are too many to name."""
    groups: dict[object, list[Endmember]] = {}
    for position, each in enumerate(shown):
        groups.setdefault(each.group if each.group and len(shown) > _NAMED_PER_PANEL else position, []).append(each)
    ordered = list(groups.values())
    if len(ordered) > _MOST_PANELS:
        ordered.sort(key=lambda members: (members[0].number is None, -members[0].cover))

    single = [members[0] for members in ordered if len(members) == 1]
    count = -(-len(single) // _NAMED_PER_PANEL)
    for panel in range(count):
        some = single[panel * len(single) // count : (panel + 1) * len(single) // count]
        styled = list(zip(some, plots.told_apart([each.colour for each in some], 1.5), strict=True))
        yield Panel(
            "Spectra" + f", part {panel + 1}" * (count > 1),
            [(each.spectrum, line) for each, line in styled],
            [(f"{each.number}: {each.name}" if each.number else each.name, line) for each, line in styled],
        )
    for members in ordered:
        if len(members) > 1:
            spectra = _spread(np.array([each.spectrum for each in members]), _MOST_LINES)
            line = Line(members[0].colour, width=0.9, alpha=float(np.clip(3 / np.sqrt(len(spectra)), 0.35, 1)))
            yield Panel(f"{members[0].group}: {len(members):,} spectra", [(spectra, line)], [])


def _drawn(axis: BandAxis, panels: list[Panel], background: np.ndarray) -> list[tuple[Panel, str]]:
    if not panels:
        return []
    spectra = np.vstack([background, *(spectra for panel in panels for spectra, _ in panel.curves)])
    axes, behind = plots.SpectraPanels(axis, spectra), Line(plots.BACKGROUND, width=0.6)
    return [(panel, axes.draw([(background, behind), *panel.curves])) for panel in panels]


def _spread(spectra: np.ndarray, most: int) -> np.ndarray:
    return spectra[:: max(-(-len(spectra) // most), 1)]
