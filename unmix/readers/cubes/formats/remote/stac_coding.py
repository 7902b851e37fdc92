"""Supplies or corrects the scale and offset of Landsat and Sentinel-2 items, where catalogues are known to need it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from unmix.notes import Note
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.formats.remote.stac_assets import RemoteRaster
from unmix.readers.cubes.formats.remote.stac_item import Item
from unmix.readers.cubes.products.band_file import opened_part
from unmix.readers.cubes.products.band_stack import Raster
from unmix.readers.cubes.sensors.catalogue import LANDSAT_GAIN, LANDSAT_OFFSET, MSI, Sensor

_SENTINEL_2_GAIN, _SENTINEL_2_OFFSET, _FIRST_BASELINE_WITH_OFFSET = 1e-4, -0.1, "04.00"
# With the offset still to apply, a count of 700 is a reflectance of -0.03, which only stray pixels have.
_IMPOSSIBLE_COUNT, _MOST_STRAY_SHARE = 700, 0.02
_THUMBNAIL_SIDE = 256


def with_sensor_defaults(cube: Cube, item: Item, sensor: Sensor, rasters: Sequence[Raster]) -> Cube:
    """Return the cube with the coding that its counts really have."""
    if cube.dtype != np.uint16:
        return cube
    if sensor.instrument is MSI:
        return _with_sentinel_2_coding(cube, item.properties, rasters)
    is_level_2 = str(item.properties.get("landsat:correction")).startswith("L2")
    if cube.gain is None and is_level_2 and item.properties.get("landsat:collection_number") == "02":
        text = "The item declares no scale, so that of Landsat Collection 2 Level 2 is used."
        return _coded(cube, LANDSAT_GAIN, LANDSAT_OFFSET, text)
    return cube


def _with_sentinel_2_coding(cube: Cube, properties: dict[str, Any], rasters: Sequence[Raster]) -> Cube:
    is_applied = properties.get("earthsearch:boa_offset_applied", properties.get("sentinel:boa_offset_applied"))
    baseline = properties.get("s2:processing_baseline", properties.get("sentinel:processing_baseline"))
    if cube.gain is None and baseline:
        offset = _SENTINEL_2_OFFSET if str(baseline).zfill(5) >= _FIRST_BASELINE_WITH_OFFSET and not is_applied else 0
        text = f"The item declares no scale, so that of baseline {baseline} is used, with an offset of {offset:g}."
        cube = _coded(cube, _SENTINEL_2_GAIN, offset, text)
    # Earth Search took the offset out of the counts in its older GeoTIFFs, and still declares it.
    if cube.offset is None or is_applied is None or any(raster.is_jpeg2000 for raster in rasters):
        return cube
    if is_applied:
        cause = "the item says that its counts already include it (boa_offset_applied)"
    elif any(_has_impossible_counts(raster) for raster in (*rasters[:3], rasters[-1])):
        cause = "many counts would become reflectances below -0.03, so they already include it"
    else:
        return cube
    note = Note("scale", f"The declared offset is not used: {cause}. --cube-offset overrides this.", not is_applied)
    return replace(cube, offset=None, notes=(*cube.notes, note))


def _coded(cube: Cube, gain: float, offset: float, text: str) -> Cube:
    gains, offsets = np.full(cube.band_count, gain), np.full(cube.band_count, offset) if offset else None
    return replace(cube, gain=gains, offset=offsets, notes=(*cube.notes, Note("scale", text)))


def _has_impossible_counts(raster: Raster) -> bool:
    """Judge by the whole image's overview, so that the answer does not depend on --bounds."""
    shape = min(raster.grid.height, _THUMBNAIL_SIDE), min(raster.grid.width, _THUMBNAIL_SIDE)
    if isinstance(raster, RemoteRaster):
        counts = raster.dataset.thinned(raster.layout, raster.grid.window, shape, is_opening=True)
    else:
        with opened_part(raster.part) as dataset:
            counts = dataset.read(1, out_shape=shape)
    return bool(((counts > 0) & (counts < _IMPOSSIBLE_COUNT)).sum() > _MOST_STRAY_SHARE * (counts > 0).sum())
