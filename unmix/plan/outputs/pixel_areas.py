"""Measures the ground area of pixels."""

import re
from typing import NamedTuple

import numpy as np
from affine import Affine
from rasterio import warp
from rasterio.crs import CRS

from unmix.readers.cubes.cube import Grid, Window
from unmix.readers.gdal import GDAL_ERRORS

_NODES = 65
# UTM and national grids distort area by less than this, and their users expect whole pixels of 900 m².
_NEGLIGIBLE_DISTORTION = 0.01
_WGS84 = (6378137.0, 298.257223563)


class PixelAreas(NamedTuple):
    grid: Grid
    nodes_m2: np.ndarray  # on an even lattice from the first pixel's centre to the last one's

    def within(self, window: Window) -> np.ndarray:
        """Return each pixel's area in m², as (rows, cols)."""
        down = _interpolation(window.row, window.height, self.grid.height, self.nodes_m2.shape[0])
        across = _interpolation(window.col, window.width, self.grid.width, self.nodes_m2.shape[1])
        return down @ self.nodes_m2 @ across.T


def measure_pixel_areas(grid: Grid) -> PixelAreas | None:
    """Return the pixels' areas, or None when the grid does not say how large they are."""
    if grid.transform is None or not grid.crs_wkt:
        return None
    crs = CRS.from_wkt(grid.crs_wkt)
    cols, rows = np.meshgrid(np.linspace(0.5, grid.width - 0.5, _NODES), np.linspace(0.5, grid.height - 0.5, _NODES))
    if crs.is_geographic:
        return PixelAreas(grid, _geographic_areas(crs, grid.transform, cols, rows))
    if not crs.is_projected:
        return None
    nominal = abs(grid.transform.determinant) * crs.linear_units_factor[1] ** 2
    # Distortion varies smoothly, so where a few nodes show far too little of it, the rest need not be projected.
    true = _projected_areas(crs, grid.transform, cols[::8, ::8], rows[::8, ::8])
    if true is not None and np.abs(true / nominal - 1).max() >= _NEGLIGIBLE_DISTORTION / 2:
        true = _projected_areas(crs, grid.transform, cols, rows)
    if true is None or np.abs(true / nominal - 1).max() < _NEGLIGIBLE_DISTORTION:
        return PixelAreas(grid, np.full((1, 1), nominal))
    return PixelAreas(grid, true)


def _interpolation(start: int, count: int, size: int, nodes: int) -> np.ndarray:
    position = np.arange(start, start + count) * (nodes - 1) / max(size - 1, 1)
    return np.maximum(1 - np.abs(position[:, None] - np.arange(nodes)), 0)


def _geographic_areas(crs: CRS, transform: Affine, cols: np.ndarray, rows: np.ndarray) -> np.ndarray:
    # The ellipsoid is read from the CRS because mineral maps are also made of Mars and the Moon.
    ellipsoid = re.search(r'(?:SPHEROID|ELLIPSOID)\["[^"]*",([\d.]+),([\d.]+)', crs.to_wkt())
    radius, inverse_flattening = map(float, ellipsoid.groups()) if ellipsoid else _WGS84
    flattening = 1 / inverse_flattening if inverse_flattening else 0.0
    eccentricity_squared = flattening * (2 - flattening)
    radians = crs.units_factor[1]
    latitude = (transform.d * cols + transform.e * rows + transform.f) * radians
    per_square_radian = (
        radius**2
        * (1 - eccentricity_squared)
        * np.abs(np.cos(latitude))
        / (1 - eccentricity_squared * np.sin(latitude) ** 2) ** 2
    )
    return per_square_radian * abs(transform.determinant) * radians**2


def _projected_areas(crs: CRS, transform: Affine, cols: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
    """Return the areas that the pixels' axes span in Earth-centred metres, or None if the projection has no inverse."""
    cols = cols + np.array([-0.5, 0.5, 0, 0])[:, None, None]
    rows = rows + np.array([0, 0, -0.5, 0.5])[:, None, None]
    x = (transform.a * cols + transform.b * rows + transform.c).ravel()
    y = (transform.d * cols + transform.e * rows + transform.f).ravel()
    try:
        points = np.array(warp.transform(crs, "EPSG:4978", x, y, np.zeros(x.size)))
    except GDAL_ERRORS:
        return None
    if not np.isfinite(points).all():
        return None
    left, right, top, bottom = points.T.reshape(*cols.shape, 3)
    return np.linalg.norm(np.cross(right - left, bottom - top), axis=-1)
