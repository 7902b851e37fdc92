"""Assembles a layer of the block store into a GeoTIFF."""

import errno
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.enums import Resampling
from rasterio.io import DatasetWriter
from rasterio.windows import Window as RasterWindow

from unmix._version import __version__
from unmix.driver.tally import Tally, band_statistics
from unmix.plan.outputs.layers import LAYERS, Axis
from unmix.plan.scene import Plan
from unmix.readers.cubes.cube import Cube, Grid, Window
from unmix.readers.cubes.geolocation import Geolocation
from unmix.readers.gdal import CACHE_BYTES, GDAL_ERRORS, blocks_are_on_disk, open_dataset
from unmix.writers.geolocation import COORDINATES_LAYER, attach_geolocation, write_coordinates
from unmix.writers.store import band_groups

_TILE = 256
_TILES_AT_ONCE = 16
_MOST_INTERLEAVED = 32


@dataclass(frozen=True)
class Raster:
    layer: str
    grid: Grid
    descriptions: tuple[str, ...]
    band_tags: list[dict[str, str]]
    geolocation: Geolocation | None = None
    holds_codes: bool = False
    dtype: str = "float32"
    nodata: float = math.nan
    colour_table: Mapping[int, tuple[int, ...]] | None = None


class BandReader(Protocol):
    """Gives a raster's values, as the block store does."""

    def read(self, layer: str, bands: range, window: Window) -> np.ndarray: ...


class _ManyBandWriter(DatasetWriter):
    """For each band written, rasterio builds and searches a tuple of all band numbers. A range takes no time."""

    @property
    def indexes(self) -> range:
        return range(1, self.count + 1)


def describe_rasters(cube: Cube, plan: Plan, tally: Tally, is_skipped: Callable[[str], bool]) -> list[Raster]:
    """Return the rasters to write. `is_skipped` says whether a file of the user's has an output's name."""
    grid, geolocation, rasters = cube.grid, cube.geolocation, []
    if geolocation and geolocation.coordinates:
        rasters.append(Raster(COORDINATES_LAYER, grid, (), [], geolocation))
        if is_skipped(f"{COORDINATES_LAYER}.tif"):
            geolocation = None  # or the rasters would be mapped by the user's file
    for layer, names in plan.layers.items():
        tags = _statistics_tags(band_statistics(tally, layer), grid.height * grid.width)
        if LAYERS[layer].axis is Axis.BAND:
            _add_wavelength_tags(tags, plan)
        rasters.append(Raster(layer, grid, names, tags, geolocation, LAYERS[layer].holds_codes))
    return rasters


def write_raster(path: Path, raster: Raster, store: BandReader, threads: int, cog: bool) -> None:
    """Write one raster, and raise OSError unless the whole file reached the disk."""
    with _gdal(path):
        if raster.layer == COORDINATES_LAYER and raster.geolocation:
            write_coordinates(path, raster.geolocation, raster.grid, _layout(raster.grid, threads))
            _check_complete(path)
            return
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


def _write_tiles(path: Path, raster: Raster, store: BandReader, threads: int) -> None:
    grid = raster.grid
    profile = _layout(grid, threads) | {
        "height": grid.height,
        "width": grid.width,
        "count": len(raster.descriptions),
        "dtype": raster.dtype,
        "nodata": raster.nodata,
        "crs": grid.crs_wkt,
        "transform": grid.transform,
    }
    with open_dataset(path, "w", **profile) as dataset:
        dataset.__class__ = _ManyBandWriter
        dataset.update_tags(TIFFTAG_SOFTWARE=f"unmix {__version__}")
        if raster.colour_table:
            dataset.write_colormap(1, raster.colour_table)
        if raster.geolocation:
            attach_geolocation(dataset, raster.geolocation, grid)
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
    resampling = Resampling.nearest if raster.holds_codes else Resampling.average
    with rasterio.Env(COMPRESS_OVERVIEW="DEFLATE", ZLEVEL_OVERVIEW=1), open_dataset(source, "r+") as dataset:
        dataset.build_overviews([2**level for level in range(1, halvings + 1)], resampling)
    _check_complete(source)
    # With few bands, tiles hold them all, as the COG driver's do: a web viewer then needs one request for each.
    interleave = "pixel" if len(raster.descriptions) <= _MOST_INTERLEAVED else "band"
    layout = _layout(raster.grid, threads) | {"interleave": interleave}
    if raster.geolocation and raster.geolocation.coordinates:
        layout["copy_src_mdd"] = True  # GDAL would otherwise leave out the GEOLOCATION metadata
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
