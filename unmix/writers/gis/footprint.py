"""Outlines a cube in longitude and latitude, as GeoJSON wants it."""

from typing import Any, NamedTuple

import numpy as np
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC
from rasterio.transform import GCPTransformer, RPCTransformer
from rasterio.warp import transform

from unmix.readers.cubes.cube import Cube, Grid, PixelSource, Window
from unmix.readers.gdal import GDAL_ERRORS

_WGS84 = "EPSG:4326"
_STEPS = 8  # along each side, since a straight edge on the map is curved in longitude and latitude
_DECIMALS = 7
_PLACING_ERRORS: tuple[type[Exception], ...] = (*GDAL_ERRORS, ValueError)


class Footprint(NamedTuple):
    geometry: dict[str, Any]
    bbox: list[float]  # its west is greater than its east if it crosses the antimeridian


def find_footprint(cube: Cube) -> Footprint | None:
    """Return the outline, or None for a cube that has no place on Earth."""
    try:
        if (outline := _outline(cube)) is None:
            return None
        lon, lat = map(np.array, transform(outline[0], _WGS84, *outline[1:]))
    except _PLACING_ERRORS:
        return None
    is_known = np.isfinite(lon) & (abs(lat) <= 90.5)
    if is_known.sum() < 3:
        return None
    lon, lat = np.unwrap(np.append(lon[is_known], lon[is_known][0]), period=360), lat[is_known].clip(-90, 90)
    lat = np.append(lat, lat[0])
    south, north = lat.min(), lat.max()
    if abs(lon[-1] - lon[0]) > 180:  # the outline goes round a pole
        return _belt(south, 90) if lat.mean() > 0 else _belt(-90, north)
    if np.ptp(lon) >= 360:
        return _belt(south, north)
    lon -= 360 * np.floor((lon.min() + 180) / 360)
    ring = np.column_stack([lon, lat]).round(_DECIMALS)
    if np.dot(np.diff(lon), lat[1:] + lat[:-1]) > 0:
        ring = ring[::-1]  # GeoJSON's outlines run anticlockwise
    bbox = [*ring.min(axis=0).tolist(), *ring.max(axis=0).tolist()]
    if bbox[2] <= 180:
        return Footprint({"type": "Polygon", "coordinates": [ring.tolist()]}, bbox)
    return Footprint(_cut_at_antimeridian(ring), [bbox[0], bbox[1], round(bbox[2] - 360, _DECIMALS), bbox[3]])


def _outline(cube: Cube) -> tuple[str, Any, Any] | None:
    """Return a CRS, and the x and y in it of points around the cube's edge."""
    grid, rising = cube.grid, np.arange(_STEPS) / _STEPS
    rows = grid.height * np.concatenate([0 * rising, rising, 0 * rising + 1, 1 - rising])
    cols = grid.width * np.concatenate([rising, 0 * rising + 1, 1 - rising, 0 * rising])
    if (place := grid.transform) is not None and grid.crs_wkt:
        return grid.crs_wkt, place.a * cols + place.b * rows + place.c, place.d * cols + place.e * rows + place.f
    if cube.geolocation is None:
        return None
    swath = cube.geolocation.counted_from(*grid.cut_from[1] if grid.cut_from else (0, 0))
    if swath.coordinates and swath.crs_wkt:
        x, y = _swath_edge(swath.coordinates, grid).T
        return swath.crs_wkt, x, y
    if swath.control_points and swath.crs_wkt:
        with GCPTransformer([GroundControlPoint(*point) for point in swath.control_points]) as transformer:
            x, y = transformer.xy(rows, cols, offset="ul")
        return swath.crs_wkt, x, y
    if swath.rpcs:
        rpcs = RPC.from_gdal(dict(swath.rpcs))
        with RPCTransformer(rpcs) as transformer:
            x, y = transformer.xy(rows, cols, zs=np.full(len(rows), rpcs.height_off), offset="ul")
        return _WGS84, x, y
    return None


def _swath_edge(coordinates: PixelSource, grid: Grid) -> np.ndarray:
    """Return the outermost known pixel centres of evenly spaced lines, as (points, 2) in order around the swath."""
    top, left = grid.cut_from[1] if grid.cut_from else (0, 0)
    rows = np.unique(np.linspace(0, grid.height - 1, 2 * _STEPS + 1).astype(int)).tolist()
    lines = [coordinates.read(Window(top + row, left, 1, grid.width))[0] for row in rows]
    if not (lines := [known for line in lines if len(known := line[np.isfinite(line).all(axis=1)])]):
        return np.empty((0, 2))
    first, last = (line[np.linspace(0, len(line) - 1, _STEPS + 1).astype(int)] for line in (lines[0], lines[-1]))
    return np.vstack([first, *(line[-1] for line in lines[1:-1]), last[::-1], *(line[0] for line in lines[-2:0:-1])])


def _belt(south: float, north: float) -> Footprint:
    south, north = round(float(south), _DECIMALS), round(float(north), _DECIMALS)
    ring = [[-180, south], [180, south], [180, north], [-180, north], [-180, south]]
    return Footprint({"type": "Polygon", "coordinates": [ring]}, [-180, south, 180, north])


def _cut_at_antimeridian(ring: np.ndarray) -> dict[str, Any]:
    # Imported here, because few scenes need it.
    import shapely
    from shapely.geometry.polygon import orient

    whole = shapely.Polygon(ring).buffer(0)
    polygons = [
        [(shapely.get_coordinates(orient(part).exterior) - (shift, 0)).round(_DECIMALS).tolist()]
        for shift in (0, 360)
        for part in shapely.get_parts(whole.intersection(shapely.box(shift - 180, -90, shift + 180, 90)))
        if part.area
    ]
    return {"type": "MultiPolygon", "coordinates": polygons}
