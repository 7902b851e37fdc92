"""Reads any table, file or folder of spectra as a cube that is one pixel wide, with a row for each spectrum."""

from dataclasses import dataclass

import numpy as np

from unmix.errors import InputError
from unmix.readers.cubes.cube import Cube, Grid, Window
from unmix.readers.cubes.formats.gdal_raster import opened_raster
from unmix.readers.cubes.request import Request
from unmix.readers.envi_header import headers_beside
from unmix.readers.fill_values import without_fill
from unmix.readers.libraries.formats import FORMATS, delimited_text, not_libraries, workbook
from unmix.readers.libraries.library_file import LibraryFile
from unmix.readers.libraries.loading import load_library
from unmix.readers.signatures import TABLE_SUFFIXES, is_self_describing

_SLIGHT_TILT = 1e-12


@dataclass(frozen=True, eq=False)
class SpectraSource:
    values: np.ndarray  # (spectra, 1, bands)

    def read(self, window: Window) -> np.ndarray:
        return self.values[window.slices].copy()


def recognises(request: Request) -> bool:
    if request.path.is_dir():
        return any(
            _may_be_in_folder(LibraryFile(str(path), path)) for path in request.path.rglob("*") if path.is_file()
        )
    if not request.may_be_raster:
        return True
    if is_self_describing(request.head) or request.path.suffix.lower() in (".tif", ".tiff"):
        return False
    if header := request.envi_header:
        return header.is_library
    file = LibraryFile(request.name, request.path)
    found = next((each for each in FORMATS if each.recognises(file)), None)
    if found is delimited_text:
        return not headers_beside(request.path) and not _is_text_raster(request)
    return found not in (None, not_libraries, workbook)  # any zip file looks like a workbook


def read(request: Request) -> Cube:
    if request.options.bounds is not None:
        raise InputError(f"{request.name}: holds spectra, which have no coordinates. Leave out --bounds.")
    table = load_library(request.path, None)
    count, bands = table.spectra.shape
    return Cube(
        name=request.name,
        format="spectra",
        files=table.files,
        grid=Grid(count, 1),
        band_count=bands,
        dtype=np.dtype(np.float64),
        block_shape=(1, 1),
        source=SpectraSource(_with_flat_spectra_tilted(without_fill(table.spectra), request.options.nodata)[:, None]),
        wavelength_nm=table.wavelength_nm,
        fwhm_nm=table.fwhm_nm,
        gain=None if table.scale is None else np.full(bands, 1 / table.scale),
        nodata=np.nan,
        band_names=None if table.band_names is None else tuple(table.band_names),
        sample_names=tuple(table.names),
        notes=tuple(note for note in table.notes if note.topic != "classes"),
    )


def _may_be_in_folder(file: LibraryFile) -> bool:
    members = (each for each in FORMATS if hasattr(each, "FOLDER_COLUMN"))
    return file.suffix in TABLE_SUFFIXES or any(each.recognises(file) for each in members)


def _is_text_raster(request: Request) -> bool:
    try:
        with opened_raster(request.name, request.path) as dataset:
            # GDAL takes any three columns of numbers for a grid of points.
            return bool(dataset.driver != "XYZ" or request.path.suffix.lower() == ".xyz")
    except InputError:
        return False


def _with_flat_spectra_tilted(spectra: np.ndarray, nodata: float | None) -> np.ndarray:
    """Keep a white or grey reference from being taken for an image's fill, which has one value in every band."""
    highest = np.fmax.reduce(spectra, axis=1)
    flat = (np.fmin.reduce(spectra, axis=1) == highest) & (highest > 0) & (highest != nodata)
    return np.where(flat[:, None], spectra * (1 + _SLIGHT_TILT * np.linspace(0, 1, spectra.shape[1])), spectra)
