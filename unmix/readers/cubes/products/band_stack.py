"""Joins files of one band each into a cube."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from unmix.errors import InputError
from unmix.notes import Note, listed
from unmix.readers.cubes.cube import Cube, Grid, Window
from unmix.readers.cubes.products.band_file import DAMAGED, BandFile, opened_part
from unmix.readers.cubes.products.parts import Part, files_of
from unmix.readers.cubes.transforms import compose, transform_point
from unmix.readers.gdal import grid_of
from unmix.readers.limits import check_cube_size

_STRIP_PIXELS = 65_536  # every file is opened for each block, so a block of strips must be worth that
_LARGEST_KEPT_TILE = 2048 * 2048
_SLACK = 0.01  # of a pixel


@dataclass(frozen=True, eq=False)
class Raster:
    """Holds what a file declares about itself and its first band."""

    part: Part
    grid: Grid
    count: int
    dtype: np.dtype
    block_shape: tuple[int, int]
    is_jpeg2000: bool
    nodata: float | None
    scale: float
    offset: float
    tags: dict[str, Any]
    description: str

    def on_grid(self, grid: Grid) -> BandFile:
        """Return the reader of this band on a grid of the same extent, whose pixels hold or divide the file's."""
        own = self.grid
        finer, coarser = max(own.width // grid.width, 1), max(grid.width // own.width, 1)
        fits = (own.height * coarser, own.width * coarser) == (grid.height * finer, grid.width * finer)
        if not (fits and _cover_the_same(own, grid)):
            raise InputError(
                f"{self.part}: its grid of {own.height} × {own.width} pixels does not fit the other bands' "
                f"{grid.height} × {grid.width} in size, place or CRS. Warp the files to one grid, e.g. with gdalwarp."
            )
        is_kept = self.is_jpeg2000 and math.prod(self.block_shape) <= _LARGEST_KEPT_TILE
        tile_shape = self.block_shape if is_kept else None
        return BandFile(self.part, (own.height, own.width), 1, finer, coarser, self.nodata, tile_shape)


@dataclass(frozen=True)
class StackSource:
    bands: tuple[BandFile, ...]
    dtype: np.dtype

    def read(self, window: Window) -> np.ndarray:
        planes = np.empty((len(self.bands), window.height, window.width), self.dtype)
        for plane, band in zip(planes, self.bands, strict=True):
            plane[:] = band.read(window)
        return planes.transpose(1, 2, 0)


def describe_raster(part: Part) -> Raster:
    with opened_part(part) as dataset:
        if not dataset.count or "complex" in dataset.dtypes[0]:
            raise InputError(f"{part}: holds no band of real numbers. Move it out of the folder.")
        grid, dtype = grid_of(dataset), np.dtype(dataset.dtypes[0])
        # GDAL would fill the end of a short file of plain values with zeros.
        is_plain = dataset.driver in ("ENVI", "EHdr") and dataset.tags(ns="ENVI").get("file_compression", "0") == "0"
        if is_plain and Path(dataset.name).stat().st_size < grid.height * grid.width * dtype.itemsize:
            raise InputError(f"{part}: is shorter than its header says. {DAMAGED}")
        tags = dataset.tags(ns="ENVI") | dataset.tags() | dataset.tags(1, ns="IMAGERY") | dataset.tags(1)
        declared = dataset.nodata, dataset.scales[0], dataset.offsets[0], tags, dataset.descriptions[0] or ""
        return Raster(part, grid, dataset.count, dtype, dataset.block_shapes[0], "JP2" in dataset.driver, *declared)


def stack_bands(name: str, format_name: str, rasters: Sequence[Raster], band_names: Sequence[str]) -> Cube:
    """Return the cube of these bands, on the coarsest of their grids that is within twice the finest."""
    finest = max(raster.grid.width for raster in rasters)
    widths = [raster.grid.width for raster in rasters if 2 * raster.grid.width >= finest]
    candidates = [raster for raster in rasters if raster.grid.width == min(widths)]
    # The usual grid is taken, so that a message names the odd file.
    model = max(candidates[:3], key=lambda each: sum(each.grid == other.grid for other in candidates))
    grid, (rows, cols) = model.grid, model.block_shape
    check_cube_size(name, grid.height, grid.width, len(rasters))
    if cols >= grid.width and not model.is_jpeg2000:
        rows *= max(_STRIP_PIXELS // (rows * cols), 1)
    bands = tuple(raster.on_grid(grid) for raster in rasters)
    dtype = np.result_type(*{raster.dtype for raster in rasters})
    changed = {
        "averaged": [label for label, band in zip(band_names, bands, strict=True) if band.finer > 1],
        "repeated": [label for label, band in zip(band_names, bands, strict=True) if band.coarser > 1],
    }
    return Cube(
        name=name,
        format=format_name,
        files=files_of(raster.part for raster in rasters),
        grid=grid,
        band_count=len(bands),
        dtype=dtype,
        block_shape=(rows, cols),
        source=StackSource(bands, dtype),
        band_names=tuple(band_names),
        notes=tuple(
            Note("grid", f"The pixels of {listed(labels)} are {how} to fit the grid of {model.part.place.name}.")
            for how, labels in changed.items()
            if labels
        ),
    )


def describe_product_band(part: Part) -> Raster:
    """Describe a band of Landsat or Sentinel-2, where 0 is nodata whether or not the file says so."""
    return replace(describe_raster(part), nodata=0)


def _cover_the_same(own: Grid, grid: Grid) -> bool:
    if own.transform is None or grid.transform is None:
        return own.transform is grid.transform
    if own.crs_wkt != grid.crs_wkt and own.crs_wkt and grid.crs_wkt:  # noqa: SIM102
        if CRS.from_wkt(own.crs_wkt) != CRS.from_wkt(grid.crs_wkt):
            return False
    relative = compose(~grid.transform, compose(own.transform, Affine.scale(own.width, own.height)))
    corners = [transform_point(relative, *corner) for corner in ((0, 0), (1, 0), (0, 1))]
    return bool(np.allclose(corners, [(0, 0), (grid.width, 0), (0, grid.height)], rtol=0, atol=_SLACK))
