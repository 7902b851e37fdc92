"""ENVI cubes: plain values, described by a header."""

from contextlib import suppress
from pathlib import Path

from unmix.errors import InputError
from unmix.readers.cubes.band_tags import BandTags, names_of
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.envi_map import envi_grid
from unmix.readers.cubes.raster_geolocation import with_raster_geolocation
from unmix.readers.cubes.raw_image import Padding, open_raw_image
from unmix.readers.cubes.request import Request
from unmix.readers.envi_header import EnviHeader, find_envi_data
from unmix.readers.gdal import declares_something, gdal_errors, open_dataset
from unmix.readers.limits import check_cube_size
from unmix.readers.signatures import ORDER, is_self_describing
from unmix.readers.text.encodings import first_bytes


def recognises(request: Request) -> bool:
    if is_self_describing(request.head) or not (header := request.envi_header):
        return False
    return header.is_library or not is_self_describing(first_bytes(find_envi_data(request.path, header)))


def read(request: Request) -> Cube:
    name, header = request.name, request.envi_header
    assert header is not None
    if header.is_library:
        raise InputError(f"{name}: is a spectral library, not a cube. {ORDER}")
    data = find_envi_data(request.path, header)
    height, width, bands = shape = header.count("lines"), header.count("samples"), header.count("bands")
    check_cube_size(name, *shape)
    source, size_notes = open_raw_image(
        data,
        header.path,
        shape,
        header.dtype,
        interleave=header.fields.get("interleave", "").lower() or "bsq",
        skip=header.count("header offset", default=0),
        major=_frame_offsets(header, "major frame offsets"),
        minor=_frame_offsets(header, "minor frame offsets"),
    )
    (tags, side_files), band_names = _side_tags(data, bands), names_of(header.texts("band names"), bands)
    wavelengths = header.wavelengths(bands)
    if wavelengths.centre_nm is None:
        wavelengths = tags.wavelengths(name, band_names)
    gain, offset = header.gain_and_offset(bands)
    good = header.numbers("bbl", bands)
    grid, grid_notes = envi_grid(header, height, width)
    cube = Cube(
        name=name,
        format="ENVI",
        files=(data, header.path, *side_files),
        grid=grid,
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
        band_names=band_names,
        notes=(*size_notes, *grid_notes, *wavelengths.notes),
    )
    if grid.transform is None and (side_files or header.fields.keys() & {"geo points", "rpc info"}):
        with suppress(InputError), gdal_errors(data, "", ""), open_dataset(data) as dataset:
            return with_raster_geolocation(cube, dataset)
    return cube


def _frame_offsets(header: EnviHeader, key: str) -> Padding:
    """Return the bytes before and after each frame."""
    items = header.fields.get(key, "").replace(",", " ").split()
    if items in ([], ["0"]):
        return Padding()
    if len(items) != 2 or not all(item.isdecimal() for item in items):
        raise InputError(f"{header.path}: the field '{key}' needs two whole numbers of bytes. Correct or remove it.")
    return Padding(*map(int, items))


def _side_tags(data: Path, bands: int) -> tuple[BandTags, tuple[Path, ...]]:
    """Return the tags of the .aux.xml file, where GDAL puts them when it converts a raster to ENVI, and that file."""
    side = data.with_name(data.name + ".aux.xml")
    if side.is_file() and declares_something(side):
        with suppress(InputError), gdal_errors(data, "", ""), open_dataset(data) as dataset:
            if dataset.count == bands:
                return BandTags.of(dataset, dataset.indexes), (side,)
    return BandTags([{}] * bands, {}), ()
