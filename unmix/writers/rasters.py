"""Describes each output raster, and has GDAL turn the description into TIFF tags."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import rasterio
from rasterio.io import MemoryFile

from unmix._version import __version__
from unmix.driver.tally import Tally, band_statistics
from unmix.plan.outputs.layers import LAYERS, Axis
from unmix.plan.scene import Plan
from unmix.readers.cubes.cube import Cube, Grid
from unmix.readers.cubes.geolocation import Geolocation
from unmix.readers.gdal import open_dataset
from unmix.writers.geolocation import COORDINATES_LAYER, UNKNOWN_COORDINATE, Coordinates, attach_geolocation
from unmix.writers.geotiff.directories import Directory, first_directory
from unmix.writers.geotiff.tiles import TILE, TileFormat
from unmix.writers.store import BandReader

_MOST_INTERLEAVED = 32


@dataclass(frozen=True)
class Raster:
    layer: str
    grid: Grid
    descriptions: tuple[str, ...]
    band_tags: list[dict[str, str]]
    geolocation: Geolocation | None = None
    holds_codes: bool = False
    cog: bool = False
    dtype: str = "float32"
    nodata: float = math.nan
    colour_table: Mapping[int, tuple[int, ...]] | None = None
    # The values come from the block store, unless they have a source of their own or follow from another raster's.
    source: BandReader | None = None
    derived_from: str | None = None

    @property
    def tiling(self) -> TileFormat:
        side = min(TILE, 16 * math.ceil(max(self.grid.height, self.grid.width) / 16))
        # A tile has one band, so that a viewer decodes only the band that it shows. But a web viewer makes a request
        # for each tile, so those of a cloud-optimised file hold all of a few bands.
        interleaved = self.cog and len(self.descriptions) <= _MOST_INTERLEAVED
        return TileFormat(side, self.dtype, interleaved, predicted=self.layer == COORDINATES_LAYER, cog=self.cog)


def describe_rasters(cube: Cube, plan: Plan, tally: Tally, is_skipped: Callable[[str], bool]) -> list[Raster]:
    """Return the rasters to write. `is_skipped` says whether a file of the user's has an output's name."""
    grid, geolocation, rasters = cube.grid, cube.geolocation, []
    if geolocation and geolocation.coordinates:
        source = Coordinates(geolocation, grid)
        rasters.append(
            Raster(
                COORDINATES_LAYER,
                Grid(grid.height, grid.width),
                source.names,
                [{}, {}],
                dtype="float64",
                nodata=UNKNOWN_COORDINATE,
                source=source,
            )
        )
        if is_skipped(f"{COORDINATES_LAYER}.tif"):
            geolocation = None  # or the rasters would be mapped by the user's file
    for layer, names in plan.layers.items():
        tags = _statistics_tags(band_statistics(tally, layer), grid.height * grid.width)
        if LAYERS[layer].axis is Axis.BAND:
            _add_wavelength_tags(tags, plan)
        rasters.append(Raster(layer, grid, names, tags, geolocation, LAYERS[layer].holds_codes, plan.options.cog))
    return rasters


def describe_in_tags(raster: Raster) -> Directory:
    """Return the tags that GDAL writes for the raster. They are taken from an empty file of one pixel, in memory."""
    tiling = raster.tiling
    profile = {
        "driver": "GTiff",
        "height": 1,
        "width": 1,
        "count": len(raster.descriptions),
        "dtype": raster.dtype,
        "nodata": raster.nodata,
        "crs": raster.grid.crs_wkt,
        "transform": raster.grid.transform,
        "tiled": True,
        "blockxsize": tiling.side,
        "blockysize": tiling.side,
        "interleave": "pixel" if tiling.interleaved else "band",
        "compress": "deflate",
        "predictor": 3 if tiling.predicted else 1,
        "endianness": "little",
        "bigtiff": "no",
        "sparse_ok": True,
    }
    # Without side files (PAM), everything that describes a raster is inside it.
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), MemoryFile() as file:
        with open_dataset(file.name, "w", **profile) as dataset:
            dataset.update_tags(TIFFTAG_SOFTWARE=f"unmix {__version__}")
            if raster.colour_table:
                dataset.write_colormap(1, raster.colour_table)
            if raster.geolocation:
                attach_geolocation(dataset, raster.geolocation, raster.grid)
            for band, (name, tags) in enumerate(zip(raster.descriptions, raster.band_tags, strict=True), start=1):
                dataset.set_band_description(band, name)
                dataset.update_tags(band, **tags)
        return first_directory(bytes(file.getbuffer()))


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
