"""Lists and reads the variables of a MATLAB file, of version 5 (which 6 and 7 also write) or 7.3."""

import math
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unmix.errors import InputError
from unmix.readers.cubes.arrays.axes import WAVELENGTH_NAME
from unmix.readers.hdf5 import open_hdf5, text_of
from unmix.readers.limits import MOST_SPECTRA
from unmix.readers.text.encodings import first_bytes, reading
from unmix.readers.text.units import Wavelengths, to_nanometres

MOST_BYTES_READ_WHOLE = 1_000_000_000
_CLASSES = {"double": "f8", "single": "f4"} | {
    f"{sign}int{bits}": f"{sign or 'i'}{bits // 8}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_NAME_VARIABLES = ("cood", "names", "labels", "material_names", "endmember_names", "class_names")
# The names of an image's height and width. HySUPP, which writes H and W, flattens its images as Python does.
_SIZE_VARIABLES = (("nrow", "ncol"), ("nrows", "ncols"), ("lines", "cols"), ("rows", "cols"), ("nl", "nc"), ("h", "w"))
_loading = threading.Lock()


class Entry(NamedTuple):
    shape: tuple[int, ...]  # as MATLAB shows it
    matlab_class: str
    chunks: tuple[int, ...] | None = None


class Flattening(NamedTuple):
    """Describes how the pixels of an image are listed along one axis of a matrix."""

    height: int
    width: int
    by_column: bool = True


@dataclass(frozen=True)
class MatlabReader:
    """Reads parts of an array. Version 5 cannot be read in part, so each process keeps the last array that it read."""

    path: Path
    name: str
    is_hdf5: bool

    def __getitem__(self, index: tuple[int | slice, ...]) -> Any:
        if self.is_hdf5:
            with open_hdf5(self.path) as file:
                return np.transpose(file[self.name][index[::-1]])
        with _loading, reading(self.path):
            return _kept(self.path, self.name, self.path.stat().st_mtime_ns)[index].copy(order="K")


@dataclass(frozen=True)
class MatlabFile:
    name: str  # as the user gave it, for messages
    path: Path

    @cached_property
    def is_hdf5(self) -> bool:
        return first_bytes(self.path).startswith(b"MATLAB 7.3")

    @cached_property
    def entries(self) -> dict[str, Entry]:
        """Every variable's shape and class, which are read without its values."""
        if not self.is_hdf5:
            with _scipy_io(self.path) as (io, stream):
                return {name: Entry(shape, kind) for name, shape, kind in io.whosmat(stream)}
        with open_hdf5(self.path) as file:
            return {
                name: Entry(item.shape[::-1], _class_of(item), item.chunks and item.chunks[::-1])
                for name, item in file.items()
                if hasattr(item, "shape") and "MATLAB_empty" not in item.attrs
            }

    @cached_property
    def arrays(self) -> dict[str, tuple[int, ...]]:
        """The shapes of the variables that hold numbers."""
        return {
            name: each.shape for name, each in self.entries.items() if each.matlab_class in _CLASSES and all(each.shape)
        }

    @property
    def contents(self) -> str:
        """The variables and their shapes, for a message."""
        shapes = (f"{name} ({' × '.join(map(str, each.shape))})" for name, each in self.entries.items())
        return ", ".join(shapes)[:300] or "no variables"

    def reader(self, name: str) -> MatlabReader:
        return MatlabReader(self.path.absolute(), name, self.is_hdf5)

    def bytes_of(self, name: str) -> int:
        return math.prod(self.arrays[name]) * np.dtype(_CLASSES[self.entries[name].matlab_class]).itemsize

    def values(self, name: str) -> np.ndarray:
        """Read a whole array of real numbers."""
        if (size := self.bytes_of(name)) > MOST_BYTES_READ_WHOLE:
            raise InputError(
                f"{self.name}: '{name}' takes {size / 1e9:.1f} GB; the limit is {MOST_BYTES_READ_WHOLE / 1e9:g} GB. "
                "Use a part of it."
            )
        values = self.reader(name)[()] if self.is_hdf5 else _load(self.path, name)
        return self.real(name, values)

    def real(self, name: str, values: np.ndarray) -> np.ndarray:
        if values.dtype.kind not in "iuf":
            raise InputError(f"{self.name}: '{name}' holds complex numbers. Save its real part.")
        return values

    def number(self, name: str) -> float | None:
        """Return the value of a scalar, whatever the case of its name."""
        own = next((key for key, shape in self.arrays.items() if key.lower() == name and math.prod(shape) == 1), None)
        return None if own is None else float(self.values(own).item())

    @cached_property
    def wavelength_vectors(self) -> dict[int, str]:
        """The names of the vectors of wavelengths, by their lengths."""
        vectors = {name: max(shape) for name, shape in self.arrays.items() if math.prod(shape) == max(shape) > 1}
        return {length: name for name, length in vectors.items() if WAVELENGTH_NAME.fullmatch(name)}

    def wavelengths(self, bands: int) -> Wavelengths:
        """Return the wavelengths of this many bands, if the file has them, with the widths in its vector fwhm."""
        if bands not in self.wavelength_vectors:
            return Wavelengths()
        names = self.wavelength_vectors[bands], next((name for name in self.arrays if name.lower() == "fwhm"), None)
        centres, widths = (self.values(name).ravel().astype(np.float64) if name else np.empty(0) for name in names)
        return to_nanometres(self.name, centres, None, widths)

    @cached_property
    def flattening(self) -> Flattening | None:
        """The size of the image, if the file states it."""
        for keys in _SIZE_VARIABLES:
            height, width = map(self.number, keys)
            if height and width and min(height, width) >= 1 and height.is_integer() and width.is_integer():
                return Flattening(int(height), int(width), by_column=keys != ("h", "w"))
        return None

    @cached_property
    def member_names(self) -> list[str]:
        """The names of the endmembers, from a cell array, or from a matrix of characters or of their codes."""
        name = next((key for known in _NAME_VARIABLES for key in self.entries if key.lower() == known), None)
        if name is None or not 0 < math.prod(self.entries[name].shape) <= 100 * MOST_SPECTRA:
            return []
        if not self.is_hdf5:
            return _texts(_load(self.path, name))
        with open_hdf5(self.path) as file:
            stored = np.transpose(file[name][()])
            if self.entries[name].matlab_class != "cell":
                return _texts(stored)
            return ["".join(_texts(np.transpose(file[cell][()]))) for cell in stored.ravel()]


def _texts(stored: np.ndarray) -> list[str]:
    if stored.dtype.kind == "O":
        return ["".join(_texts(np.asarray(cell))) for cell in stored.ravel()]
    if stored.dtype.kind == "U":
        return [str(text).strip() for text in stored.ravel()]
    # Numbers are character codes only if there are letters among them. Otherwise they are class numbers or the like.
    if (
        stored.dtype.kind in "iuf"
        and stored.ndim == 2
        and stored.size
        and stored.min() >= 0
        and 64 < stored.max() < 0xD800
    ):
        return ["".join(map(chr, row)).strip("\0").strip() for row in stored.astype(int)]
    return []


def _class_of(dataset: Any) -> str:
    if "MATLAB_class" in dataset.attrs:
        return text_of(dataset.attrs["MATLAB_class"])
    return next((name for name, dtype in _CLASSES.items() if dataset.dtype == dtype), "")


@lru_cache(maxsize=1)
def _kept(path: Path, name: str, modified_ns: int) -> np.ndarray:
    return _load(path, name)


def _load(path: Path, name: str) -> np.ndarray:
    with _scipy_io(path) as (io, stream):
        # scipy returns a message in place of a variable that it cannot read, and a message has no `view`.
        return io.loadmat(stream, variable_names=[name])[name].view()


@contextmanager
def _scipy_io(path: Path) -> Iterator[tuple[Any, Any]]:
    import scipy.io

    with reading(path), path.open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield scipy.io, stream
        except MemoryError:
            raise
        except Exception as error:  # scipy lets through the errors of zlib and numpy as well as its own
            raise InputError(f"{path}: is damaged or cut short ({error}). Download it again.") from None
