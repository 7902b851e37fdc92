"""Reads a raster through GDAL's C functions, so that every message of GDAL's reaches the caller.

When a part of a TIFF's tile index does not arrive, GDAL reports that, fills the tiles with nodata and returns success.
rasterio only logs the report.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import c_double, c_int

import numpy as np
from rasterio.dtypes import dtype_rev
from rasterio.enums import MaskFlags

from unmix.readers.cubes.cube import Window
from unmix.readers.cubes.formats.gdal_raster import RasterLayout
from unmix.readers.cubes.formats.remote.libgdal import library, texts_in

_READ = 0  # both GA_ReadOnly and GF_Read


class GdalError(Exception):
    """Says that a call failed. GDAL's messages say why."""


@contextmanager
def opened_handle(name: str) -> Iterator[int]:
    if not (handle := library().GDALOpen(name.encode(), _READ)):
        raise GdalError
    try:
        yield handle
    finally:
        library().GDALClose(handle)


def fetch_metadata(handle: int) -> tuple[list[str], bool]:
    """Bring a raster's directories and side files into GDAL's cache. Return its files, and whether it has a transform.

    rasterio would fetch them while it holds the GIL, which stops every thread for as long as the server takes.
    """
    gdal = library()
    files = texts_in(listing := gdal.GDALGetFileList(handle))
    gdal.CSLDestroy(listing)
    for domain in (b"SUBDATASETS", b"RPC"):
        gdal.GDALGetMetadata(handle, domain)
    if gdal.GDALGetRasterCount(handle):
        gdal.GDALGetMaskFlags(gdal.GDALGetRasterBand(handle, 1))
    return files, not gdal.GDALGetGeoTransform(handle, (c_double * 6)())


def read_pixels(handle: int, layout: RasterLayout, window: Window, shape: tuple[int, int]) -> np.ndarray:
    """Return the window as (rows, cols, bands), thinned to `shape`, with NaN where it is masked."""
    gdal, count = library(), len(layout.bands)
    place = [int(each) for each in (window.col, window.row, window.width, window.height)]
    height, width = map(int, shape)
    planes, bands = np.empty((count, height, width), layout.dtype), (c_int * count)(*layout.bands)
    kind = dtype_rev[layout.dtype.name]
    if gdal.GDALDatasetRasterIO(handle, _READ, *place, planes.ctypes.data, width, height, kind, count, bands, 0, 0, 0):
        raise GdalError
    if layout.mask_band is not None:
        band, mask = gdal.GDALGetRasterBand(handle, layout.mask_band or 1), np.empty((height, width), np.float32)
        # GDAL calls every pixel valid when it fails to fetch a mask file.
        if not layout.mask_band and not gdal.GDALGetMaskFlags(band) & MaskFlags.per_dataset:
            raise GdalError
        band = band if layout.mask_band else gdal.GDALGetMaskBand(band)
        if gdal.GDALRasterIO(band, _READ, *place, mask.ctypes.data, width, height, dtype_rev["float32"], 0, 0):
            raise GdalError
        planes[:, mask == 0] = np.nan
    return planes.transpose(1, 2, 0)
