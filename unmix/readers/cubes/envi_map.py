"""The georeferencing in an ENVI header."""

import re
import uuid

from rasterio.io import MemoryFile

from unmix.notes import Note
from unmix.readers.cubes.cube import Grid
from unmix.readers.envi_header import EnviHeader
from unmix.readers.gdal import gdal_errors, grid_of

_MAP_FIELDS = ("map info", "coordinate system string", "projection info")
# After the projection's name come the tie pixel, its easting and northing, the pixel size, the zone and hemisphere.
_UTM_WITH_LETTER = re.compile(
    r"(?P<start>\s*UTM\s*(?:,[^,]*){3},\s*(?P<northing>[-+]?\d+\.?\d*(?:e[-+]?\d+)?)\s*(?:,[^,]*){2},\s*\d+)"
    r"\s*,?\s*(?P<letter>[C-X])\s*(?:,\s*(?P<hemisphere>north|south)\s*)?(?P<rest>,.*)?",
    re.IGNORECASE | re.DOTALL,
)
_BAND_S_NORTHINGS = (3_540_000, 4_440_000)  # 32° to 40° north


def envi_grid(header: EnviHeader, height: int, width: int) -> tuple[Grid, tuple[Note, ...]]:
    """Return the header's grid. GDAL knows ENVI's projections, so it is shown a tiny image with the same fields."""
    if not header.fields.get("map info"):
        return Grid(height, width), ()
    map_info, notes = _with_hemisphere(header)
    fields = header.fields | {"map info": map_info}
    lines = [f"{key} = {{{fields[key]}}}" for key in _MAP_FIELDS if fields.get(key)]
    text = "\n".join(["ENVI", "samples = 2", "lines = 2", "bands = 1", "data type = 1", *lines, ""])
    folder = str(uuid.uuid4())
    with (
        gdal_errors(header.path, "its map info cannot be read", "Correct or remove that field."),
        MemoryFile(text.encode(), dirname=folder, filename="grid.hdr"),
        MemoryFile(bytes(4), dirname=folder, filename="grid.img") as image,
        image.open(driver="ENVI") as dataset,
    ):
        grid = grid_of(dataset)
    if grid.transform is None and not map_info.lower().lstrip().startswith("arbitrary"):
        notes += (
            Note("grid", f"{header.path.name}: its map info gives no grid, so the outputs are not mapped.", True),
        )
    return Grid(height, width, grid.transform, grid.crs_wkt), notes


def _with_hemisphere(header: EnviHeader) -> tuple[str, tuple[Note, ...]]:
    """Return the map info with a UTM latitude letter replaced by its hemisphere. GDAL takes every letter for north."""
    if not (found := _UTM_WITH_LETTER.fullmatch(header.fields["map info"])):
        return header.fields["map info"], ()
    letter = found["letter"].upper()
    # S stands for "south", and also for a latitude band in the north.
    ambiguous = letter == "S" and _BAND_S_NORTHINGS[0] <= float(found["northing"]) <= _BAND_S_NORTHINGS[1]
    hemisphere = found["hemisphere"] or ("South" if letter < "N" or (letter == "S" and not ambiguous) else "North")
    text = f"{header.path.name}: the UTM letter {letter} is taken as the {hemisphere.lower()}ern hemisphere."
    if ambiguous:
        text += " If it means south, write South in the map info."
    stated = found["hemisphere"] or header.fields.get("coordinate system string")
    return f"{found['start']}, {hemisphere}{found['rest'] or ''}", () if stated else (Note("grid", text, ambiguous),)
