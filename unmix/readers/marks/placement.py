"""Turns map coordinates into the columns and rows of a cube, whether it is on a map grid, a swath or neither."""

import math

import numpy as np
from affine import Affine
from rasterio import warp
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.rpc import RPC
from rasterio.transform import GCPTransformer, RPCTransformer

from unmix.notes import Note
from unmix.readers.cubes.cube import Grid, PixelSource, Window
from unmix.readers.cubes.geolocation import Geolocation
from unmix.readers.gdal import GDAL_ERRORS, gdal_errors

_DEGREES = "EPSG:4326"
_MOST_SWATH_PIXELS = 1_000_000
_ROWS_AT_ONCE = 256
_LEAST_PIXEL_AREA = 0.1  # of the usual one; below it, the scan lines fold over each other


def columns_and_rows(
    source: str, xy: np.ndarray, crs: str | None, grid: Grid, geolocation: Geolocation | None = None
) -> tuple[np.ndarray, list[Note]]:
    """Return the points of `source` as columns and rows, with NaN where they cannot be placed, and what was assumed."""
    if not len(xy):
        return xy, []
    # GeoJSON that names no CRS is read as degrees, though people also save map coordinates that way.
    if crs and CRS.from_user_input(crs).is_geographic and np.median(np.abs(xy[:, 1])) > 90:
        crs = None
    if grid.transform is None:
        return _on_swath(source, xy, crs, grid, geolocation) if crs and geolocation else _as_pixels(source, xy, crs)
    if not (crs and grid.crs_wkt):
        text = f"{'The cube' if crs else source} names no usable CRS, so both are taken to be in the same one."
        return transformed(xy, ~grid.transform), [Note("places", text)]
    centre = transformed(np.array([[grid.width, grid.height]]) / 2, grid.transform)[0]
    return transformed(_in_crs(xy, crs, grid.crs_wkt, centre[0]), ~grid.transform), []


def transformed(xy: np.ndarray, transform: Affine) -> np.ndarray:
    return xy @ np.array([[transform.a, transform.d], [transform.b, transform.e]]) + (transform.c, transform.f)


def _as_pixels(source: str, xy: np.ndarray, crs: str | None) -> tuple[np.ndarray, list[Note]]:
    if crs and len(xy) > 1 and np.ptp(xy, axis=0).max() < 1:
        return np.full(xy.shape, np.nan), []  # these are degrees, which would all fall on one pixel
    note = Note("places", f"The cube has no georeferencing, so {source} is read as column and row.")
    # QGIS shows an image without georeferencing below the x axis.
    return (xy * (1, -1) if xy[:, 1].mean() < 0 else xy), [note]


def _on_swath(
    source: str, xy: np.ndarray, crs: str, grid: Grid, geolocation: Geolocation
) -> tuple[np.ndarray, list[Note]]:
    own_crs = geolocation.crs_wkt or crs
    if geolocation.coordinates:
        pixels = _among_coordinates(xy, crs, geolocation.coordinates, own_crs, grid.window)
        return pixels, [Note("places", f"{source} is put on the swath by each pixel's coordinates.")]
    with gdal_errors(source, "cannot be put on the swath", "Warp the cube to a map grid first."):
        if points := geolocation.control_points:
            means, height = "control points", 0.0
            transformer = GCPTransformer([GroundControlPoint(*point) for point in points])
            xy = _in_crs(xy, crs, own_crs, points[0].x)
        else:
            rpcs = RPC.from_gdal(geolocation.rpcs)
            means, height, transformer = "RPCs, at their mean height", rpcs.height_off, RPCTransformer(rpcs)
            xy = _in_crs(xy, crs, _DEGREES, rpcs.long_off)
        with transformer:
            rows, cols = transformer.rowcol(*xy.T, zs=np.full(len(xy), height), op=float)
    text = f"{source} is put on the swath by its {means}, which can be some pixels off. Check the places used."
    return np.column_stack([cols, rows]), [Note("places", text, warning=True)]


def _among_coordinates(xy: np.ndarray, crs: str, coordinates: PixelSource, own_crs: str, whole: Window) -> np.ndarray:
    """Start from the nearest pixel, and follow the swath's slope there, which also leads beyond its edge."""
    from scipy.spatial import KDTree

    step = math.ceil(math.sqrt(whole.height * whole.width / _MOST_SWATH_PIXELS))
    parts = whole.split(_ROWS_AT_ONCE * step, whole.width)
    centres = np.concatenate([coordinates.read(part)[::step, ::step].astype(np.float64) for part in parts])
    pixels, known = np.full(xy.shape, np.nan), np.isfinite(centres).all(axis=-1)
    if min(known.shape) < 2 or not known.any():
        return pixels
    near_x = centres[known][0, 0]
    xy, centres = _in_crs(xy, crs, own_crs, near_x), _unwrapped(centres, own_crs, near_x)
    slopes = np.stack(np.gradient(centres, axis=(1, 0)), axis=-1)  # (rows, cols, x and y, by column and by row)
    areas = np.nan_to_num(np.abs(slopes[..., 0, 0] * slopes[..., 1, 1] - slopes[..., 0, 1] * slopes[..., 1, 0]))
    rows, cols = np.nonzero(known & (areas > _LEAST_PIXEL_AREA * np.median(areas[known])))
    if len(rows):
        placed = np.isfinite(xy).all(axis=1)
        nearest = KDTree(centres[rows, cols]).query(xy[placed])[1]
        row, col = rows[nearest], cols[nearest]
        shifts = np.linalg.solve(slopes[row, col], (xy[placed] - centres[row, col])[..., None])[..., 0]
        pixels[placed] = (np.column_stack([col, row]) + shifts) * step + 0.5
    return pixels


def _in_crs(xy: np.ndarray, source: str, target: str, near_x: float) -> np.ndarray:
    return _unwrapped(_reprojected(xy, source, target), target, near_x)


def _unwrapped(xy: np.ndarray, crs: str, near_x: float) -> np.ndarray:
    """Bring longitudes within 180° of the scene, which may count from 0 to 360 or cross the antimeridian."""
    if not CRS.from_user_input(crs).is_geographic:
        return xy
    return xy - np.round((xy[..., :1] - near_x) / 360) * (360, 0)


def _reprojected(xy: np.ndarray, source: str, target: str) -> np.ndarray:
    """Return the points in the target CRS, or NaN. One bad point fails a whole call, so a failed call is halved."""
    try:
        moved = np.transpose(warp.transform(source, target, xy[:, 0], xy[:, 1])).reshape(-1, 2)
        return np.where(np.isfinite(moved), moved, np.nan)
    except GDAL_ERRORS:
        if len(xy) <= 1:
            return np.full(xy.shape, np.nan)
        return np.vstack([_reprojected(half, source, target) for half in np.array_split(xy, 2)])
