"""Writes a STAC item that describes a georeferenced result. It is plain JSON, so pystac need not be imported."""

import json
import re
from pathlib import Path, PurePath
from typing import Any

from rasterio.crs import CRS

from unmix import fraction_meanings
from unmix.readers.addresses import address_path, is_address
from unmix.readers.cubes.cube import Cube, Grid
from unmix.writers.gis.dominant import DOMINANT
from unmix.writers.gis.footprint import find_footprint
from unmix.writers.summary import Summary

ITEM = "stac-item.json"
_EXTENSION = "https://stac-extensions.github.io/{}/v2.0.0/schema.json"
_GEOTIFF = "image/tiff; application=geotiff"
# The media type and role of each kind of file.
_KINDS = {
    ".tif": (_GEOTIFF, "data"),
    ".csv": ("text/csv", "metadata"),
    ".json": ("application/json", "metadata"),
    ".xml": ("application/xml", "metadata"),
    ".qml": ("application/xml", "style"),
    ".html": ("text/html", "overview"),
}


def write_item(folder: Path, cube: Cube, summary: Summary) -> None:
    """Write the item, with an asset for each of the summary's files, unless the cube has no place on Earth."""
    if (footprint := find_footprint(cube)) is None:
        return
    name = (address_path(cube.name) if is_address(cube.name) else Path(cube.name).absolute()).stem
    projection = _projection(cube.grid)
    extensions = ["projection"] * bool(projection) + ["classification"] * (DOMINANT in summary["files"])
    # A folder often has the product's name, where its metadata file has the same name in every product.
    name = Path(cube.name).absolute().parent.stem if name.upper().startswith(("MTD_", "MANIFEST")) else name
    item = {
        "type": "Feature",
        "stac_version": "1.1.0",
        "stac_extensions": list(map(_EXTENSION.format, extensions)),
        "id": f"{_identifier(name)}_unmixed",
        **footprint._asdict(),
        "properties": {
            "title": f"Abundances of {name}",
            "description": fraction_meanings.meaning(summary),
            **_times(summary),
            "created": summary["created"],
            **projection,
            "unmix:version": summary["program"]["version"],
            "unmix:fractions_of": fraction_meanings.shares_of(summary),
        },
        "links": [],
        "assets": {file.removesuffix(".tif"): _asset(file, summary) for file in summary["files"]},
    }
    (folder / ITEM).write_text(json.dumps(item, indent=2, allow_nan=False) + "\n", encoding="ascii")


def _times(summary: Summary) -> dict[str, str | None]:
    """Return the time or range that STAC demands. An unknown date becomes the range of all that it could be."""
    if not (acquired := summary["acquired"]):
        return {"datetime": None, "start_datetime": "1970-01-01T00:00:00Z", "end_datetime": summary["created"]}
    if acquired["time_utc"]:
        return {"datetime": f"{acquired['date']}T{acquired['time_utc']}Z"}
    start, end = (f"{acquired['date']}T{time}Z" for time in ("00:00:00", "23:59:59"))
    return {"datetime": start, "start_datetime": start, "end_datetime": end}


def _projection(grid: Grid) -> dict[str, Any]:
    if grid.transform is None or not grid.crs_wkt:
        return {}
    crs = CRS.from_wkt(grid.crs_wkt)
    authority = crs.to_authority()
    return {
        "proj:code": authority and ":".join(authority),
        "proj:wkt2": crs.to_wkt(version="WKT2_2019"),
        "proj:shape": [grid.height, grid.width],
        "proj:transform": list(grid.transform)[:6],
    }


def _asset(file: str, summary: Summary) -> dict[str, Any]:
    media_type, role = _KINDS.get(PurePath(file).suffix, ("application/octet-stream", "metadata"))
    asset: dict[str, Any] = {"href": f"./{file}", "type": media_type, "roles": [role]}
    if summary["settings"]["cog"] and file in (*summary["rasters"], DOMINANT):
        asset["type"] += "; profile=cloud-optimized"
    if file in summary["rasters"]:
        asset |= {
            "data_type": "float32",
            "nodata": "nan",
            "bands": [{"name": name} for name in summary["rasters"][file]],
        }
    if file == DOMINANT:
        classes = [
            {
                "value": number,
                "name": _identifier(band["name"]),
                "title": band["name"],
                "color_hint": band["colour"][1:].upper(),
            }
            for number, band in enumerate(summary["cover"], start=1)
        ]
        asset |= {"nodata": 0, "classification:classes": classes}
    return asset


def _identifier(name: str) -> str:
    return re.sub(r"[^0-9A-Za-z_-]+", "_", name) or "_"
