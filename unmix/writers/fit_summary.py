"""Sums up the fit for summary.json: the percentiles of each diagnostic, and the patches that fit poorly."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from affine import Affine

from unmix.driver.packing import band_groups
from unmix.driver.tally import Tally, band_statistics
from unmix.options.parsers import numbers_text
from unmix.plan.matching.decoding import PixelState
from unmix.plan.scene import Plan
from unmix.readers.cubes.cube import Grid, Window
from unmix.readers.cubes.transforms import transform_point
from unmix.writers.geotiff.parts import Place
from unmix.writers.poor_fit import Patch, find_poor_patches
from unmix.writers.store import BlockStore

_PERCENTILES = {"p5": 5, "p25": 25, "median": 50, "p75": 75, "p95": 95}
_MOST_PIXELS = 250_000
_MAPS = ("rmse", "rsnr_db")
_PATCH_EXAMPLES = 12
# Extraction samples a few rows of a few regions, which can miss a smaller share of a larger scene.
_WELL_SAMPLED_PIXELS, _WELL_SAMPLED_SHARE = 100_000, 0.02


class FitSample:
    """Collects a bounded sample of each diagnostic, and thinned maps of the fit, from the parts of that layer."""

    layer = "diagnostics"

    def __init__(self, grid: Grid, plan: Plan, tally: Tally) -> None:
        self.names = plan.layers[self.layer]
        self.valid = int(tally["states"][PixelState.COMPLETE] + tally["states"][PixelState.PARTIAL])
        self.stride = math.ceil(math.sqrt(grid.height * grid.width / _MOST_PIXELS))
        shape = math.ceil(grid.height / self.stride), math.ceil(grid.width / self.stride)
        self.maps = {name: np.empty(shape) for name in _MAPS}
        self.values: dict[str, list[np.ndarray]] = {name: [] for name in self.names}

    def observer(self, place: Place) -> "_Thinner":
        return _Thinner(self.names, max(math.ceil(self.valid / _MOST_PIXELS), 1), self.stride)

    def collect(self, place: Place, observer: "_Thinner") -> None:
        for name, values in observer.values.items():
            self.values[name].append(values)
        row, col = math.ceil(place.window.row / self.stride), math.ceil(place.window.col / self.stride)
        for name, thinned in observer.maps.items():
            self.maps[name][Window(row, col, *thinned.shape).slices] = thinned

    def read_from(self, store: BlockStore, whole: Window) -> None:
        """Take the sample from the store, for results that are not written as rasters."""
        place = Place(self.layer, 0, range(len(self.names)), whole, whole)
        observer = self.observer(place)
        for bands in band_groups(len(self.names)):
            observer.see(place, bands, store.read(self.layer, bands, whole))
        self.collect(place, observer)


@dataclass(frozen=True)
class _Thinner:
    """Keeps every `step`th known value of a part's diagnostics, and every `stride`th row and column of the maps."""

    names: tuple[str, ...]
    step: int
    stride: int
    values: dict[str, np.ndarray] = field(default_factory=dict)
    maps: dict[str, np.ndarray] = field(default_factory=dict)

    def see(self, place: Place, bands: range, image: np.ndarray) -> None:
        window, stride = place.window, self.stride
        for band, values in zip(bands, image[:, *window.inside(place.held).slices], strict=True):
            name = self.names[band]
            self.values[name] = _every_nth_known(values.ravel(), self.step)
            if name in _MAPS:
                self.maps[name] = values[-window.row % stride :: stride, -window.col % stride :: stride].copy()


def describe_fit(grid: Grid, tally: Tally, fit: FitSample) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Return the figures of each diagnostic, and the patches of poor fit."""
    statistics, maps, stride, valid = band_statistics(tally, fit.layer), fit.maps, fit.stride, fit.valid
    described = {}
    for band, name in enumerate(fit.names):
        sample = np.concatenate(fit.values[name])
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
