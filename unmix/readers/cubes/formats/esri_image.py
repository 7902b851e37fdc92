"""BIL, BIP and BSQ files with an ESRI header, whose lines are like "NROWS 512"."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from affine import Affine

from unmix.errors import InputError
from unmix.readers.cubes.cube import Cube, Grid
from unmix.readers.cubes.formats import gdal_raster
from unmix.readers.cubes.raw_image import Padding, open_raw_image
from unmix.readers.cubes.request import Request
from unmix.readers.envi_header import EnviHeader, find_envi_data, headers_beside
from unmix.readers.limits import check_cube_size
from unmix.readers.signatures import is_self_describing
from unmix.readers.text.encodings import first_bytes, lines_in, read_lines

_FIELD = re.compile(r"^[ \t]*([A-Za-z_]+)[ \t]+(\S+)", re.MULTILINE)
# Laboratory cameras add this list to the header.
_WAVELENGTHS = re.compile(r"^\s*WAVELENGTHS\s(.*?)WAVELENGTHS_END", re.MULTILINE | re.DOTALL | re.IGNORECASE)


@dataclass(frozen=True)
class _Files:
    header: EnviHeader  # the syntax differs from ENVI's, but the fields are checked in the same way
    data: Path


def recognises(request: Request) -> bool:
    files = _files(request)
    # Values of less than a byte are left to GDAL.
    return files is not None and files.header.count("nbits", default=8) >= 8


def read(request: Request) -> Cube:
    files = _files(request)
    assert files is not None
    header, data = files.header, files.data
    bands = header.count("nbands") if "nbands" in header.fields else 1
    height, width, _ = shape = header.count("nrows"), header.count("ncols"), bands
    check_cube_size(request.name, *shape)
    nodata = header.number("nodata" if "nodata" in header.fields else "nodata_value")
    dtype = _dtype(header, data, nodata)
    layout = header.fields.get("layout", data.suffix[1:] if data.suffix.lower() in (".bip", ".bsq") else "bil").lower()
    major, minor = _padding(header, layout, width * dtype.itemsize, bands)
    skip = header.count("skipbytes", default=0)
    source, notes = open_raw_image(data, header.path, shape, dtype, layout, skip, major, minor)

    cube = Cube(request.name, "EHdr", (data, header.path), _grid(header, height, width), bands, dtype, (1, 1), source)
    # GDAL adds what the .prj, world and .aux.xml files say, but does not open every such image.
    with suppress(InputError):
        cube = gdal_raster.read(request.for_part(data))
    if (found := header.wavelengths(bands)).centre_nm is not None:
        cube = replace(cube, wavelength_nm=found.centre_nm, fwhm_nm=found.fwhm_nm, notes=found.notes)
    return replace(
        cube,
        dtype=dtype.newbyteorder("="),
        block_shape=(1, width),
        source=source,
        nodata=cube.nodata if nodata is None else nodata,
        notes=(*notes, *cube.notes),
    )


def _files(request: Request) -> _Files | None:
    if not request.may_be_raster or is_self_describing(request.head):
        return None
    for path in headers_beside(request.path):
        if any(re.match(r"\s*nrows\s+\d", line, re.IGNORECASE) for line in lines_in(first_bytes(path))):
            text = "".join(read_lines(path))
            fields = {key.lower(): value for key, value in _FIELD.findall(text)}
            if listed := _WAVELENGTHS.search(text):
                fields["wavelength"] = listed[1]
            header = EnviHeader(path, fields)
            data = find_envi_data(request.path, header)
            return None if is_self_describing(first_bytes(data)) else _Files(header, data)
    return None


def _dtype(header: EnviHeader, data: Path, nodata: float | None) -> np.dtype:
    is_float_grid = data.suffix.lower() == ".flt"
    bits = header.count("nbits", default=32 if is_float_grid else 8)
    usual = "float" if is_float_grid else "signed" if (nodata or 0) < 0 and bits > 8 else "unsigned"
    kind = {"f": "f", "s": "i"}.get(header.fields.get("pixeltype", usual)[0].lower(), "u")
    size = next((size for size in (1, 2, 4, 8) if bits <= 8 * size), None)
    if size is None or (kind == "f" and size < 4):
        raise InputError(f"{header.path}: NBITS {bits} does not suit the pixel type. Correct NBITS or PIXELTYPE.")
    order = ">" if header.fields.get("byteorder", "I")[0].upper() == "M" else "<"
    return np.dtype(f"{order}{kind}{size}")


def _padding(header: EnviHeader, layout: str, band_row: int, bands: int) -> tuple[Padding, Padding]:
    """Return the padding of the major and the minor frames. `band_row` is the bytes of one band's values in a row."""
    padded_row = max(header.count("bandrowbytes", default=0), band_row) if layout == "bil" else band_row
    if layout == "bsq":
        return Padding(after=header.count("bandgapbytes", default=0)), Padding()
    after_row = max(header.count("totalrowbytes", default=0) - bands * padded_row, 0)
    return Padding(after=after_row), Padding(after=padded_row - band_row)


def _grid(header: EnviHeader, height: int, width: int) -> Grid:
    x, y, across, down = (header.number(key) for key in ("ulxmap", "ulymap", "xdim", "ydim"))
    if x is None or y is None or not across or not down:
        return Grid(height, width)
    return Grid(height, width, Affine(across, 0, x - across / 2, 0, -down, y + down / 2))
