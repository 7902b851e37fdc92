"""Reads masks and truths on the cube's grid."""

from collections.abc import Collection
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.crs import CRS
from rasterio.enums import Resampling
from rasterio.vrt import WarpedVRT
from rasterio.windows import Window as RasterWindow

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.cubes.aligned_files import RasterFile, in_memory, open_raster_file, raster_files
from unmix.readers.cubes.cube import Cube, Grid, Window
from unmix.readers.cubes.request import Request
from unmix.readers.cubes.transforms import compose, transform_point
from unmix.readers.gdal import grid_of
from unmix.readers.tables.grid_of_cells import is_table

_PERCENT_ABOVE = 10.0
_ANY_CRS = "EPSG:3857"  # for two grids that name none: the warper needs one, and the same on both sides


@dataclass(frozen=True, eq=False)
class AlignedRaster:
    file: RasterFile
    names: tuple[str, ...]
    grid: Grid  # the cube's
    corner: tuple[int, int] | None  # the file's row and column at the cube's corner; None if it must be resampled
    resampling: Resampling
    gain: np.ndarray
    nodata: float | None
    notes: tuple[Note, ...] = ()

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that the values come from."""
        return raster_files(self.file.name)

    def read(self, window: Window) -> np.ndarray:
        """Return float32 (rows, cols, bands), with NaN where the file has no value."""
        row, col = self.corner or (0, 0)
        place = RasterWindow(window.col + col, window.row + row, window.width, window.height)
        with self.file.opened() as dataset, nullcontext(dataset) if self.corner else self._warped(dataset) as aligned:
            values = aligned.read(window=place, out_dtype=np.float32)
        if self.nodata is not None:
            with np.errstate(over="ignore"):
                values[values == np.float32(self.nodata)] = np.nan
        return values.transpose(1, 2, 0) * self.gain

    def _warped(self, dataset: Any) -> WarpedVRT:
        return WarpedVRT(
            dataset,
            src_crs=dataset.crs or self.grid.crs_wkt or _ANY_CRS,
            crs=self.grid.crs_wkt or dataset.crs or _ANY_CRS,
            transform=self.grid.transform,
            height=self.grid.height,
            width=self.grid.width,
            resampling=self.resampling,
            tolerance=1e-9,  # or each window would be approximated in its own way
            src_nodata=self.nodata,
            nodata=np.nan,
            dtype="float32",
        )


def open_mask(path: str, grid: Grid) -> AlignedRaster:
    from unmix.readers.cubes.emit_mask import read_emit_clear_sky

    request = Request(path, Path(path))
    sky = read_emit_clear_sky(request)
    file = in_memory(path, sky.clear[..., None], sky.grid) if sky else open_raster_file(request)
    mask = align(file, grid, Resampling.nearest)
    if len(mask.names) != 1:
        raise InputError(f"{path}: a mask needs one band, and this has {len(mask.names)}. Save the band to use alone.")
    rule = sky.rule if sky else "is not zero or nodata"
    return replace(mask, notes=(*mask.notes, Note("mask", f"Unmixing only where {path} {rule}.")))


def open_truth(path: str, grid: Grid) -> AlignedRaster:
    return _as_fractions(path, align(_truth_file(Request(path, Path(path)), grid), grid, Resampling.average))


def open_truth_for(path: str, cube: Cube, materials: Collection[str]) -> AlignedRaster:
    """Return the truth of an image or of a table of spectra. `materials` are the library's names and classes."""
    if not is_table(path):
        return open_truth(path, cube.grid)
    if cube.sample_names is None:
        raise InputError(f"{path}: is a table, and the truth of an image is a raster with a band for each class.")
    from unmix.readers.cubes.truth_table import read_truth_table

    values, classes, notes = read_truth_table(path, cube.sample_names, materials)
    truth = align(in_memory(path, values[:, None], cube.grid, band_names=classes), cube.grid, Resampling.average)
    return _as_fractions(path, replace(truth, notes=tuple(notes)), "for a spectrum")


def _as_fractions(path: str, truth: AlignedRaster, where: str = "in a pixel") -> AlignedRaster:
    with truth.file.opened() as dataset:
        side = max(8, int(np.sqrt(4e6 / dataset.count)))
        thinned = dataset.read(out_shape=(min(dataset.height, side), min(dataset.width, side)), masked=True)
    sums = np.nansum(thinned.astype(np.float64).filled(0).T * truth.gain, axis=-1)
    if (sums > 0).any() and (whole := np.median(sums[sums > 0])) > _PERCENT_ABOVE:
        scale = min((100, 255, 1000, 10000), key=lambda usual: abs(np.log(whole / usual)))
        note = Note("truth", f"{path} sums to about {whole:.0f} {where}; divided by {scale}.")
        return replace(truth, gain=truth.gain / scale, notes=(*truth.notes, note))
    return truth


def _truth_file(request: Request, grid: Grid) -> RasterFile:
    from unmix.readers.cubes.formats import matlab

    if not matlab.recognises(request):
        return open_raster_file(request)
    from unmix.readers.cubes.matlab_truth import read_matlab_truth
    from unmix.readers.matlab import MatlabFile

    height, width = grid.cut_from[0] if grid.cut_from else (grid.height, grid.width)
    image, names = read_matlab_truth(MatlabFile(request.name, request.path), height, width)
    return in_memory(request.name, image, Grid(height, width), band_names=names)


def align(file: RasterFile, grid: Grid, resampling: Resampling) -> AlignedRaster:
    with file.opened() as dataset:
        own, names = grid_of(dataset), tuple(text or "" for text in dataset.descriptions)
        gain, nodata = np.array(dataset.scales, dtype=np.float32), dataset.nodata or file.ignored
    if not names:
        raise InputError(f"{file.name}: has no bands of its own. Save the layer to use as a GeoTIFF.")
    corner = corner_in(file.name, own, grid)
    note = Note("grid", f"{file.name} is on another grid; resampled to the cube's ({resampling.name}).")
    # A fraction of zero is a value, even in a file that calls it nodata.
    return AlignedRaster(file, names, grid, corner, resampling, gain, nodata or None, () if corner else (note,))


def corner_in(name: str, own: Grid, grid: Grid) -> tuple[int, int] | None:
    """Return the raster's row and column at the cube's corner, or None if its pixels are not the cube's."""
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
    relative = compose(~own.transform, grid.transform)
    row, col = round(relative.f), round(relative.c)
    drift = np.subtract(transform_point(relative, grid.width, grid.height), (col + grid.width, row + grid.height))
    on_lattice = max(abs(relative.f - row), abs(relative.c - col), *np.abs(drift)) < 0.01
    inside = Window(row, col, grid.height, grid.width)
    return (row, col) if on_lattice and inside.clipped(own.window) == inside else None
