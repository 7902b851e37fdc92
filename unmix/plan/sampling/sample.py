"""A small sample of a scene's valid pixels, from as few of the file's blocks as will do."""

import math

import numpy as np

from unmix.errors import NoValidPixelError
from unmix.plan.matching.cube_bands import flat_bands
from unmix.plan.matching.decoding import Decoding, undeclared_fill_values
from unmix.plan.sampling.scene_pixels import read_keep
from unmix.readers.cubes.aligned import AlignedRaster
from unmix.readers.cubes.cube import Cube, reading_shape

_SAMPLE_PIXELS = 1024
_ENOUGH_PIXELS = 256
_SHARE_READ = 0.04
_MOST_WINDOWS = 12
_WINDOW_PIXELS = 128
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


def sample_pixels(cube: Cube, mask: AlignedRaster | None) -> np.ndarray:
    """Stored values (pixels, all bands). Reads on, through the whole scene if need be, while it finds too few."""
    windows = list(cube.grid.window.split(*reading_shape(cube, _WINDOW_PIXELS)))
    # Each next window falls in the largest gap left by those before, starting from the middle.
    order = np.argsort(np.argsort((0.5 + _GOLDEN_RATIO * np.arange(len(windows))) % 1))
    planned = min(max(round(_SHARE_READ * len(windows)), 1), _MOST_WINDOWS)
    good = np.arange(cube.band_count) if cube.good_bands is None else np.flatnonzero(cube.good_bands)
    nodata, random = cube.stored_nodata, np.random.default_rng(0)

    found: list[np.ndarray] = []
    for index in order:
        stored = cube.source.read(windows[index])
        keep = read_keep(mask, windows[index])
        candidates = random.permutation(stored[..., 0].size if keep is None else np.flatnonzero(keep))
        for start in range(0, len(candidates), _SAMPLE_PIXELS):
            pixels = stored[np.unravel_index(candidates[start : start + _SAMPLE_PIXELS], stored.shape[:2])]
            pixels = pixels[_has_signal(pixels[:, good] if good.size else pixels, nodata)]
            if len(pixels):
                found.append(pixels[: max(_SAMPLE_PIXELS // planned, _ENOUGH_PIXELS)])
                break
        if len(found) >= planned and sum(map(len, found)) >= _ENOUGH_PIXELS:
            # A band that is flat in one tile may only be dark there, as over water.
            sample = np.concatenate(found)[:, good]
            if len(found) >= _MOST_WINDOWS or not flat_bands(sample[:, ~_always_missing(sample, nodata)]).any():
                break
    if not found:
        inside, remedy = (" inside the mask", "--mask, ") if mask else ("", "")
        raise NoValidPixelError(
            f"{cube.name}: no pixel{inside} is valid: all are nodata, NaN, or fill (one value in every band). "
            f"Check {remedy}--nodata and --bounds, or use another part of the scene."
        )
    sample = np.concatenate(found)
    return sample[random.permutation(len(sample))[:_SAMPLE_PIXELS]]


def _has_signal(stored: np.ndarray, nodata: float | None) -> np.ndarray:
    """Looser than the final judgement, since dead bands are not known yet."""
    missing = Decoding(np.arange(0), nodata, undeclared_fill_values(stored, nodata)).missing(stored)
    low = np.where(missing, np.inf, stored).min(axis=1)
    high = np.where(missing, -np.inf, stored).max(axis=1)
    return (low < high) | ((stored.shape[1] < 8) & (high > 0))


def _always_missing(stored: np.ndarray, nodata: float | None) -> np.ndarray:
    return Decoding(np.arange(0), nodata, undeclared_fill_values(stored, nodata)).missing(stored).min(axis=0)
