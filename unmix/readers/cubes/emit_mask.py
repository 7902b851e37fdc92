"""EMIT's L2A mask products, whose flags differ between versions and are chosen by name."""

from typing import NamedTuple

import numpy as np

from unmix.errors import InputError
from unmix.notes import listed
from unmix.readers.cubes.cube import Grid
from unmix.readers.cubes.formats.emit import mapped_variable
from unmix.readers.cubes.request import Request
from unmix.readers.hdf5 import open_hdf5, text_of

# V001 and V002 have an aggregate of several flags, which leaves out V002's SpecTf flag. V003 has no aggregate.
_AGGREGATE = "aggregate flag"
_SPECTF = "spectf cloud flag"
_SINGLE_FLAGS = {
    "cloud flag": "cloud",
    "cirrus flag": "cirrus",
    "dilated cloud flag": "dilated cloud",
    "spacecraft flag": "spacecraft",
    _SPECTF: "SpecTf cloud",
}


class ClearSky(NamedTuple):
    clear: np.ndarray  # uint8: 1 where no flag is set
    grid: Grid
    rule: str  # what the mask has where pixels are kept, for a note


def read_emit_clear_sky(request: Request) -> ClearSky | None:
    """Return where an EMIT mask flags nothing, on its map grid. Return None for any other file."""
    if not {"sensor_band_parameters", "mask"} <= request.hdf5_members:
        return None
    with open_hdf5(request.path) as file:
        labels = [text_of(band) for band in file["sensor_band_parameters/mask_bands"]]
        source, grid = mapped_variable(request.name, request.path, file, "mask")
    names = [" ".join(label.lower().replace("-", " ").replace("_", " ").split()) for label in labels]
    if _AGGREGATE in names:
        used = [name for name in (_AGGREGATE, _SPECTF) if name in names]
        spectf = " and no SpecTf cloud flag" if _SPECTF in used else ""
        rule = (
            f"has no aggregate flag (cloud, cirrus, water, spacecraft or thick aerosol){spectf}, so water is masked too"
        )
    else:
        used = [name for name in _SINGLE_FLAGS if name in names]
        rule = f"has no flag for {listed(_SINGLE_FLAGS[name] for name in used)}; water is kept"
    if not used:
        raise InputError(
            f"{request.name}: is an EMIT mask with no flag that unmix knows ({listed(labels)}). Save the flag to use "
            "as a GeoTIFF that is not zero where pixels are to be unmixed."
        )
    flags = [names.index(name) for name in used]
    strips = [(source.read(strip)[..., flags] == 0).all(axis=-1) for strip in grid.window.split(256, grid.width)]
    return ClearSky(np.concatenate(strips).astype(np.uint8), grid, rule)
