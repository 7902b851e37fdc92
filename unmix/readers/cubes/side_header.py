"""The ENVI header that stands beside a GeoTIFF, where ENVI and some producers keep what the TIFF does not say."""

from dataclasses import replace
from pathlib import Path

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.cubes.band_tags import BandTags, names_of
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.missing_values import OneNodataSource, can_hold
from unmix.readers.cubes.request import Request
from unmix.readers.envi_header import EnviHeader, find_envi_data
from unmix.readers.signatures import is_self_describing
from unmix.readers.text.encodings import first_bytes


def raster_path(request: Request) -> Path:
    """Return the raster that is asked for, which the user may have named by its header."""
    return find_envi_data(request.path, request.envi_header) if request.envi_header else request.path


def with_side_header(cube: Cube, request: Request) -> Cube:
    """Add what the header declares and the raster does not."""
    header = request.envi_header
    if header is None or header.is_library or cube.format == "ENVI":
        return cube
    # A raster converted from an ENVI file often stands beside that file's header, and may hold other values.
    data = header.find_data()
    is_borrowed = data is not None and not is_self_describing(first_bytes(data))
    if is_borrowed and cube.wavelength_nm is not None:
        return cube
    if (bands := header.count("bands", default=cube.band_count)) != cube.band_count:
        if request.path == header.path:
            raise InputError(
                f"{header.path}: describes {bands} bands, and {cube.files[0].name} has {cube.band_count}. Give the "
                "path of the data file itself."
            )
        text = f"{header.path.name} describes {bands} bands and {cube.name} has {cube.band_count}, so it is not used."
        return replace(cube, notes=(*cube.notes, Note("bands", text, warning=not is_borrowed)))

    cube = _with_bands(replace(cube, files=tuple(dict.fromkeys((*cube.files, header.path)))), header)
    if is_borrowed and header.dtype.newbyteorder("=") != cube.dtype:
        return cube
    if cube.grid.transform is None and not is_borrowed:
        from unmix.readers.cubes.envi_map import envi_grid

        grid, notes = envi_grid(header, cube.grid.height, cube.grid.width)
        cube = replace(cube, grid=grid, notes=(*cube.notes, *notes)) if grid.transform else cube
    gain, offset = header.gain_and_offset(bands)
    if cube.gain is None and gain is not None:
        own_offset = cube.offset * gain if cube.offset_is_in_counts else cube.offset
        cube = replace(cube, gain=gain, offset=own_offset)
    if cube.offset is None and offset is not None:
        in_counts = gain is None and cube.gain is not None and abs(offset).max() > 1
        cube = replace(cube, offset=offset * cube.gain if in_counts and cube.gain is not None else offset)
    return _with_ignore_value(cube, header.number("data ignore value"))


def _with_bands(cube: Cube, header: EnviHeader) -> Cube:
    tags = BandTags([{}] * cube.band_count, header.fields)
    names = names_of(header.texts("band names"), cube.band_count)
    found = tags.wavelengths(cube.name, names)
    if cube.wavelength_nm is None:
        cube = replace(cube, wavelength_nm=found.centre_nm, notes=(*cube.notes, *found.notes))
    return replace(
        cube,
        fwhm_nm=found.fwhm_nm if cube.fwhm_nm is None else cube.fwhm_nm,
        good_bands=tags.good_bands() if cube.good_bands is None else cube.good_bands,
        band_names=cube.band_names or names,
    )


def _with_ignore_value(cube: Cube, ignored: float | None) -> Cube:
    if ignored is None or ignored == cube.nodata or cube.band_nodata is not None or not can_hold(cube.dtype, ignored):
        return cube
    if cube.nodata is None or not can_hold(cube.dtype, cube.nodata):
        return replace(cube, nodata=ignored)
    if 0 in (ignored, cube.nodata):
        # Zero is also a reflectance, so it is not replaced. A pixel of zeros is taken for fill in any case.
        return replace(cube, nodata=ignored or cube.nodata)
    return replace(cube, source=OneNodataSource(cube.source, cube.nodata, (ignored,)))
