"""Masks and truth rasters, read on the cube's grid."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from affine import Affine
from rasterio.crs import CRS
from rasterio.enums import Resampling
from rasterio.vrt import WarpedVRT
from rasterio.windows import Window as RasterWindow

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.cube import Grid, Window
from unmix.readers.envi_header import find_envi_data, find_envi_header
from unmix.readers.gdal import gdal_errors, grid_of, open_dataset
from unmix.readers.text import first_bytes

_PERCENT_ABOVE = 10.0


@dataclass(frozen=True, eq=False)
class AlignedRaster:
    path: Path
    names: tuple[str, ...]
    grid: Grid  # the cube's
    corner: tuple[int, int] | None  # the file's row and column at the cube's corner; None if it must be resampled
    resampling: Resampling
    gain: np.ndarray
    nodata: float | None
    notes: tuple[Note, ...] = ()

    def read(self, window: Window) -> np.ndarray:
        """float32 (rows, cols, bands), with NaN where the file has no value."""
        with gdal_errors(self.path, "cannot be read", "Copy the file again."), open_dataset(self.path) as dataset:
            if self.corner is not None:
                place = RasterWindow(
                    window.col + self.corner[1], window.row + self.corner[0], window.width, window.height
                )
                values = dataset.read(window=place, out_dtype=np.float32)
                if self.nodata is not None:
                    with np.errstate(over="ignore"):
                        values[values == np.float32(self.nodata)] = np.nan
            else:
                # An exact transform, or each window would be approximated in its own way.
                with WarpedVRT(
                    dataset,
                    src_crs=dataset.crs or self.grid.crs_wkt or _ANY_CRS,
                    crs=self.grid.crs_wkt or dataset.crs or _ANY_CRS,
                    transform=self.grid.transform,
                    height=self.grid.height,
                    width=self.grid.width,
                    resampling=self.resampling,
                    tolerance=1e-9,
                    src_nodata=self.nodata,
                    nodata=np.nan,
                    dtype="float32",
                ) as warped:
                    values = warped.read(window=RasterWindow.from_slices(*window.slices))
        return values.transpose(1, 2, 0) * self.gain


_ANY_CRS = "EPSG:3857"  # for two grids that name none: the warper needs one, and the same on both sides


def open_mask(path: str, grid: Grid) -> AlignedRaster:
    mask = _open(path, grid, Resampling.nearest)
    if len(mask.names) != 1:
        raise InputError(f"{path}: a mask needs one band, and this has {len(mask.names)}. Save the band to use alone.")
    note = Note("mask", f"Unmixing where {path} is not zero; its zeros and nodata are left out.")
    return replace(mask, notes=(*mask.notes, note))


def open_truth(path: str, grid: Grid) -> AlignedRaster:
    truth = _open(path, grid, Resampling.average)
    with gdal_errors(path, "cannot be read", "Copy the file again."), open_dataset(truth.path) as dataset:
        side = max(8, int(np.sqrt(4e6 / dataset.count)))
        thinned = dataset.read(out_shape=(min(dataset.height, side), min(dataset.width, side)), masked=True)
    sums = np.nansum(thinned.astype(np.float64).filled(0).T * truth.gain, axis=-1)
    if (sums > 0).any() and (whole := np.median(sums[sums > 0])) > _PERCENT_ABOVE:
        scale = min((100, 255, 1000, 10000), key=lambda usual: abs(np.log(whole / usual)))
        note = Note("truth", f"{path} sums to about {whole:.0f} in a pixel; divided by {scale}.")
        return replace(truth, gain=truth.gain / scale, notes=(*truth.notes, note))
    return truth


def _open(name: str, grid: Grid, resampling: Resampling) -> AlignedRaster:
    path = Path(name)
    first_bytes(path)
    if path.suffix.lower() == ".hdr" and (header := find_envi_header(path)):
        path = find_envi_data(path, header)
    with (
        gdal_errors(name, "cannot be opened as a raster", "Give a GeoTIFF or ENVI file."),
        open_dataset(path) as dataset,
    ):
        own, names = grid_of(dataset), tuple(text or "" for text in dataset.descriptions)
        gain, nodata = np.array(dataset.scales, dtype=np.float32), dataset.nodata
    if not names:
        raise InputError(f"{name}: has no bands of its own. Save the layer to use as a GeoTIFF.")
    # A fraction of zero is a value, even in a file that calls it nodata.
    nodata = None if nodata == 0 else nodata
    corner = _corner(name, own, grid)
    note = Note("grid", f"{name} is on another grid; resampled to the cube's ({resampling.name}).")
    return AlignedRaster(path.absolute(), names, grid, corner, resampling, gain, nodata, () if corner else (note,))


def _corner(name: str, own: Grid, grid: Grid) -> tuple[int, int] | None:
    if own.transform is None or grid.transform is None:
        whole, corner = grid.cut_from or ((grid.height, grid.width), (0, 0))
        if (own.height, own.width) == whole:
            return corner
        if (own.height, own.width) == (grid.height, grid.width):
            return 0, 0
        raise InputError(
            f"{name}: has {own.height} × {own.width} pixels and the cube {whole[0]} × {whole[1]} (rows × columns), "
            "and they are not both georeferenced. Give a raster on the cube's grid."
        )
    if own.crs_wkt and grid.crs_wkt and CRS.from_wkt(own.crs_wkt) != CRS.from_wkt(grid.crs_wkt):
        return None
    relative = ~own.transform @ grid.transform
    row, col = round(relative.f), round(relative.c)
    far = (grid.width, grid.height)
    drift = np.subtract(relative @ far, Affine.translation(col, row) @ far)
    on_lattice = max(abs(relative.f - row), abs(relative.c - col), *np.abs(drift)) < 0.01
    inside = Window(row, col, grid.height, grid.width)
    return (row, col) if on_lattice and inside.clipped(own.window) == inside else None
