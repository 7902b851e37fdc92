"""Masks and truth rasters, read on the cube's grid."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS
from rasterio.enums import Resampling
from rasterio.vrt import WarpedVRT
from rasterio.windows import Window as RasterWindow

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.cubes.cube import Grid, Window
from unmix.readers.cubes.formats.envi_image import read_envi_cube
from unmix.readers.envi_header import find_envi_data, find_envi_header
from unmix.readers.gdal import files_behind, gdal_errors, grid_of, open_dataset
from unmix.readers.signatures import is_hdf5, is_self_describing
from unmix.readers.text.encodings import first_bytes

_PERCENT_ABOVE = 10.0
_ANY_CRS = "EPSG:3857"  # for two grids that name none: the warper needs one, and the same on both sides


@dataclass(frozen=True)
class _File:
    name: str
    content: Path | bytes  # bytes are a GeoTIFF made from a file that GDAL cannot read

    @contextmanager
    def opened(self) -> Iterator[Any]:
        source = io.BytesIO(self.content) if isinstance(self.content, bytes) else self.content
        remedy = "Give a whole GeoTIFF or ENVI file."
        with gdal_errors(self.name, "cannot be read as a raster", remedy), open_dataset(source) as dataset:
            yield dataset


@dataclass(frozen=True, eq=False)
class AlignedRaster:
    file: _File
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
        """float32 (rows, cols, bands), with NaN where the file has no value."""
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
    clear_sky = _emit_clear_sky(path)
    mask = _align(clear_sky or _raster_file(path), grid, Resampling.nearest)
    if len(mask.names) != 1:
        raise InputError(f"{path}: a mask needs one band, and this has {len(mask.names)}. Save the band to use alone.")
    rule = "has no aggregate flag (cloud and the like)" if clear_sky else "is not zero or nodata"
    return replace(mask, notes=(*mask.notes, Note("mask", f"Unmixing only where {path} {rule}.")))


def open_truth(path: str, grid: Grid) -> AlignedRaster:
    truth = _align(_raster_file(path), grid, Resampling.average)
    with truth.file.opened() as dataset:
        side = max(8, int(np.sqrt(4e6 / dataset.count)))
        thinned = dataset.read(out_shape=(min(dataset.height, side), min(dataset.width, side)), masked=True)
    sums = np.nansum(thinned.astype(np.float64).filled(0).T * truth.gain, axis=-1)
    if (sums > 0).any() and (whole := np.median(sums[sums > 0])) > _PERCENT_ABOVE:
        scale = min((100, 255, 1000, 10000), key=lambda usual: abs(np.log(whole / usual)))
        note = Note("truth", f"{path} sums to about {whole:.0f} in a pixel; divided by {scale}.")
        return replace(truth, gain=truth.gain / scale, notes=(*truth.notes, note))
    return truth


def raster_files(path: str | Path) -> tuple[Path, ...]:
    """Return every file that is read for a mask or truth raster. A path that cannot be read is returned alone."""
    try:
        file = _raster_file(str(path)).content
    except InputError:
        return (Path(path),)
    assert isinstance(file, Path)
    return tuple(dict.fromkeys((Path(path).absolute(), *files_behind(file))))


def _raster_file(name: str) -> _File:
    path = Path(name)
    if not is_self_describing(first_bytes(path)) and (header := find_envi_header(path)):
        path = find_envi_data(path, header)
        read_envi_cube(name, path, header)  # refuses a truncated file, which GDAL would fill with zeros
    return _File(name, path.absolute())


def _emit_clear_sky(name: str) -> _File | None:
    if not is_hdf5(first_bytes(Path(name))):
        return None
    from unmix.readers.cubes.formats.emit import read_emit_clear_sky

    if (found := read_emit_clear_sky(name, Path(name))) is None:
        return None
    clear, grid = found
    content, place = io.BytesIO(), {"crs": grid.crs_wkt, "transform": grid.transform}
    with open_dataset(
        content, "w", "GTiff", grid.width, grid.height, 1, dtype="uint8", compress="lzw", **place
    ) as tiff:
        tiff.write(clear, 1)
    return _File(name, content.getvalue())


def _align(file: _File, grid: Grid, resampling: Resampling) -> AlignedRaster:
    with file.opened() as dataset:
        own, names = grid_of(dataset), tuple(text or "" for text in dataset.descriptions)
        gain, nodata = np.array(dataset.scales, dtype=np.float32), dataset.nodata
    if not names:
        raise InputError(f"{file.name}: has no bands of its own. Save the layer to use as a GeoTIFF.")
    corner = _corner(file.name, own, grid)
    note = Note("grid", f"{file.name} is on another grid; resampled to the cube's ({resampling.name}).")
    # A fraction of zero is a value, even in a file that calls it nodata.
    return AlignedRaster(file, names, grid, corner, resampling, gain, nodata or None, () if corner else (note,))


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
