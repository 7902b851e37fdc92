"""Assembles a layer of the block store into a GeoTIFF."""

import errno
import itertools
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.enums import Resampling
from rasterio.windows import Window as RasterWindow

from unmix._version import __version__
from unmix.driver.tally import Tally, band_statistics
from unmix.plan.outputs.layers import LAYERS, Axis
from unmix.plan.scene import Plan
from unmix.readers.cubes.cube import Grid, Window
from unmix.readers.gdal import CACHE_BYTES, GDAL_ERRORS, blocks_are_on_disk, open_dataset
from unmix.writers.store import BlockStore, band_groups

_TILE = 256
_TILES_AT_ONCE = 16
_MOST_INTERLEAVED = 32


@dataclass(frozen=True)
class Raster:
    layer: str
    grid: Grid
    descriptions: tuple[str, ...]
    band_tags: list[dict[str, str]]


def describe_rasters(grid: Grid, plan: Plan, tally: Tally) -> list[Raster]:
    rasters = []
    for layer, names in plan.layers.items():
        tags = _statistics_tags(band_statistics(tally, layer), grid.height * grid.width)
        if LAYERS[layer].axis is Axis.BAND:
            _add_wavelength_tags(tags, plan)
        rasters.append(Raster(layer, grid, names, tags))
    return rasters


def write_raster(path: Path, raster: Raster, store: BlockStore, threads: int, cog: bool) -> None:
    """Write one raster, and raise OSError unless the whole file reached the disk."""
    with _gdal(path):
        plain = path.with_suffix(".plain.tif") if cog else path
        _write_tiles(plain, raster, store, threads)
        _check_complete(plain)
        if cog:
            _copy_as_cog(plain, path, raster, threads)
            _check_complete(path)
            plain.unlink()


@contextmanager
def _gdal(path: Path) -> Iterator[None]:
    # Without side files (PAM), everything that describes a raster is inside it.
    with rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES, GDAL_PAM_ENABLED="NO"):
        try:
            yield
        except GDAL_ERRORS as error:
            raise OSError(errno.EIO, f"{path.name} could not be written in full") from error


def _write_tiles(path: Path, raster: Raster, store: BlockStore, threads: int) -> None:
    grid = raster.grid
    profile = _layout(grid, threads) | {
        "height": grid.height,
        "width": grid.width,
        "count": len(raster.descriptions),
        "dtype": "float32",
        "nodata": np.nan,
        "crs": grid.crs_wkt,
        "transform": grid.transform,
    }
    with open_dataset(path, "w", **profile) as dataset:
        dataset.update_tags(TIFFTAG_SOFTWARE=f"unmix {__version__}")
        for band, (name, tags) in enumerate(zip(raster.descriptions, raster.band_tags, strict=True), start=1):
            dataset.set_band_description(band, name)
            dataset.update_tags(band, **tags)
        parts = list(itertools.product(band_groups(dataset.count), grid.window.split(_TILE, _TILE * _TILES_AT_ONCE)))
        images = (store.read(raster.layer, *part) for part in parts)
        for (bands, window), image in zip(parts, _prefetched(images) if threads > 1 else images, strict=True):
            dataset.write(image, [band + 1 for band in bands], window=RasterWindow.from_slices(*window.slices))


def _prefetched(images: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield the images, unpacking the next on another thread while GDAL writes the current one."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, images, None)
        while (image := coming.result()) is not None:
            coming = pool.submit(next, images, None)
            yield image


def _copy_as_cog(source: Path, target: Path, raster: Raster, threads: int) -> None:
    """Copy a raster to a cloud-optimised GeoTIFF, with overviews.

    GDAL's COG driver is not used: it puts all bands in each tile, which with hundreds takes gigabytes and minutes.
    """
    halvings = max(math.ceil(math.log2(max(raster.grid.height, raster.grid.width) / _TILE)), 0)
    # Averaging keeps fractions between 0 and 1 and their sum at one, but would invent codes.
    resampling = Resampling.nearest if LAYERS[raster.layer].holds_codes else Resampling.average
    with rasterio.Env(COMPRESS_OVERVIEW="DEFLATE", ZLEVEL_OVERVIEW=1), open_dataset(source, "r+") as dataset:
        dataset.build_overviews([2**level for level in range(1, halvings + 1)], resampling)
    _check_complete(source)
    # With few bands, tiles hold them all, as the COG driver's do: a web viewer then needs one request for each.
    interleave = "pixel" if len(raster.descriptions) <= _MOST_INTERLEAVED else "band"
    layout = _layout(raster.grid, threads) | {"interleave": interleave}
    rasterio.shutil.copy(source, target, copy_src_overviews=True, **layout)


def _layout(grid: Grid, threads: int) -> dict[str, Any]:
    tile = min(_TILE, 16 * math.ceil(max(grid.height, grid.width) / 16))
    return {
        "driver": "GTiff",
        "tiled": True,
        "blockxsize": tile,
        "blockysize": tile,
        "interleave": "band",  # a viewer then decodes only the band that it shows
        "compress": "deflate",
        "zlevel": 1,
        "bigtiff": "if_safer",
        "num_threads": threads,
    }


def _check_complete(path: Path) -> None:
    """Raise OSError if a tile is missing. GDAL does not raise when the disk fills as it flushes or closes a file."""
    with open_dataset(path) as dataset:
        levels = [{}, *({"overview_level": level} for level in range(len(dataset.overviews(1))))]
    for level in levels:
        with open_dataset(path, **level) as dataset:
            bands = dataset.indexes if dataset.profile["interleave"] == "band" else [1]
            if not blocks_are_on_disk(dataset, Window(0, 0, *dataset.shape), bands):
                raise OSError(errno.EIO, f"{path.name} could not be written in full")


def _statistics_tags(statistics: dict[str, np.ndarray], pixels: int) -> list[dict[str, str]]:
    keys = ("minimum", "maximum", "mean", "stddev")
    return [
        {f"STATISTICS_{key.upper()}": f"{statistics[key][band]:.9g}" for key in keys if count}
        | {"STATISTICS_VALID_PERCENT": f"{100 * count / pixels:.4g}"}
        for band, count in enumerate(statistics["count"])
    ]


def _add_wavelength_tags(tags: list[dict[str, str]], plan: Plan) -> None:
    wavelength_nm, fwhm_nm = plan.match.wavelength_nm, plan.match.fwhm_nm
    for band_tags, band in zip(tags, plan.match.decoding.bands, strict=True):
        if wavelength_nm is not None:
            band_tags.update(wavelength=f"{wavelength_nm[band]:.9g}", wavelength_units="Nanometers")
        if fwhm_nm is not None:
            band_tags.update(fwhm=f"{fwhm_nm[band]:.9g}")
