"""NEON airborne reflectance in HDF5."""

from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from unmix.readers.cubes.cube import Cube, Grid
from unmix.readers.cubes.request import Request
from unmix.readers.hdf5 import Hdf5Source, checked_shape, number_of, open_hdf5, per_band, text_of
from unmix.readers.text.units import Wavelengths, to_nanometres

_VARIABLE = "Reflectance/Reflectance_Data"


def recognises(request: Request) -> bool:
    if not request.hdf5_members:
        return False
    with open_hdf5(request.path) as file:
        return _site(file) is not None


def read(request: Request) -> Cube:
    with open_hdf5(request.path) as file:
        return _read_site(request.name, request.path, file[_site(file)])


def _site(file: Any) -> str | None:
    return next((site for site in file if hasattr(file.get(site), "keys") and _VARIABLE in file[site]), None)


def _read_site(name: str, path: Path, site: Any) -> Cube:
    data, product = site[_VARIABLE], site["Reflectance"]
    height, width, bands = checked_shape(name, data)
    spectral = product.get("Metadata/Spectral_Data", {})
    centres = per_band(spectral, "Wavelength", bands)
    wavelengths = (
        Wavelengths() if centres is None else to_nanometres(name, centres, "nm", per_band(spectral, "FWHM", bands))
    )
    scale = number_of(data.attrs, "Scale_Factor")
    return Cube(
        name=name,
        format="NEON",
        files=(path,),
        grid=_grid(product.get("Metadata/Coordinate_System", {}), height, width),
        band_count=bands,
        dtype=data.dtype.newbyteorder("="),
        block_shape=data.chunks[:2] if data.chunks else (1, width),
        source=Hdf5Source(path.absolute(), data.name),
        wavelength_nm=wavelengths.centre_nm,
        fwhm_nm=wavelengths.fwhm_nm,
        good_bands=_good_bands(dict(data.attrs) | dict(product.attrs), wavelengths.centre_nm),
        gain=np.full(bands, 1 / scale) if scale else None,
        nodata=number_of(data.attrs, "Data_Ignore_Value"),
        notes=wavelengths.notes,
    )


def _grid(system: Any, height: int, width: int) -> Grid:
    if "Map_Info" not in system:
        return Grid(height, width)
    left, top, across, down = map(float, text_of(system["Map_Info"][()]).split(",")[3:7])
    crs = CRS.from_epsg(int(text_of(system["EPSG Code"][()]))).to_wkt() if "EPSG Code" in system else None
    return Grid(height, width, Affine(across, 0, left, 0, -down, top), crs)


def _good_bands(attributes: dict[str, Any], wavelength_nm: np.ndarray | None) -> np.ndarray | None:
    windows = [np.ravel(value) for key, value in attributes.items() if key.startswith("Band_Window_")]
    if wavelength_nm is None or not windows:
        return None
    return np.min([(wavelength_nm < float(low)) | (wavelength_nm > float(high)) for low, high in windows], axis=0)
