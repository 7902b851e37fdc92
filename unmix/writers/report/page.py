"""Puts the verdict, maps and plots into the page."""

import base64
import hashlib
import itertools
import math
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from markupsafe import Markup

from unmix import fraction_meanings
from unmix.plan.matching.fit_check import POOR_FIT_DB
from unmix.readers.libraries.library import Library, folded
from unmix.writers.report import maps, overlays, plots
from unmix.writers.report.content import Content
from unmix.writers.report.endmember_section import endmember_parts
from unmix.writers.report.library_section import class_colours, library_parts
from unmix.writers.report.templates import load_template
from unmix.writers.summary import Summary

# The least median RSNR in dB for each verdict.
_VERDICTS = ((30.0, "very well"), (20.0, "well"), (POOR_FIT_DB, "only roughly"), (-np.inf, "poorly"))
_EXACT_DB = 80.0
_MOST_BYTES = 4_800_000
_COARSEST_STEP = 16
_PAGE_REM = 68
_MOST_COVER_ROWS = 25
_MOST_IN_LEGEND = 16
_FOLDER = Path(__file__).parent


def render_report(content: Content, library: Library, summary: Summary) -> str:
    template = load_template("report.html.jinja")
    colours = class_colours(content.plan, library, summary)
    # A user's own matplotlib style must not reach the report, and is back in force afterwards.
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        parts = _verdict(summary) | _scene_maps(content, summary) | _plots(content, summary, colours) | _script()
        parts |= library_parts(content.plan, content.axis, library, summary)
        parts["endmembers"] = endmember_parts(content.plan, content.axis, library, summary, content)
    parts |= {"summary": summary, "content": content, "library": library}

    # How well the maps of the classes compress is known only once they are made.
    for step in itertools.count(1):
        page = template.render(parts | _class_maps(content, summary, step))
        if len(page.encode(errors="replace")) <= _MOST_BYTES or step == _COARSEST_STEP:
            break
    return page


def _script() -> dict[str, Any]:
    """Return the viewer's code with its hash, by which the page's policy allows it and no other script."""
    code = (_FOLDER / "viewer.js").read_text("utf-8")
    return {"script": Markup(code), "script_hash": base64.b64encode(hashlib.sha256(code.encode()).digest()).decode()}


def _verdict(summary: Summary) -> dict[str, Any]:
    rsnr_db, cover = summary["diagnostics"]["rsnr_db"], summary["cover"]
    largest = sorted(cover, key=lambda band: -band["mean"])[:_MOST_COVER_ROWS]
    return {
        "verdict": next(words for least, words in _VERDICTS if rsnr_db["median"] >= least),
        "column_title": fraction_meanings.column_title(summary),
        "meaning": fraction_meanings.meaning(summary),
        "shows_areas": fraction_meanings.shows_areas(summary),
        "doubtful": rsnr_db["median"] < 20,
        "misfit_percent": {key: 100 * 10 ** (-rsnr_db[key] / 20) for key in ("median", "p5")},
        "cover": cover if len(cover) <= _MOST_COVER_ROWS else [band for band in largest if band["mean"] > 0],
    }


def _scene_maps(content: Content, summary: Summary) -> dict[str, Any]:
    cover, shape = summary["cover"], content.dominant.shape
    bands, counts = np.unique(content.dominant[~np.isnan(content.dominant)].astype(int), return_counts=True)
    commonest = bands[np.argsort(-counts, kind="stable")].tolist()
    low, high = _rsnr_range(content.rsnr_db)
    centres = [
        np.array([patch.entry["row"], patch.entry["column"]]) // content.preview.stride for patch in content.patches
    ]
    return {
        "sheet": maps.Folding.of(shape).shape,
        "small_map_rem": _small_map_rem(maps.Folding.of(shape).shape, len(content.leading)),
        "is_strip": maps.is_strip(shape),
        "colour_view": maps.colour_view(content.colour, content.preview.true_colour),
        "dominant_map": maps.dominant_map(content.dominant, commonest, [band["colour"] for band in cover]),
        "dominant_legend": [cover[band] for band in sorted(commonest[:_MOST_IN_LEGEND])],
        "dominant_count": len(commonest),
        "rsnr_map": maps.scaled_map(content.rsnr_db, low, high, maps.FIT_RAMP),
        "rsnr_range": (low, high),
        "patch_outlines": [overlays.outline(patch.inside) for patch in content.patches],
        "patch_marks": [
            overlays.mark_at(shape, row, col, plots.FITTED, chr(ord("A") + at)) for at, (row, col) in enumerate(centres)
        ],
    }


def _small_map_rem(shape: tuple[int, int], count: int) -> int:
    """Return the least width of a class's map, so that on a wide screen the maps fill their rows evenly."""
    most_columns = int(np.clip(round(4 * shape[0] / shape[1]), 3, 6))
    columns = math.ceil(count / math.ceil(count / most_columns))
    return _PAGE_REM // (max(columns, 3) + 1)


def _class_maps(content: Content, summary: Summary, step: int) -> dict[str, Any]:
    """Return each class's maps and the values under the pointer, for one pixel of the preview in `step` each way."""
    bands = [summary["cover"][band] for band in content.leading]
    ramps = [maps.class_ramp(band["colour"]) for band in bands]
    spreads = np.nan_to_num(content.uncertainty) if content.uncertainty else np.zeros(1)
    most_spread = float(f"{max(np.percentile(spreads, 99.5), 0.001):.1g}")
    return {
        "step": step,
        "abundance_maps": [
            (band["name"], maps.scaled_map(image, 0, 1, ramp, step), ramp)
            for band, image, ramp in zip(bands, content.abundances, ramps, strict=True)
        ],
        "uncertainty_maps": [
            (band["name"], maps.scaled_map(image, 0, most_spread, maps.SPREAD_RAMP, step))
            for band, image in zip(bands, content.uncertainty, strict=False)
        ],
        "most_spread": most_spread,
        "readout": content.largest.packed(content.rsnr_db, summary["cover"], content.preview.stride, step),
    }


def _plots(content: Content, summary: Summary, colours: dict[str, str]) -> dict[str, Any]:
    residuals, median = summary["residuals"], summary["diagnostics"]["rsnr_db"]["median"]
    mean, rms = (np.array(residuals[key], dtype=np.float64) for key in ("mean", "rms"))
    truth_plots, example_plots, axis = [], [], content.axis
    if content.scored:
        plot, known = plots.TruthPlot(), np.nansum([true for _, true, _ in content.scored], axis=0) > 0
        named = [*colours.items(), *((band["name"], band["colour"]) for band in summary["cover"])]
        colour_of = {folded(name): colour for name, colour in named}
        for band, true, ours in content.scored:
            scores = summary["truth"]["classes"][band]
            colour = colour_of.get(folded(scores["name"]), maps.OTHER)
            truth_plots.append((scores, plot.draw(true[known], ours[known], colour)))
    for example in content.examples:
        lines = plots.told_apart([summary["cover"][band]["colour"] for band in example.bands], 0.9)
        example_plots.append((example, plots.spectra_plot(axis, example, lines), lines))
    return {
        "histogram": plots.rsnr_histogram(content.rsnr_db, *_rsnr_range(content.rsnr_db), median),
        "example_plots": example_plots,
        "patch_plots": [plots.patch_plot(axis, patch) for patch in content.patches],
        "residual_plot": plots.residual_plot(axis, mean, rms),
        "truth_plots": truth_plots,
    }


def _rsnr_range(rsnr_db: np.ndarray) -> tuple[int, int]:
    known = rsnr_db[~np.isnan(rsnr_db)]
    # Pixels that are themselves in the library fit exactly, and would squeeze all others into a corner of the scale.
    known = known[known < _EXACT_DB] if 2 * np.count_nonzero(known < _EXACT_DB) > known.size else known
    low, high = np.percentile(known, [0.5, 98]) if known.size else (0, 50)
    return int(np.floor(low)), int(np.floor(high)) + 1
