"""Finds the pixels of a grid that lie under points and lines, and well inside polygons."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely

from unmix.notes import Note
from unmix.readers.cubes.cube import Grid
from unmix.readers.cubes.geolocation import Geolocation
from unmix.readers.marks.marks import Mark
from unmix.readers.marks.placement import columns_and_rows

# How far a pixel's centre must lie inside a polygon, in pixels. The first that leaves enough pixels is used: a pixel
# clear of the edge's blur, then a pixel wholly inside, then one mostly inside.
_MARGINS = (1.49, 0.49, 0.0)
_ENOUGH_PIXELS = 3
_MOST_PIXELS = 150  # that are read for one feature
_MOST_TESTED = 2_000_000
_SPECTRA_PER_FEATURE = 5


class Feature(NamedTuple):
    title: str
    label: str
    geometry: Any  # None if the file has none for it
    crs: str | None


def parse_geometries(wkb: np.ndarray) -> np.ndarray:
    return np.asarray(shapely.from_wkb(wkb, on_invalid="ignore"))


@dataclass(frozen=True, eq=False)
class FeatureLocator:
    source: str
    features: list[Feature]

    def locate(self, grid: Grid, geolocation: Geolocation | None = None) -> tuple[list[Mark], list[Note]]:
        notes: list[Note] = []
        geometries = np.array([feature.geometry for feature in self.features], dtype=object)
        for crs in dict.fromkeys(feature.crs for feature in self.features):
            part = np.array([feature.crs == crs for feature in self.features])
            xy = shapely.get_coordinates(geometries[part])
            pixels, assumed = columns_and_rows(self.source, xy, crs, grid, geolocation)
            geometries[part] = shapely.set_coordinates(geometries[part], pixels)
            notes += assumed
        marks = [
            mark
            for feature, geometry in zip(self.features, geometries, strict=True)
            for mark in _marks(feature, geometry, grid)
        ]
        return marks, list(dict.fromkeys(notes))


def _marks(feature: Feature, geometry: Any, grid: Grid) -> list[Mark]:
    """Return a mark for each point of a feature, or one for all its polygons or lines."""

    def mark(kind: str, xy: np.ndarray, most_spectra: int = 1) -> Mark:
        cols, rows = np.floor(xy[((xy >= 0) & (xy < (grid.width, grid.height))).all(axis=1)]).astype(int).T
        rows, cols = np.divmod(np.unique(rows * grid.width + cols), grid.width)
        some = np.unique(np.linspace(0, len(rows) - 1, min(len(rows), _MOST_PIXELS)).astype(int))
        return Mark(f"{kind} {feature.title}", feature.label, rows[some], cols[some], most_spectra)

    coordinates, nowhere = shapely.get_coordinates(geometry), np.empty((0, 2))
    if not len(coordinates) or not np.isfinite(coordinates).all():
        return [mark("feature", nowhere)]
    if shapely.get_dimensions(geometry) == 0:
        return [mark("point", point[None]) for point in coordinates]
    is_area = shapely.get_dimensions(geometry) == 2
    kind, shape = "polygon" if is_area else "line", shapely.make_valid(geometry)
    on_grid = shape.intersection(shapely.box(0, 0, grid.width, grid.height))
    if on_grid.is_empty:
        return [mark(kind, nowhere)]
    xy = _inside(shape, on_grid) if is_area else shapely.get_coordinates(shapely.segmentize(on_grid, 1.0))
    return [mark(kind, xy, _SPECTRA_PER_FEATURE)]


def _inside(polygon: Any, on_grid: Any) -> np.ndarray:
    """Return centres of pixels away from the polygon's edge. The scene's own edge is no edge of the polygon."""
    for margin in _MARGINS:
        core = polygon.buffer(-margin).intersection(on_grid)
        if core.area > 0:
            left, top, right, bottom = core.bounds
            spacing = max(core.area / _MOST_PIXELS / 4, (right - left) * (bottom - top) / _MOST_TESTED, 1) ** 0.5
            cols, rows = (
                np.arange(math.floor(low), high, int(spacing)) + 0.5 for low, high in ((left, right), (top, bottom))
            )
            centres = np.stack(np.meshgrid(cols, rows), axis=-1).reshape(-1, 2)
            centres = centres[shapely.contains_xy(core, centres)]
            if len(centres) >= (_ENOUGH_PIXELS if margin == _MARGINS[0] else 1):
                return centres
    if 2 * on_grid.area < polygon.area:
        return np.empty((0, 2))  # it only grazes the scene
    # The polygon is smaller or thinner than a pixel.
    return shapely.get_coordinates(on_grid.representative_point())
