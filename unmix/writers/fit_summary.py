"""Sums up the fit for summary.json: the percentiles of each diagnostic, and the patches that fit poorly."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from affine import Affine

from unmix.cores import usable_cores
from unmix.driver.tally import Tally, band_statistics
from unmix.options.parsers import numbers_text
from unmix.plan.scene import Plan
from unmix.readers.cubes.cube import Grid, Window
from unmix.readers.cubes.transforms import transform_point
from unmix.writers.poor_fit import Patch, find_poor_patches
from unmix.writers.store import BlockStore, band_groups

_PERCENTILES = {"p5": 5, "p25": 25, "median": 50, "p75": 75, "p95": 95}
_MOST_PIXELS = 250_000
_READ_SHAPE = (256, 4096)
_MOST_THREADS = 2  # each holds a window of about 20 MB
_PATCH_EXAMPLES = 12
# Extraction samples a few rows of a few regions, which can miss a smaller share of a larger scene.
_WELL_SAMPLED_PIXELS, _WELL_SAMPLED_SHARE = 100_000, 0.02


def describe_fit(
    grid: Grid, plan: Plan, tally: Tally, store: BlockStore, valid: int
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Return the figures of each diagnostic, and the patches of poor fit, from one pass over the saved blocks."""
    names, statistics = plan.layers["diagnostics"], band_statistics(tally, "diagnostics")
    step, stride = math.ceil(valid / _MOST_PIXELS), math.ceil(math.sqrt(grid.height * grid.width / _MOST_PIXELS))
    shape = math.ceil(grid.height / stride), math.ceil(grid.width / stride)
    maps = {"rmse": np.empty(shape), "rsnr_db": np.empty(shape)}

    def thin(window: Window) -> list[np.ndarray]:
        """Fill the window's part of the maps, and return a sample of each diagnostic's values in it."""
        images = [image for bands in band_groups(len(names)) for image in store.read("diagnostics", bands, window)]
        for name, whole in maps.items():
            thinned = images[names.index(name)][-window.row % stride :: stride, -window.col % stride :: stride]
            place = Window(math.ceil(window.row / stride), math.ceil(window.col / stride), *thinned.shape)
            whole[place.slices] = thinned
        return [_every_nth_known(image.ravel(), step) for image in images]

    with ThreadPoolExecutor(min(plan.options.workers or usable_cores(), _MOST_THREADS)) as pool:
        samples = list(pool.map(thin, grid.window.split(*_READ_SHAPE)))

    described = {}
    for band, name in enumerate(names):
        sample = np.concatenate([of_window[band] for of_window in samples])
        if name != "status" and sample.size:
            percentiles = np.percentile(sample, list(_PERCENTILES.values()))
            described[name] = {key: statistics[key][band] for key in ("mean", "minimum", "maximum")}
            described[name] |= dict(zip(_PERCENTILES, percentiles, strict=True))
    patches = [_describe_patch(patch, maps["rsnr_db"], stride) for patch in find_poor_patches(**maps)]
    for patch in patches:
        if valid > _WELL_SAMPLED_PIXELS and patch["pixels"] < _WELL_SAMPLED_SHARE * valid:
            patch["bounds"] = _bounds_around(patch["box"], grid)
    return described, patches


def _every_nth_known(values: np.ndarray, step: int) -> np.ndarray:
    missing = np.isnan(values)
    return (values[~missing] if missing.any() else values)[::step].copy()


def suggest_extraction(plan: Plan, patches: list[dict[str, Any]]) -> str | None:
    if not patches:
        return None
    patch, extracted = patches[0], plan.endmember_decisions.get("extracted", {}).get("count", 0)
    remedy = f"--extract {extracted + 1} can find it"
    if "bounds" in patch:
        library = " with this endmembers.csv as the library" * bool(extracted)
        remedy = (
            f"--extract 1 --bounds={numbers_text(patch['bounds'])}{library} can find it there, and writes an "
            "endmembers.csv to use on the whole scene"
        )
    if "places" in plan.endmember_decisions:
        # An extracted endmember has no class, so a variant of a marked class would take that class's share.
        remedy = f"mark a place there, in its own class or a new one. If it is none of your classes, {remedy}"
    return (
        f"About {patch['pixels']:,} pixels around row {patch['row']}, column {patch['column']} fit poorly. If their "
        f"material is missing from the endmembers, {remedy}."
    )


def _bounds_around(box: list[int], grid: Grid) -> tuple[float, ...]:
    """Return `--bounds` for a box of pixels and as much again on each side, in the cube's coordinates."""
    top, left, bottom, right = box
    around = Window(top, left, bottom + 1 - top, right + 1 - left).grown(min(bottom - top, right - left))
    row, col, height, width = around.clipped(grid.window)
    transform = grid.transform or Affine.translation(*(grid.cut_from[1][::-1] if grid.cut_from else (0, 0)))
    corners = np.array([transform_point(transform, x, y) for x in (col, col + width) for y in (row, row + height)])
    return tuple(float(f"{edge:.9g}") for edge in (*corners.min(axis=0), *corners.max(axis=0)))


def _describe_patch(patch: Patch, rsnr_db: np.ndarray, stride: int) -> dict[str, Any]:
    """Rows and columns are those of the output rasters, and `examples` are a few of the patch's pixels."""
    places = np.transpose(patch) * stride
    row, column = places[np.sum((places - places.mean(axis=0)) ** 2, axis=1).argmin()]
    return {
        "pixels": len(places) * stride**2,
        "row": row,
        "column": column,
        "box": [*places.min(axis=0), *places.max(axis=0)],
        "rsnr_db": np.median(rsnr_db[patch]),
        "examples": places[np.unique(np.linspace(0, len(places) - 1, _PATCH_EXAMPLES).astype(int))],
    }
