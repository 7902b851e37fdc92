"""Opening rasters with GDAL: its settings, its errors and its georeferencing."""

import itertools
import os
import re
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from io import BytesIO
from pathlib import Path
from typing import Any

import rasterio
from rasterio.errors import NotGeoreferencedWarning

from unmix.errors import InputError
from unmix.readers.addresses import without_secrets
from unmix.readers.cubes.cube import Grid, Window

# GDAL's own errors do not descend from RasterioError, and rasterio has no public name for their base class.
GDAL_ERRORS: tuple[type[Exception], ...] = tuple(
    kind for kind in Exception.__subclasses__() if kind.__module__.partition(".")[0] == "rasterio"
)
# Each block is read once, so GDAL's cache (5% of RAM by default) would only hold dead data.
CACHE_BYTES = 32_000_000
GDAL_CACHES_BANDS_BELOW = 128  # with fewer, reading one band of a pixel-interleaved block caches them all
_SETTINGS = {"GDAL_CACHEMAX": CACHE_BYTES, "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO"}
_FOR_DISPLAY = re.compile(
    r'<Histograms>.*?</Histograms>|<MDI key="STATISTICS_[^<]*</MDI>|</?(PAMDataset|PAMRasterBand|Metadata)\b[^>]*>',
    re.DOTALL,
)
READING_ERRORS: tuple[type[Exception], ...] = (*GDAL_ERRORS, UnicodeError)
_opening = threading.Lock()  # warning filters belong to the whole process


@contextmanager
def gdal_errors(name: object, cause: str, remedy: str, **settings: Any) -> Iterator[None]:
    """Run with GDAL's settings applied, and turn its errors into one message."""
    try:
        with rasterio.Env(**_SETTINGS, **settings):
            yield
    except READING_ERRORS as error:
        raise InputError(f"{name}: {cause} ({without_secrets(innermost_message(error))}). {remedy}") from None


def innermost_message(error: BaseException) -> str:
    """Return the first of GDAL's chained messages, which names the cause, as one line."""
    while error.__cause__:
        error = error.__cause__
    return " ".join(str(error).split()).rstrip(".")


def open_dataset(path: Path | str | BytesIO, *arguments: Any, **keywords: Any) -> Any:
    """Call `rasterio.open`, without its warning about a raster that has no georeferencing."""
    with _opening, warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        return rasterio.open(path, *arguments, **keywords)


def files_behind(path: Path) -> tuple[Path, ...]:
    """Return the path and every file that GDAL reads for it: side files, and the sources of VRTs to any depth."""
    found, waiting = {path.resolve(): path}, [str(path)]
    while waiting:
        with suppress(*READING_ERRORS), rasterio.Env(**_SETTINGS), open_dataset(waiting.pop()) as dataset:
            for name in dataset.files:
                if (file := _file_on_disk(name)) and file.resolve() not in found:
                    found[file.resolve()] = file
                    if dataset.driver == "VRT":
                        waiting.append(name)
    return tuple(file for file in found.values() if file == path or declares_something(file))


def declares_something(path: Path) -> bool:
    """Return False for overviews and statistics, which a GIS saves beside a raster just for showing it."""
    if not path.name.endswith(".aux.xml"):
        return path.suffix != ".ovr"
    with suppress(OSError):
        return bool(_FOR_DISPLAY.sub("", path.read_text(errors="replace")).strip())
    return False


def _file_on_disk(name: str) -> Path | None:
    """Find the file in a GDAL name, which may be a part of one: /vsizip/a.zip/b.tif, or NETCDF:"a.nc":b."""
    inner = re.sub(r"^(/vsi(zip|tar|gzip)/\{?|vrt://)+", "", name)
    for text in (name, inner, *re.findall(r'"(.+)"', name), *re.split(r"[:?}]", inner)):
        for path in (Path(text), *Path(text).parents):
            if os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises for a name that is too long)
                return path
    return None


def grid_of(dataset: Any) -> Grid:
    placed = not dataset.transform.is_identity and not dataset.transform.is_degenerate
    crs_wkt = dataset.crs.to_wkt() if dataset.crs else None
    return Grid(dataset.height, dataset.width, dataset.transform if placed else None, crs_wkt)


def blocks_are_on_disk(dataset: Any, window: Window, bands: Iterable[int], allow_sparse: bool = False) -> bool:
    """Return whether every tile or strip of a GeoTIFF that touches the window lies within its file."""
    size, (height, width) = Path(dataset.name).stat().st_size, dataset.block_shapes[0]
    rows, cols = (
        range(span.start // side, (span.stop - 1) // side + 1)
        for span, side in zip(window.slices, (height, width), strict=True)
    )
    for band, row, col in itertools.product(bands, rows, cols):
        offset, length = (
            int(dataset.get_tag_item(f"BLOCK_{item}_{col}_{row}", "TIFF", bidx=band) or 0)
            for item in ("OFFSET", "SIZE")
        )
        if offset + length > size or not (length or allow_sparse):
            return False
    return True
