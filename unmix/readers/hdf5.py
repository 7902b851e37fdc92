"""Opens HDF5 and netCDF-4 files, and reads their attributes."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unmix.errors import InputError
from unmix.readers.cubes.cube import Window, pixel_major
from unmix.readers.limits import check_cube_size


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    # h5py takes a tenth of a second to import, which other formats need not wait for.
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except InputError:
        raise
    except (OSError, RuntimeError) as error:
        if re.search(r"plugin|required filter|open directory", str(error)):
            raise InputError(
                f"{path}: is compressed in a way that h5py cannot read here. Save it again with zlib compression."
            ) from None
        raise InputError(f"{path}: is damaged or cut short ({error}). Download it again.") from None
    except (LookupError, ValueError) as error:
        raise InputError(
            f"{path}: lacks a part of the product, or has it in another form ({error}). Give the file as it was "
            "delivered."
        ) from None


@dataclass(frozen=True)
class Hdf5Source:
    path: Path
    variable: str  # (rows, cols, bands)

    def read(self, window: Window) -> np.ndarray:
        with open_hdf5(self.path) as file:
            return pixel_major(file[self.variable][window.slices])


def checked_shape(name: str, variable: Any) -> tuple[int, int, int]:
    height, width, bands = variable.shape
    check_cube_size(name, height, width, bands)
    return height, width, bands


def text_of(value: Any) -> str:
    first = np.ravel(value)[0]
    return first.decode(errors="replace") if isinstance(first, bytes) else str(first)


def number_of(attributes: Any, key: str) -> float | None:
    if key not in attributes:
        return None
    first = np.ravel(attributes[key])[0]
    return float(first)


def per_band(group: Any, key: str, bands: int) -> np.ndarray | None:
    """Return a dataset that has a number for each band, or None if the group lacks it."""
    return widened(np.ravel(group[key])).astype(np.float64).reshape(bands) if key in group else None


def widened(values: np.ndarray) -> np.ndarray:
    """Widen float32 through its shortest decimal form, so that 381.0056 does not become 381.00561523."""
    return values.astype(str).astype(np.float64) if values.dtype.kind == "f" and values.itemsize == 4 else values
