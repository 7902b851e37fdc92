"""Reads EMIT L1B and L2A swaths, presented on the map grid of their geometric lookup table."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.cubes.cube import Cube, Window
from unmix.readers.cubes.emit_lookup import FILL, LookupSource, mapped_variable
from unmix.readers.cubes.emit_mask import emit_quality
from unmix.readers.cubes.quality import MissingLayer
from unmix.readers.cubes.request import Request
from unmix.readers.hdf5 import Hdf5Source, number_of, open_hdf5, per_band
from unmix.readers.text.units import Wavelengths, to_nanometres

_UNCERTAINTY = "reflectance_uncertainty"
_SWATH_MEMBERS = ("location", "reflectance", _UNCERTAINTY, "radiance", "mask")
# The swath lies askew on the map, so squares waste the least when their part of it is read.
_BLOCK_SHAPE = (128, 128)


def recognises(request: Request) -> bool:
    return "sensor_band_parameters" in request.hdf5_members and not request.hdf5_members.isdisjoint(_SWATH_MEMBERS)


def read(request: Request) -> Cube:
    with open_hdf5(request.path) as file:
        variable = next((key for key in ("reflectance", "radiance") if key in file), None)
        if variable is None:
            raise InputError(
                f"{request.name}: is an EMIT product without reflectance. Give the L2A_RFL file as the cube; an "
                "L2A_MASK file can go to --mask, and an L2A_RFLUNCERT file to --noise."
            )
        return _read_swath(request.name, request.path, file, variable)


def read_uncertainty(request: Request, cube: Cube) -> Cube:
    """Read an L2A_RFLUNCERT file on the grid of `cube`. If it has no lookup table, it takes the cube's."""
    with open_hdf5(request.path) as file:
        if _UNCERTAINTY not in file:
            raise InputError(f"{request.name}: is an EMIT product without uncertainty. Give the L2A_RFLUNCERT file.")
        noise = _read_swath(request.name, request.path, file, _UNCERTAINTY)
    if cube.format != "EMIT" or not isinstance(noise.source, Hdf5Source):
        return noise
    with open_hdf5(cube.files[0]) as file:
        source, grid = mapped_variable(cube.name, cube.files[0], file, "reflectance")
    if not isinstance(source, LookupSource) or source.shape[:2] != (noise.grid.height, noise.grid.width):
        return noise
    swath = _SwathOfAnotherFile(source.swath.path, _UNCERTAINTY, noise.source)
    mapped = LookupSource(swath, (*source.shape[:2], noise.band_count))
    return replace(noise, grid=grid, source=mapped, dtype=np.dtype(np.float32), block_shape=_BLOCK_SHAPE)


@dataclass(frozen=True)
class _SwathOfAnotherFile(Hdf5Source):
    """Gives a `LookupSource` the lookup table at `path`, and the values of `other`."""

    other: Hdf5Source

    def read(self, window: Window) -> np.ndarray:
        return self.other.read(window)


def _read_swath(name: str, path: Path, file: Any, variable: str) -> Cube:
    source, grid = mapped_variable(name, path, file, variable)
    bands, parameters = file[variable].shape[2], file["sensor_band_parameters"]
    centres, good = per_band(parameters, "wavelengths", bands), per_band(parameters, "good_wavelengths", bands)
    wavelengths = (
        Wavelengths() if centres is None else to_nanometres(name, centres, "nm", per_band(parameters, "fwhm", bands))
    )
    mapped = isinstance(source, LookupSource)
    how = (
        "outputs are on the map grid of its lookup table"
        if mapped
        else "it has no lookup table, so outputs are not mapped"
    )
    notes = [Note("grid", f"{name} is an EMIT swath; {how}."), *wavelengths.notes]
    if variable == "radiance":
        text = f"{name}: is EMIT L1B, which is radiance at the sensor. Use the L2A_RFL file with a reflectance library."
        notes.append(Note("product", text, warning=True))
    quality = emit_quality(path, grid)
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
        quality=quality,
        missing_quality=None if quality else MissingLayer("L2A_MASK file", on_by_default=False),
        notes=tuple(notes),
    )
