"""Puts together, writes and reads summary.json."""

import json
import math
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from unmix._version import __version__
from unmix.driver.scoring import TruthErrors
from unmix.driver.tally import Tally, band_statistics, truth_errors
from unmix.errors import OutputError
from unmix.notes import Note
from unmix.plan.matching.decoding import PixelState
from unmix.plan.outputs.truth import TruthPairing
from unmix.plan.scene import Plan
from unmix.readers.cubes.acquisition import find_acquisition
from unmix.readers.cubes.cube import Cube, Grid
from unmix.readers.libraries.library import Library
from unmix.solvers.measures import decibels
from unmix.writers.fit_summary import FitSample, describe_fit, suggest_extraction

FORMAT_VERSION = 1

Summary = dict[str, Any]


def describe_plan(request: dict[str, Any], plan: Plan, library: Library) -> Summary:
    """Return the part of the summary that is known before any block is solved."""
    matched = plan.match
    set_aside = np.delete(np.arange(len(library.names)), matched.kept).tolist()
    return {
        "format_version": FORMAT_VERSION,
        "program": {"name": "unmix", "version": __version__},
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        **request,
        "decisions": {
            "bands_used": len(matched.decoding.bands),
            "bands_dropped": {reason: np.add(bands, 1) for reason, bands in matched.dropped_bands.items()},
            "cube_scale": matched.cube_scale,
            "library_scale": matched.library_scale,
            "cube_offset": matched.cube_offset,
            "library_offset": matched.library_offset,
            "spectra_used": len(plan.model.spectra),
            "spectra_set_aside": [library.names[index] for index in set_aside],
            "abundances_by": "class" if plan.outputs.by_class else "spectrum",
            "endmembers": plan.endmember_decisions,
            "model": plan.model_decisions,
        },
        "fractions_of": plan.model.shares_of,
        "notes": [],
        "suggestion": plan.suggestion,
        "rasters": {f"{layer}.tif": bands for layer, bands in plan.layers.items()},
    }


def describe_cover(plan: Plan, tally: Tally, colours: list[str]) -> list[dict[str, Any]]:
    """Return the summary's `cover`: the name, mean, area and colour of each abundance band."""
    areas_km2 = tally["area_m2"] / 1e6 if "area_m2" in tally else [None] * len(plan.outputs.names)
    means = band_statistics(tally, "abundances")["mean"]
    return [
        {"name": name, "mean": mean, "area_km2": area, "colour": colour}
        for name, mean, area, colour in zip(plan.outputs.names, means, areas_km2, colours, strict=True)
    ]


def describe_results(grid: Grid, plan: Plan, tally: Tally, fit: FitSample, cover: list[dict[str, Any]]) -> Summary:
    """Return the part of the summary that follows from the solved blocks."""
    diagnostics, patches = describe_fit(grid, tally, fit)
    return {
        "pixels": _pixel_counts(tally),
        "poor_fit": patches,
        "suggestion": " ".join(filter(None, (suggest_extraction(plan, patches), plan.suggestion))) or None,
        "cover": cover,
        "diagnostics": diagnostics,
        "residuals": _residuals(plan, tally),
        "truth": None if plan.pairing is None else _scores(plan.pairing, truth_errors(tally)),
    }


def describe_acquisition(cube: Cube) -> tuple[Summary | None, list[Note]]:
    """Return the summary's `acquired`, and a note if the date had to be inferred from a name."""
    if cube.sample_names is not None or (found := find_acquisition(cube)) is None:
        return None, []
    note = Note("date", f"The scene's date is taken as {found.moment}, from {found.source}.")
    return found.described(), [note] if found.is_inferred else []


def as_json_values(value: Any) -> Any:
    """Return the value as plain dicts, lists and numbers, with None where strict JSON has no number."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): as_json_values(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json_values(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_summary(path: Path, summary: Summary) -> None:
    path.write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", encoding="ascii")


def read_summary(path: Path) -> Summary:
    try:
        summary = json.loads(path.read_bytes())
        if summary["format_version"] <= FORMAT_VERSION and {"inputs", "settings"} <= summary.keys():
            return dict(summary)
    except (OSError, ValueError, LookupError, TypeError):
        pass
    raise OutputError(
        f"{path}: missing, damaged or from a newer unmix, so the result beside it cannot be checked. "
        "Add --overwrite to replace that result."
    )


def _pixel_counts(tally: Tally) -> dict[str, Any]:
    counts = {state: int(tally["states"][state]) for state in PixelState}
    causes = {state.name.lower(): count for state, count in counts.items() if state > PixelState.PARTIAL}
    # The causes that come from a product's quality layer are listed only where they occur.
    causes = {name: count for name, count in causes.items() if count or PixelState[name.upper()] <= PixelState.MASKED}
    return {
        "total": sum(counts.values()),
        "valid": counts[PixelState.COMPLETE] + counts[PixelState.PARTIAL],
        "fewer_bands": counts[PixelState.PARTIAL],
        "not_converged": int(tally["not_converged"]),
        **({"out_of_range": int(tally["out_of_range"])} if "out_of_range" in tally else {}),
        "nodata": sum(causes.values()),
        "nodata_by_cause": causes,
    }


def _residuals(plan: Plan, tally: Tally) -> dict[str, Any]:
    count, total, square_sum = tally["residual_sums"]
    count = np.where(count > 0, count, np.nan)
    bands, wavelength_nm = plan.match.decoding.bands, plan.match.wavelength_nm
    return {
        "band": np.add(bands, 1),
        "wavelength_nm": None if wavelength_nm is None else wavelength_nm[bands],
        "mean": total / count,
        "rms": np.sqrt(square_sum / count),
    }


def _scores(pairing: TruthPairing, errors: TruthErrors) -> dict[str, Any]:
    pixels = int(errors.pixels)
    if not pixels:
        return {"pixels": 0, "mae": None, "rmse": None, "abundance_rsnr_db": None, "classes": []}
    values = pixels * (len(pairing.names) + np.count_nonzero(pairing.truth_band_of_output < 0))
    squared = errors.squared.sum() + errors.stray_squared
    return {
        "pixels": pixels,
        "mae": (errors.absolute.sum() + errors.stray_absolute) / values,
        "rmse": np.sqrt(squared / values),
        "abundance_rsnr_db": decibels(errors.true_squared.sum(), squared),
        "classes": [
            {
                "name": name,
                "true_mean": errors.true[band] / pixels,
                "estimated_mean": errors.estimated[band] / pixels,
                "mae": errors.absolute[band] / pixels,
                "rmse": np.sqrt(errors.squared[band] / pixels),
                "abundance_rsnr_db": (
                    decibels(errors.true_squared[band], errors.squared[band]) if errors.true[band] else None
                ),
            }
            for band, name in enumerate(pairing.names)
        ],
    }
