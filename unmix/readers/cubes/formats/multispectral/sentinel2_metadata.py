"""Reads the XML files of a Sentinel-2 product."""

import re
from contextlib import suppress
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from affine import Affine
from rasterio.crs import CRS

from unmix.errors import InputError
from unmix.readers.cubes.cube import Grid
from unmix.readers.cubes.products.parts import Part, parse_xml
from unmix.readers.cubes.sensors.catalogue import MSI, SENSORS
from unmix.readers.cubes.sensors.curves import ResponseCurve


@dataclass(frozen=True, eq=False)
class Metadata:
    satellite: str
    is_top_of_atmosphere: bool
    images: dict[str, str]  # the path of each band and of SCL, without a suffix; at 20 m where there is a choice
    scale: float
    offsets: dict[str, float]  # added to the counts
    curves: dict[str, ResponseCurve]


def read_metadata(part: Part) -> Metadata:
    root = parse_xml(part)
    is_level_1 = "L1C" in part.place.name.upper() or "Level-1" in root.tag
    satellite = "".join(element.text or "" for element in _all(root, "SPACECRAFT_NAME")[:1]).strip() or "Sentinel-2"
    images = {}
    for element in _all(root, "IMAGE_FILE(_2A)?"):
        path = (element.text or "").strip().removesuffix(".jp2")
        if found := re.search(r"_(B\d[\dA]|SCL)$" if is_level_1 else r"_(B\d[\dA]|SCL)_20m$", path):
            images[found[1].replace("B0", "B")] = path
    scales = _all(root, "QUANTIFICATION_VALUE" if is_level_1 else "(L2A_)?BOA_QUANTIFICATION_VALUE")
    try:
        scale = float(scales[0].text or "")
        offsets = {
            MSI.bands[int(element.get("band_id", ""))]: float(element.text or "")
            for element in _all(root, "(BOA|RADIO)_ADD_OFFSET")
        }
    except (ValueError, IndexError):
        scale = 0
    if not scale > 0:
        raise InputError(f"{part}: its QUANTIFICATION_VALUE or an ADD_OFFSET is missing or damaged. Download it again.")
    published = SENSORS.get(f"sentinel2{satellite[-1].lower()}", SENSORS["sentinel2"]).curves
    return Metadata(satellite, is_level_1, images, scale, offsets, published | _own_curves(root))


def placed_grid(tile_metadata: Part, grid: Grid) -> Grid:
    """Return the grid with the corner and CRS that MTD_TL.xml gives it, for images that have none of their own."""
    root = parse_xml(tile_metadata)
    with suppress(ValueError, IndexError):
        corner = [each for each in _all(root, "Geoposition") if each.get("resolution") == "20"][0]  # noqa: RUF015
        left, top, across, down = (float(corner.findtext(key, "")) for key in ("ULX", "ULY", "XDIM", "YDIM"))
        crs = CRS.from_epsg(int((_all(root, "HORIZONTAL_CS_CODE")[0].text or "").rpartition(":")[2]))
        return Grid(grid.height, grid.width, Affine(across, 0, left, 0, down, top), crs.to_wkt())
    return grid


def _own_curves(root: Element) -> dict[str, ResponseCurve]:
    curves = {}
    for band in _all(root, "Spectral_Information"):
        keys = ("Wavelength/MIN", "Spectral_Response/STEP", "Spectral_Response/VALUES")
        with suppress(ValueError):
            if all(texts := [band.findtext(key, "").strip() for key in keys]):
                curves[band.get("physicalBand", "").replace("B0", "B")] = ResponseCurve.parse(" ".join(texts))
    return curves


def _all(root: Element, tag: str) -> list[Element]:
    return [element for element in root.iter() if re.fullmatch(tag, element.tag.rpartition("}")[2])]
