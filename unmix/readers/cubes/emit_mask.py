"""Reads EMIT's L2A mask products, whose flags differ between versions and are chosen by name."""

import re
import threading
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unmix.errors import InputError
from unmix.notes import listed
from unmix.readers.cubes.cube import Grid, PixelSource, Window
from unmix.readers.cubes.emit_lookup import mapped_variable
from unmix.readers.cubes.quality import Flag, QualityLayer
from unmix.readers.cubes.request import Request
from unmix.readers.hdf5 import open_hdf5, text_of
from unmix.readers.text.encodings import reading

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
# The dilated flag surrounds cirrus too, so it is read last.
_CAUSES = {"cloud flag": Flag.CLOUD, _SPECTF: Flag.CLOUD, "cirrus flag": Flag.CIRRUS, "dilated cloud flag": Flag.CLOUD}
_GRANULE = re.compile(r"EMIT_L[12][AB]_(?:RFL|RAD)_\d+_(?P<time>\d{8}T\d{6})", re.IGNORECASE)
_reading_flags = threading.Lock()


class ClearSky(NamedTuple):
    clear: np.ndarray  # uint8: 1 where no flag is set
    grid: Grid
    rule: str  # what the mask has where pixels are kept, for a note


def read_emit_clear_sky(request: Request) -> ClearSky | None:
    """Return where an EMIT mask flags nothing, on its map grid. Return None for any other file."""
    if not {"sensor_band_parameters", "mask"} <= request.hdf5_members:
        return None
    names, source, grid = _open_mask(request.name, request.path)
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
            f"{request.name}: is an EMIT mask with no flag that unmix knows ({listed(names)}). Save the flag to use "
            "as a GeoTIFF that is not zero where pixels are to be unmixed."
        )
    flags = [names.index(name) for name in used]
    strips = [(source.read(strip)[..., flags] == 0).all(axis=-1) for strip in grid.window.split(256, grid.width)]
    return ClearSky(np.concatenate(strips).astype(np.uint8), grid, rule)


@dataclass(frozen=True)
class _MaskFlags:
    path: Path
    grid: Grid

    def read(self, window: Window) -> np.ndarray:
        with _reading_flags, reading(self.path):
            return _all_flags(self, self.path.stat().st_mtime_ns)[window.slices].copy()


def emit_quality(path: Path, grid: Grid) -> QualityLayer | None:
    """Return the cloud flags of the newest L2A_MASK file that lies beside a granule and has its time."""
    if granule := _GRANULE.search(path.name):
        masks = sorted(path.parent.glob(f"EMIT_L2A_MASK_[0-9][0-9][0-9]_{granule['time']}*.nc"))
    else:
        masks = [path.with_name(path.name.replace("RFL", "MASK"))] if "RFL" in path.name else []
    if not masks or not masks[-1].is_file():
        return None
    return QualityLayer(masks[-1].name, _MaskFlags(masks[-1].absolute(), grid), (masks[-1],), on_by_default=False)


@lru_cache(maxsize=2)
def _all_flags(mask: _MaskFlags, modified_ns: int) -> np.ndarray:
    """Return a byte for each pixel. They are read at once, since the file's compressed chunks span many windows."""
    names, source, grid = _open_mask(str(mask.path), mask.path)
    causes = {names.index(name): flag for name, flag in _CAUSES.items() if name in names}
    if not causes or (grid.window, grid.transform) != (mask.grid.window, mask.grid.transform):
        cause = "is not on the grid of the granule beside it" if causes else "has no cloud flag that unmix knows"
        raise InputError(f"{mask.path}: {cause}. Give it with --mask, or leave out --cloud-mask.")
    flags = np.empty((grid.height, grid.width), np.uint8)
    for strip in grid.window.split(256, grid.width):
        values = source.read(strip)
        flags[strip.slices] = np.select([values[..., band] > 0 for band in causes], list(causes.values()), Flag.CLEAR)
    return flags


def _open_mask(name: str, path: Path) -> tuple[list[str], PixelSource, Grid]:
    """Return the names of a mask's bands in lower case, with its source and grid."""
    with open_hdf5(path) as file:
        labels = [text_of(band) for band in file["sensor_band_parameters/mask_bands"]]
        source, grid = mapped_variable(name, path, file, "mask")
    return [" ".join(label.lower().replace("-", " ").replace("_", " ").split()) for label in labels], source, grid
