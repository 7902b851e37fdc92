"""Puts the verdict, maps and plots into the page."""

from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np

from unmix import fraction_meanings
from unmix.notes import area_text
from unmix.options import flag
from unmix.plan.matching.fit_check import POOR_FIT_DB
from unmix.readers.libraries.library import Library
from unmix.writers.report import maps, plots
from unmix.writers.report.content import Content
from unmix.writers.summary import Summary

# The least median RSNR in dB for each verdict.
_VERDICTS = ((30.0, "very well"), (20.0, "well"), (POOR_FIT_DB, "only roughly"), (-np.inf, "poorly"))
_LARGE_MAP_PIXELS = 250_000
_SMALL_MAP_PIXELS = 70_000
_MOST_COVER_ROWS = 25


def render_report(content: Content, library: Library, summary: Summary) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(area=area_text, flag=flag, ramp=maps.ramp_css)
    template = environment.get_template("report.html.jinja")
    # A user's own matplotlib style must not reach the report, and is back in force afterwards.
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        parts = _verdict(summary) | _maps(content, summary) | _plots(content, summary)
    return template.render(summary=summary, content=content, library=library, maps=maps, plots=plots, **parts)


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


def _maps(content: Content, summary: Summary) -> dict[str, Any]:
    names = [band["name"] for band in summary["cover"]]
    bands, counts = np.unique(content.dominant[~np.isnan(content.dominant)].astype(int), return_counts=True)
    coloured = sorted(bands[np.argsort(-counts, kind="stable")][: len(maps.PALETTE)].tolist())
    low, high = _rsnr_range(content.rsnr_db)
    spreads = np.nan_to_num(content.uncertainty) if content.uncertainty else np.zeros(1)
    most_spread = float(f"{max(np.percentile(spreads, 99.5), 0.001):.1g}")

    def small_maps(images: list[np.ndarray], top: float, ramp: str) -> list[tuple[str, str]]:
        return [
            (names[band], maps.scaled_map(image, 0, top, ramp, _SMALL_MAP_PIXELS))
            for band, image in zip(content.leading, images, strict=False)
        ]

    rows, cols = maps.folded(content.dominant).shape
    return {
        "aspect": cols / rows,
        "is_strip": maps.is_strip(content.dominant.shape),
        "colour_view": maps.colour_view(content.colour, content.preview.true_colour),
        "dominant_map": maps.dominant_map(content.dominant, coloured),
        "dominant_legend": [(names[band], colour) for band, colour in zip(coloured, maps.PALETTE, strict=False)]
        + [("others", maps.OTHER)] * (len(bands) > len(coloured)),
        "abundance_maps": small_maps(content.abundances, 1, maps.ABUNDANCE_RAMP),
        "uncertainty_maps": small_maps(content.uncertainty, most_spread, maps.SPREAD_RAMP),
        "most_spread": most_spread,
        "rsnr_map": maps.scaled_map(content.rsnr_db, low, high, maps.FIT_RAMP, _LARGE_MAP_PIXELS),
        "rsnr_range": (low, high),
    }


def _plots(content: Content, summary: Summary) -> dict[str, Any]:
    residuals, median = summary["residuals"], summary["diagnostics"]["rsnr_db"]["median"]
    axis_label = "Band" if residuals["wavelength_nm"] is None else "Wavelength (nm)"
    mean, rms = (np.array(residuals[key], dtype=np.float64) for key in ("mean", "rms"))
    truth_plots = []
    if content.scored:
        plot, known = plots.TruthPlot(), np.nansum([true for _, true, _ in content.scored], axis=0) > 0
        truth_plots = [
            (summary["truth"]["classes"][band], plot.draw(true[known], ours[known]))
            for band, true, ours in content.scored
        ]
    return {
        "histogram": plots.rsnr_histogram(content.rsnr_db, *_rsnr_range(content.rsnr_db), median),
        "example_plots": [(example, plots.spectra_plot(content, example, axis_label)) for example in content.examples],
        "residual_plot": plots.residual_plot(content, mean, rms, axis_label),
        "truth_plots": truth_plots,
    }


def _rsnr_range(rsnr_db: np.ndarray) -> tuple[int, int]:
    known = rsnr_db[~np.isnan(rsnr_db)]
    low, high = np.percentile(known, [0.5, 98]) if known.size else (0, 50)
    return int(np.floor(low)), int(np.floor(high)) + 1
