"""EMIT L1B and L2A swaths, presented on the map grid of their geometric lookup table."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.cubes.cube import Cube, Grid, Window
from unmix.readers.cubes.request import Request
from unmix.readers.hdf5 import Hdf5Source, checked_shape, number_of, open_hdf5, per_band, text_of
from unmix.readers.text.units import Wavelengths, to_nanometres

FILL = -9999.0
_SWATH_MEMBERS = ("location", "reflectance", "reflectance_uncertainty", "radiance", "mask")
# The swath lies askew on the map, so squares waste the least when their part of it is read.
_BLOCK_SHAPE = (128, 128)


@dataclass(frozen=True)
class _LookupSource:
    swath: Hdf5Source
    shape: tuple[int, int, int]

    def read(self, window: Window) -> np.ndarray:
        with open_hdf5(self.swath.path) as file:
            rows, cols = (file[f"location/glt_{axis}"][window.slices].astype(np.int64) - 1 for axis in "yx")
        covered = (rows >= 0) & (cols >= 0) & (rows < self.shape[0]) & (cols < self.shape[1])
        image = np.full((window.height, window.width, self.shape[2]), FILL, dtype=np.float32)
        if covered.any():
            rows, cols = rows[covered], cols[covered]
            part = Window(rows.min(), cols.min(), np.ptp(rows) + 1, np.ptp(cols) + 1)
            image[covered] = self.swath.read(part)[rows - part.row, cols - part.col]
        return image


def recognises(request: Request) -> bool:
    return "sensor_band_parameters" in request.hdf5_members and not request.hdf5_members.isdisjoint(_SWATH_MEMBERS)


def read(request: Request) -> Cube:
    with open_hdf5(request.path) as file:
        return _read_swath(request.name, request.path, file)


def _read_swath(name: str, path: Path, file: Any) -> Cube:
    variable = next((key for key in ("reflectance", "radiance") if key in file), None)
    if variable is None:
        raise InputError(
            f"{name}: is an EMIT product without reflectance. Give the L2A_RFL file as the cube; an L2A_MASK file "
            "can go to --mask."
        )
    source, grid = mapped_variable(name, path, file, variable)
    bands, parameters = file[variable].shape[2], file["sensor_band_parameters"]
    centres, good = per_band(parameters, "wavelengths", bands), per_band(parameters, "good_wavelengths", bands)
    wavelengths = (
        Wavelengths() if centres is None else to_nanometres(name, centres, "nm", per_band(parameters, "fwhm", bands))
    )
    mapped = isinstance(source, _LookupSource)
    how = (
        "outputs are on the map grid of its lookup table"
        if mapped
        else "it has no lookup table, so outputs are not mapped"
    )
    notes = [Note("grid", f"{name} is an EMIT swath; {how}."), *wavelengths.notes]
    if variable == "radiance":
        text = f"{name}: is EMIT L1B, which is radiance at the sensor. Use the L2A_RFL file with a reflectance library."
        notes.append(Note("product", text, warning=True))
    return Cube(
        name=name,
        format="EMIT",
        files=(path,),
        grid=grid,
        band_count=bands,
        dtype=np.dtype(np.float32) if mapped else file[variable].dtype.newbyteorder("="),
        block_shape=_BLOCK_SHAPE if mapped else (1, grid.width),
        source=source,
        wavelength_nm=wavelengths.centre_nm,
        fwhm_nm=wavelengths.fwhm_nm,
        good_bands=None if good is None else good > 0,
        nodata=number_of(file[variable].attrs, "_FillValue") or FILL,
        notes=tuple(notes),
    )


def mapped_variable(name: str, path: Path, file: Any, variable: str) -> tuple[Hdf5Source | _LookupSource, Grid]:
    """Return a variable's source and grid: on the map if the file has a lookup table, or else as the swath."""
    shape, swath = checked_shape(name, file[variable]), Hdf5Source(path.absolute(), variable)
    if "location/glt_x" not in file or "geotransform" not in file.attrs:
        return swath, Grid(*shape[:2])
    height, width = file["location/glt_x"].shape
    transform = Affine.from_gdal(*np.ravel(file.attrs["geotransform"]).tolist())
    return _LookupSource(swath, shape), Grid(height, width, transform, text_of(file.attrs["spatial_ref"]))
