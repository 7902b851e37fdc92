"""Opening rasters with GDAL: its settings, its errors and its georeferencing."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from unmix.errors import InputError
from unmix.readers.cube import Grid

# Each block is read once, so GDAL's cache (5% of RAM by default) would only hold dead data.
CACHE_BYTES = 32_000_000
_SETTINGS = {"GDAL_CACHEMAX": CACHE_BYTES, "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO"}
_opening = threading.Lock()  # warning filters belong to the whole process


@contextmanager
def gdal_errors(name: object, cause: str, remedy: str, **settings: Any) -> Iterator[None]:
    try:
        with rasterio.Env(**_SETTINGS, **settings):
            yield
    except (RasterioError, CPLE_BaseError, UnicodeError) as error:
        detail: BaseException = error
        while detail.__cause__:
            detail = detail.__cause__
        raise InputError(f"{name}: {cause} ({' '.join(str(detail).split()).rstrip('.')}). {remedy}") from None


def open_dataset(path: Path, *arguments: Any, **keywords: Any) -> Any:
    """`rasterio.open`, for which a raster without georeferencing is nothing to warn of."""
    with _opening, warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        return rasterio.open(path, *arguments, **keywords)


def grid_of(dataset: Any) -> Grid:
    placed = not dataset.transform.is_identity and not dataset.transform.is_degenerate
    crs_wkt = dataset.crs.to_wkt() if dataset.crs else None
    return Grid(dataset.height, dataset.width, dataset.transform if placed else None, crs_wkt)
