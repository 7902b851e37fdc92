"""Chooses the scale and offset of a sensor's stack that declares neither."""

import itertools
from dataclasses import replace

import numpy as np

from unmix.notes import Note
from unmix.options import Options
from unmix.readers.cubes.cube import Cube, Window, reading_shape
from unmix.readers.cubes.sensors.catalogue import LANDSAT_GAIN, LANDSAT_OFFSET, MSI, Sensor
from unmix.readers.fill_values import LARGEST_MEASUREMENT, USUAL_FILL

_PATCH_SIDE = 32
_ENOUGH_PIXELS = 2000
_BRIGHTEST = 1.5
# Collection 2 stores zero reflectance as 7273. Ground that is 0.6 or more in every band, as 6000 would otherwise
# mean, does not occur: even snow and salt are dark in the short-wave infrared.
_LEAST_LANDSAT_COUNT = 6000
_LEAST_BRIGHT_COUNT = 255  # below it the values could be percent or bytes


def with_sensor_coding(cube: Cube, sensor: Sensor, used: np.ndarray, options: Options) -> Cube:
    """Add the coding that the values of the bands in use show, and a note that says what is assumed."""
    is_declared = (cube.gain is not None and (cube.gain != 1).any()) or cube.offset is not None
    if is_declared or options.cube_scale or not len(pixels := _some_pixels(cube, used)):
        return cube
    medians, bright = np.median(pixels, axis=0), np.percentile(pixels, 90)
    if bright < _BRIGHTEST:
        return _noted(cube, "the values are taken as reflectance already")
    if bright <= _LEAST_BRIGHT_COUNT:
        return _noted(cube, "the values are not coded as in its products, so their scale is inferred")
    if sensor.instrument is MSI:
        gain, offset = 1e-4, 0.0
        text = (
            "reflectance is taken as value / 10000, as in Earth Engine's harmonized collections. ESA's own counts "
            "have 1000 added since 2022, and need --cube-offset -0.1"
        )
    elif medians.min() >= _LEAST_LANDSAT_COUNT:
        gain, offset = LANDSAT_GAIN, LANDSAT_OFFSET
        text = "the values look like Collection 2 Level 2 counts, so reflectance is taken as value × 0.0000275 − 0.2"
    else:
        gain, offset = 1e-4, 0.0
        text = "the values are too low for Collection 2 counts, so reflectance is taken as value / 10000"
    if options.cube_offset is not None:
        text = f"values are divided by {1 / gain:g} before --cube-offset is added"
    return replace(
        _noted(cube, text),
        gain=np.full(cube.band_count, gain),
        offset=np.full(cube.band_count, offset) if offset else None,
        nodata=0 if cube.nodata is None and cube.band_nodata is None else cube.nodata,
    )


def _noted(cube: Cube, text: str) -> Cube:
    note = Note("scale", f"With --sensor, {text}. --cube-scale and --cube-offset override this.")
    return replace(cube, notes=(*cube.notes, note))


def _some_pixels(cube: Cube, used: np.ndarray) -> np.ndarray:
    """Return measured pixels from patches spread over the scene, or else from the first block that has any."""
    grid, found = cube.grid, []
    for down, across in itertools.product((0.5, 0.2, 0.8), repeat=2):
        patch = Window(int(down * grid.height), int(across * grid.width), _PATCH_SIDE, _PATCH_SIDE)
        found.append(_measured(cube, patch.clipped(grid.window), used))
        if sum(map(len, found)) >= _ENOUGH_PIXELS:
            break
    blocks = grid.window.split(*reading_shape(cube, _ENOUGH_PIXELS))
    while not any(map(len, found)) and (block := next(blocks, None)):
        found = [_measured(cube, block, used)]
    return np.concatenate(found)


def _measured(cube: Cube, window: Window, used: np.ndarray) -> np.ndarray:
    pixels = cube.source.read(window)[..., used].reshape(-1, np.count_nonzero(used)).astype(np.float64)
    nodata = cube.stored_nodata if cube.band_nodata is None else cube.band_nodata[used]
    missing = ~(np.abs(pixels) < LARGEST_MEASUREMENT) | (pixels == nodata) | np.isin(pixels, USUAL_FILL)
    return pixels[~missing.any(axis=1) & (np.ptp(np.where(missing, 0, pixels), axis=1) > 0)]
