"""Prints the closing tables of a run or a dry run, on stdout."""

import sys
from typing import Any

import numpy as np

from unmix import fraction_meanings
from unmix.notes import area_text, listed, runs
from unmix.terminal.plain_text import print_table, print_text
from unmix.writers.gis.dominant import DOMINANT
from unmix.writers.gis.stac_item import ITEM
from unmix.writers.ownership import SIDE_ENDINGS
from unmix.writers.summary import Summary

_MOST_ROWS = 15
# Other programs find these files by themselves, so nobody needs to open them.
_SIDE_FILES = (*SIDE_ENDINGS, ".qml", ITEM)


def print_result(summary: Summary) -> None:
    cover, pixels, truth = summary["cover"], summary["pixels"], summary["truth"]
    present = sorted((band for band in cover if band["mean"]), key=lambda band: -band["mean"])
    shown = cover if len(cover) <= _MOST_ROWS else present[: _MOST_ROWS - 1]
    if rest := len(cover) - len(shown):
        totals = {key: _total(cover, key) - _total(shown, key) for key in ("mean", "area_km2")}
        shown = [*shown, {"name": f"({rest:,} more)", **totals}]
    is_table = "tables" in summary
    has_area = fraction_meanings.shows_areas(summary)
    share_title = "Mean fraction" if is_table else fraction_meanings.column_title(summary)
    rows = [[summary["decisions"]["abundances_by"].title(), share_title, *["Area (km²)"] * has_area]]
    for band in shown:
        share = "<0.1%" if 1e-9 < band["mean"] < 0.0005 else f"{abs(band['mean']):.1%}"
        rows.append([band["name"], share, *[area_text(band["area_km2"] or 0)] * has_area])
    print_table(rows)

    causes = ", ".join(
        f"{count:,} {cause.replace('_', ' ')}" for cause, count in pixels["nodata_by_cause"].items() if count
    )
    fewer = f" ({pixels['fewer_bands']:,} on fewer bands)" if pixels["fewer_bands"] else ""
    rsnr_db, members = summary["diagnostics"]["rsnr_db"]["median"], summary["diagnostics"]["endmember_count"]["mean"]
    lines = {
        "Median RSNR": f"{rsnr_db:.1f} dB, with {members:.1f} "
        f"{'endmembers in a fit' if is_table else 'spectra in a pixel'}",
        "Spectra" if is_table else "Pixels": f"{pixels['valid']:,} unmixed{fewer}, {pixels['nodata']:,} nodata"
        + (f" ({causes})" if causes else ""),
    }
    if fraction_meanings.shares_of(summary) != "area":
        lines = {"Note": fraction_meanings.meaning(summary)} | lines
    if truth and truth["pixels"]:
        lines["Against truth"] = (
            f"MAE {truth['mae']:.3g}, RMSE {truth['rmse']:.3g}, abundance RSNR {truth['abundance_rsnr_db']:.1f} dB"
        )
    lines["Time"] = f"{summary['timings_s']['total']:.1f} s"
    results = (name for name in summary["files"] if not name.endswith(_SIDE_FILES))
    lines["Results"] = f"{summary['folder']}: {', '.join(results)}"
    _print_lines(lines, summary, blank_first=True)


def print_plan(summary: Summary) -> None:
    cube, library, decisions = summary["inputs"]["cube"], summary["inputs"]["library"], summary["decisions"]
    dropped = "".join(f"; dropped {runs(bands)} ({reason})" for reason, bands in decisions["bands_dropped"].items())
    if tables := summary.get("tables"):
        names, outputs = tables["abundances.csv"], ", ".join(tables)
        described = {"Table": f"{cube['path']}: {cube['height']:,} spectra of {cube['bands']} bands"}
    else:
        names = summary["rasters"]["abundances.tif"]
        pixel_bytes = 4 * sum(map(len, summary["rasters"].values())) + np.min_scalar_type(len(names)).itemsize
        size_mb = 1e-6 * cube["height"] * cube["width"] * pixel_bytes
        outputs = f"{', '.join([*summary['rasters'], DOMINANT])}; {size_mb:,.1f} MB before compression"
        described = {
            "Cube": f"{cube['path']}: {cube['format']}, {cube['height']} rows × {cube['width']} columns × "
            f"{cube['bands']} bands, {cube['dtype']}, {'georeferenced' if cube['transform'] else 'on no map grid'}"
        }
    lines = described | {
        "Library": f"{library['path'] or 'extracted'}: {library['spectra']:,} spectra of {library['bands']} bands, "
        f"{decisions['spectra_used']:,} used",
        "Bands": f"{decisions['bands_used']} used{dropped}",
        "Scales": f"cube {decisions['cube_scale']:g}, library {decisions['library_scale']:g}"
        + "".join(
            f"; {side} offset {offset:g}" for side in ("cube", "library") if (offset := decisions[f"{side}_offset"])
        ),
        "Classes"
        if decisions["abundances_by"] == "class"
        else "Spectra": f"{len(names):,}: {listed(names, _MOST_ROWS)}",
        "Output": f"{summary['folder']}: {outputs}",
        "Dry run": "nothing was solved or written",
    }
    _print_lines(lines, summary)


def _total(bands: list[dict[str, Any]], key: str) -> float:
    return sum(band[key] or 0 for band in bands)


def _print_lines(lines: dict[str, str], summary: Summary, blank_first: bool = False) -> None:
    if summary["suggestion"]:
        lines["Suggestion"] = summary["suggestion"]
    text = "\n".join(f"{label:<15}{value}" for label, value in lines.items())
    print_text("\n" * blank_first + text, sys.stdout)
