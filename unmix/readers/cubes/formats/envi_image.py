"""ENVI cubes. Pixels are read directly: GDAL fills a truncated file with zeros, and rereads gzip for each window."""

import gzip
import shutil
import tempfile
import threading
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

import numpy as np
from rasterio.io import MemoryFile

from unmix.errors import InputError
from unmix.readers.cubes.band_tags import BandTags
from unmix.readers.cubes.cube import Cube, Grid, Window, pixel_major
from unmix.readers.envi_header import EnviHeader
from unmix.readers.gdal import gdal_errors, grid_of, open_dataset
from unmix.readers.limits import check_cube_size
from unmix.readers.text.encodings import first_bytes, reading

_MAP_FIELDS = ("map info", "coordinate system string", "projection info")
_GZIP_MARK = b"\x1f\x8b\x08"
_unpacking = threading.Lock()


@dataclass(frozen=True)
class _EnviSource:
    path: Path
    shape: tuple[int, int, int]  # rows, cols, bands
    dtype: np.dtype
    interleave: str
    header_offset: int
    compressed: bool

    def read(self, window: Window) -> np.ndarray:
        height, width, bands = self.shape
        # Whole rows are one run of bytes, or one for each band.
        planes = bands if self.interleave == "bsq" else 1
        row_values = width * bands // planes
        values = np.empty((planes, window.height * row_values), dtype=self.dtype)
        with self.opened() as file:
            for plane, buffer in enumerate(values):
                file.seek(self.header_offset + (plane * height + window.row) * row_values * self.dtype.itemsize)
                if file.readinto(buffer.view(np.uint8)) < buffer.nbytes:
                    raise InputError(f"{self.path}: is truncated. Copy the file again.")
        if self.interleave == "bsq":
            image = values.reshape(bands, window.height, width).transpose(1, 2, 0)
        elif self.interleave == "bil":
            image = values.reshape(window.height, bands, width).transpose(0, 2, 1)
        else:
            image = values.reshape(window.height, width, bands)
        return pixel_major(image[:, window.slices[1]])

    @contextmanager
    def opened(self) -> Iterator[Any]:
        with reading(self.path):
            if self.compressed:
                with _unpacking:
                    yield _unpacked(self.path, self.path.stat().st_mtime_ns)
            else:
                with self.path.open("rb", buffering=512) as file:
                    yield file


@lru_cache(maxsize=1)
def _unpacked(path: Path, modified_ns: int) -> IO[bytes]:
    """Once for each process, into a nameless temporary file that vanishes with it."""
    file = tempfile.TemporaryFile()  # noqa: SIM115
    try:
        with gzip.open(path) as packed:
            shutil.copyfileobj(packed, file)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        file.close()
        raise InputError(f"{path}: its gzip data is truncated or damaged. Copy the file again.") from None
    return file


def read_envi_cube(name: str, data: Path, header: EnviHeader) -> Cube:
    height, width, bands = header.count("lines"), header.count("samples"), header.count("bands")
    check_cube_size(name, height, width, bands)
    interleave = header.fields.get("interleave", "").lower() or "bsq"
    if interleave not in ("bsq", "bil", "bip"):
        raise InputError(f"{header.path}: the interleave is {interleave[:20]!r}. Set it to bsq, bil or bip.")
    source = _EnviSource(
        data.absolute(),
        (height, width, bands),
        header.dtype,
        interleave,
        header.count("header offset", default=0),
        compressed=first_bytes(data).startswith(_GZIP_MARK),
    )
    with source.opened() as file:
        header.check_data_size(data, file.seek(0, 2), height * width * bands)

    tags, wavelengths, band_names = _side_tags(data, bands), header.wavelengths(bands), header.texts("band names")
    if wavelengths.centre_nm is None:
        wavelengths = tags.wavelengths(name, band_names if len(band_names) == bands else [])
    gain, offset = _gain_and_offset(header, bands)
    good = header.numbers("bbl", bands)
    return Cube(
        name=name,
        format="ENVI",
        files=(data, header.path),
        grid=envi_grid(name, height, width, header.fields),
        band_count=bands,
        dtype=header.dtype.newbyteorder("="),
        block_shape=(1, width),
        source=source,
        wavelength_nm=wavelengths.centre_nm,
        fwhm_nm=wavelengths.fwhm_nm,
        good_bands=tags.good_bands() if good is None else good != 0,
        gain=gain,
        offset=offset,
        nodata=header.number("data ignore value"),
        notes=wavelengths.notes,
    )


def _side_tags(data: Path, bands: int) -> BandTags:
    """When GDAL converts a raster to ENVI, its band tags go to an .aux.xml file and not to the header."""
    if data.with_name(data.name + ".aux.xml").is_file():
        with suppress(InputError), gdal_errors(data, "", ""), open_dataset(data) as dataset:
            if dataset.count == bands:
                return BandTags.of(dataset, dataset.indexes)
    return BandTags([{}] * bands, {})


def envi_grid(name: str, height: int, width: int, fields: dict[str, str]) -> Grid:
    """GDAL knows ENVI's projections and rotation, so it is shown a tiny image with the same map fields."""
    lines = [f"{key} = {{{fields[key]}}}" for key in _MAP_FIELDS if fields.get(key)]
    if not fields.get("map info"):
        return Grid(height, width)
    text = "\n".join(["ENVI", "samples = 2", "lines = 2", "bands = 1", "data type = 1", *lines, ""])
    folder = str(uuid.uuid4())
    with (
        gdal_errors(name, "its map info cannot be read", "Mend or remove that field."),
        MemoryFile(text.encode(), dirname=folder, filename="grid.hdr"),
        MemoryFile(bytes(4), dirname=folder, filename="grid.img") as image,
        image.open(driver="ENVI") as dataset,
    ):
        grid = grid_of(dataset)
    return Grid(height, width, grid.transform, grid.crs_wkt)


def _gain_and_offset(header: EnviHeader, bands: int) -> tuple[np.ndarray | None, np.ndarray | None]:
    for kind in ("data reflectance", "data"):
        gain, offset = (header.numbers(f"{kind} {part} values", bands) for part in ("gain", "offset"))
        # Gains and a scale factor say the same thing twice; only one is applied.
        if gain is not None and (gain != 1).any():
            return gain, offset
    scale = header.scale()
    if scale is None:
        return None, offset
    return np.full(bands, 1 / scale), None if offset is None else offset / scale
