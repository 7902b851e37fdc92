"""Reads GeoTIFF, COG, VRT and any other raster that GDAL opens."""

import math
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rasterio.enums import ColorInterp, Interleaving, MaskFlags
from rasterio.errors import RasterioError
from rasterio.windows import Window as RasterWindow

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.cubes.band_tags import BandTags, names_of
from unmix.readers.cubes.cube import Cube, PixelSource, Window
from unmix.readers.cubes.missing_values import declared_nodata
from unmix.readers.cubes.plain_tiff import plain_tiff_source
from unmix.readers.cubes.raster_geolocation import with_raster_geolocation
from unmix.readers.cubes.request import Request
from unmix.readers.cubes.side_header import raster_path, with_side_header
from unmix.readers.cubes.wyvern_scale import has_wyvern_bands, with_wyvern_scale
from unmix.readers.envi_header import headers_beside
from unmix.readers.gdal import (
    CACHE_BYTES,
    GDAL_CACHES_BANDS_BELOW,
    blocks_are_on_disk,
    files_behind,
    gdal_errors,
    grid_of,
    open_dataset,
)
from unmix.readers.limits import check_cube_size
from unmix.readers.signatures import ORDER, is_tiff
from unmix.readers.text.encodings import first_bytes

_LARGE_BLOCK_BYTES = 64_000_000
_BAND_RUN_BYTES = 128_000
_PLANE_GAP = 32  # values
_decoding_large_block = threading.Lock()
_FORMATS = "Give a GeoTIFF, VRT, netCDF or HDF5 file, an ENVI file with its .hdr, or a product that unmix reads."
DAMAGED = "The file is damaged or incomplete: copy it again."


class RasterLayout(NamedTuple):
    """Says which bands of a dataset are the cube's, and reads them from it."""

    bands: tuple[int, ...]
    dtype: np.dtype
    mask_band: int | None  # 0 for the dataset's mask, or the index of an alpha band

    def read(self, dataset: Any, window: Window) -> np.ndarray:
        place = RasterWindow.from_slices(*window.slices)
        block_bytes = math.prod(dataset.block_shapes[0]) * len(self.bands) * self.dtype.itemsize
        with decoding_turn(block_bytes), _cache_turn(dataset):
            image = self._read_planes(dataset, place).transpose(1, 2, 0)
        if self.mask_band is not None:
            read = dataset.read if self.mask_band else dataset.read_masks
            image[read(self.mask_band or 1, window=place) == 0] = np.nan
        return image

    def _read_planes(self, dataset: Any, place: RasterWindow) -> np.ndarray:
        if len(set(dataset.dtypes)) == 1:
            # Planes a power of two apart share their places in the processor's cache, and are slow to interleave.
            spaced = np.empty((len(self.bands), place.height * place.width + _PLANE_GAP), dtype=self.dtype)
            planes = spaced[:, :-_PLANE_GAP].reshape(-1, place.height, place.width)
            return dataset.read(self.bands, window=place, out=planes)
        return np.stack([dataset.read(band, window=place, out_dtype=self.dtype) for band in self.bands])


@dataclass(frozen=True)
class _RasterSource:
    path: Path
    layout: RasterLayout
    direct: bool  # uncompressed and pixel-interleaved, so the file's bytes are already in our order
    driver: str

    def read(self, window: Window) -> np.ndarray:
        cause = f"rows {window.row + 1} to {window.row + window.height} cannot be read"
        fault = "A file behind it is missing or unreadable: restore it" if self.driver == "VRT" else DAMAGED.rstrip(".")
        remedy = f"{fault}, or use --bounds to avoid that part."
        # The file's own CRS is not needed here, and looking it up would open PROJ's database in every thread.
        unplaced = {"GEOREF_SOURCES": "PAM"} if self.driver == "GTiff" else {}
        with (
            gdal_errors(self.path, cause, remedy, GTIFF_DIRECT_IO=self.direct),
            open_dataset(self.path, **unplaced) as dataset,
        ):
            if not self.direct:
                return self.layout.read(dataset, window)
            # A direct read past the end of a truncated file reports nothing.
            if not blocks_are_on_disk(dataset, window, [1], allow_sparse=True):
                raise InputError(f"{self.path}: {cause}. {remedy}")
            image = np.empty((window.height, window.width, len(self.layout.bands)), dtype=self.layout.dtype)
            place = RasterWindow.from_slices(*window.slices)
            dataset.read(self.layout.bands, window=place, out=image.transpose(2, 0, 1))
            return image


def decoding_turn(block_bytes: int) -> AbstractContextManager[Any]:
    """Make large blocks take turns, because GDAL holds two more copies of a block while it decodes it."""
    return _decoding_large_block if block_bytes > _LARGE_BLOCK_BYTES else nullcontext()


def _cache_turn(dataset: Any) -> AbstractContextManager[Any]:
    """Let only as many threads read as GDAL's cache holds blocks, if it caches every band of each.

    More would evict each other's bands, and GDAL would copy out all the bands again for each one that it is asked for.
    """
    if dataset.interleaving != Interleaving.pixel or not 1 < dataset.count < GDAL_CACHES_BANDS_BELOW:
        return nullcontext()
    block_bytes = math.prod(dataset.block_shapes[0]) * dataset.count * np.dtype(dataset.dtypes[0]).itemsize
    return _turns(CACHE_BYTES // block_bytes) if block_bytes < CACHE_BYTES else nullcontext()


@cache
def _turns(at_once: int) -> threading.Semaphore:
    return threading.Semaphore(at_once)


def recognises(request: Request) -> bool:
    return request.may_be_raster


def read(request: Request) -> Cube:
    name, path = request.name, raster_path(request)
    with opened_raster(name, path) as dataset:
        layout = raster_layout(name, dataset)
        is_plain = dataset.driver == "GTiff" and dataset.compression is None and layout.mask_band is None
        direct = is_plain and dataset.interleaving == Interleaving.pixel
        plain = plain_tiff_source(path.absolute(), dataset) if direct else None
        source = plain or _RasterSource(path.absolute(), layout, direct, dataset.driver)
        cube = replace(describe_dataset(name, dataset, layout, source), files=files_behind(path))
        return with_raster_geolocation(with_side_header(cube, request), dataset)


def describe_dataset(name: str, dataset: Any, layout: RasterLayout, source: PixelSource) -> Cube:
    """Return what an open dataset declares, without its files."""
    kept = np.array(layout.bands) - 1
    tags, names = BandTags.of(dataset, layout.bands), names_of(dataset.descriptions[: len(kept)], len(kept))
    wavelengths = tags.wavelengths(name, names)
    gain, offset = np.array(dataset.scales)[kept], np.array(dataset.offsets)[kept]
    nodata, band_nodata = declared_nodata(dataset.nodatavals[: len(kept)], dataset.dtypes[: len(kept)])
    notes = wavelengths.notes
    if dataset.driver == "GTiff" and dataset.subdatasets:
        text = f"{name} has {len(dataset.subdatasets)} pages, and only the bands of the first are read."
        notes += (Note("bands", text, warning=True),)
    cube = Cube(
        name=name,
        format=dataset.driver,
        files=(),
        grid=grid_of(dataset),
        band_count=len(kept),
        dtype=layout.dtype,
        block_shape=_block_shape(dataset),
        source=source,
        wavelength_nm=wavelengths.centre_nm,
        fwhm_nm=wavelengths.fwhm_nm,
        good_bands=tags.good_bands(),
        gain=gain if (gain != 1).any() else tags.gain(),
        offset=offset if offset.any() else None,
        nodata=np.nan if nodata is None and band_nodata is None and layout.mask_band is not None else nodata,
        band_nodata=band_nodata,
        band_names=names,
        notes=notes,
    )
    return with_wyvern_scale(cube) if has_wyvern_bands(cube) else cube


@contextmanager
def opened_raster(name: str, path: Path) -> Iterator[Any]:
    remedy = DAMAGED if is_tiff(first_bytes(path)) else _FORMATS
    if remedy == _FORMATS and (headers := headers_beside(path)):
        remedy = f"If it holds plain values, check {headers[0].name}: an ENVI header begins with the line ENVI."
    if path.suffix.lower() in (".gpkg", ".shp", ".fgb"):
        remedy = ORDER
    with gdal_errors(name, "cannot be opened as a raster", remedy), open_dataset(path) as dataset:
        yield dataset


def raster_layout(name: str, dataset: Any) -> RasterLayout:
    if not dataset.count or any("complex" in dtype for dtype in dataset.dtypes):
        cause = "holds complex numbers" if dataset.count else "holds several datasets, and no bands of its own"
        raise InputError(f"{name}: {cause}. Save the reflectance alone as a GeoTIFF, e.g. with gdal_translate.")
    check_cube_size(name, dataset.height, dataset.width, dataset.count)
    colours = dataset.colorinterp
    # GDAL calls the last of four byte bands alpha unless told otherwise, and there it is often near infrared.
    has_alpha = colours[-1] == ColorInterp.alpha and dataset.count > 1 and _is_mask(dataset, dataset.count)
    flags = dataset.mask_flag_enums[0]
    has_mask = MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags
    mask_band = dataset.count if has_alpha else 0 if has_mask else None
    dtype = np.result_type(*set(dataset.dtypes), *([] if mask_band is None else [np.float32]))
    return RasterLayout(dataset.indexes[: dataset.count - has_alpha], dtype, mask_band)


def _is_mask(dataset: Any, band: int) -> bool:
    return len(np.unique(dataset.read(band, out_shape=(min(dataset.height, 32), min(dataset.width, 32))))) <= 2


def _block_shape(dataset: Any) -> tuple[int, int]:
    """Return the blocks to read by. A VRT reports blocks of its own, but is read through those of its sources."""
    if dataset.driver == "VRT" and len(dataset.files) > 1:
        with suppress(RasterioError), open_dataset(dataset.files[-1]) as source:
            if source.count and source.shape == dataset.shape:
                return source.block_shapes[0]
    rows, cols = dataset.block_shapes[0]
    if dataset.interleaving == Interleaving.band and cols >= dataset.width:
        # Each band is a separate run of the file, and a short run wastes most of what the system reads for it.
        strip_bytes = rows * cols * np.dtype(dataset.dtypes[0]).itemsize
        rows *= max(min(_BAND_RUN_BYTES, _LARGE_BLOCK_BYTES // 2 // dataset.count) // strip_bytes, 1)
    return rows, cols
