"""Lists the arrays of HDF5 and classic netCDF files."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unmix.errors import InputError
from unmix.readers.cubes.arrays.variable import Index, Variable, decoded
from unmix.readers.hdf5 import open_hdf5
from unmix.readers.text.encodings import reading

_BOOKKEEPING = ("DIMENSION_LIST", "REFERENCE_LIST")
_SPECTRAL = ("wavelength", "wavelengths", "wavelength_units", "fwhm")
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


@dataclass(frozen=True)
class _Hdf5Reader:
    path: Path
    name: str

    def __getitem__(self, index: Index) -> Any:
        with open_hdf5(self.path) as file:
            return file[self.name][index]


@dataclass(frozen=True)
class _ClassicReader:
    path: Path
    name: str

    def __getitem__(self, index: Index) -> Any:
        with _open_classic(self.path) as file:
            return np.array(file.variables[self.name].data[index])


def hdf5_variables(path: Path) -> dict[str, Variable]:
    """Return the arrays of an HDF5 or netCDF-4 file, from all its groups, by name."""
    found: dict[str, Variable] = {}

    def add(name: str, item: Any) -> None:
        if getattr(item, "shape", None) is None:
            return
        attrs = dict(shared) if item.ndim > 2 else {}
        for key in set(item.attrs).difference(_BOOKKEEPING):
            with suppress(OSError, TypeError):  # h5py cannot read every type of attribute
                attrs[key] = decoded(item.attrs[key])
        if not str(attrs.get("NAME", "")).startswith(_BARE_DIMENSION):
            reader = _Hdf5Reader(path.absolute(), name)
            found[name] = Variable(name, _dimension_names(item), item.shape, item.dtype, attrs, reader, item.chunks)

    with open_hdf5(path) as file:
        shared = spectral_attributes(file.attrs)
        file.visititems(add)
    return found


def classic_variables(path: Path) -> dict[str, Variable]:
    """Return the arrays of a netCDF-3 file by name."""
    with _open_classic(path) as file:
        return {
            name: Variable(
                name,
                item.dimensions,
                item.shape,
                item.data.dtype,
                # scipy has no public list of a variable's attributes, but sets each one on the object.
                {key: decoded(value) for key, value in vars(item).items() if key != "data"},
                _ClassicReader(path.absolute(), name),
            )
            for name, item in file.variables.items()
        }


def spectral_attributes(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of a whole file's attributes that describe the bands of its cubes."""
    return {key: decoded(attrs[key]) for key in attrs if key.lower() in _SPECTRAL}


def _dimension_names(dataset: Any) -> tuple[str, ...]:
    if dataset.is_scale and dataset.ndim == 1:
        return (dataset.name.rpartition("/")[2],)
    return tuple((dim[0].name or "").rpartition("/")[2] if len(dim) else dim.label for dim in dataset.dims)


@contextmanager
def _open_classic(path: Path) -> Iterator[Any]:
    from scipy.io import netcdf_file

    with reading(path), path.open("rb") as stream:
        try:
            file = netcdf_file(stream, mmap=True)
        except (ValueError, TypeError, LookupError) as error:
            raise InputError(f"{path}: is damaged or cut short ({error}). Download it again.") from None
        with file:
            yield file
