"""ENVI headers, which describe both cubes and libraries."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unmix.errors import InputError
from unmix.readers.text.encodings import first_bytes, read_lines
from unmix.readers.text.units import Wavelengths, to_nanometres

_DTYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_DATA_SUFFIXES = ("", ".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".bin", ".sli", ".lib", ".rfl", ".envi")
_FIELD = re.compile(r"^[ \t]*([^=\n{}]+?)[ \t]*=[ \t]*(\{[^}]*\}?|[^\n]*)", re.MULTILINE)


@dataclass(frozen=True)
class EnviHeader:
    path: Path
    fields: dict[str, str]  # lower-case keys; values without braces

    @property
    def is_library(self) -> bool:
        return "spectral library" in self.fields.get("file type", "").lower() or "spectra names" in self.fields

    @property
    def dtype(self) -> np.dtype:
        code = self.count("data type")
        if code not in _DTYPES:
            raise InputError(f"{self.path}: data type {code} is not a real number type. Save it as integers or floats.")
        return np.dtype((">" if self.count("byte order", default=0) else "<") + _DTYPES[code])

    def count(self, key: str, default: int | None = None) -> int:
        """Sizes must be present and above zero; a field with a default may be zero."""
        text = self.fields.get(key)
        if not text and default is not None:
            return default
        if not re.fullmatch(r"\d{1,18}(\.0*)?", text or "", re.ASCII) or (default is None and not float(text or 0)):
            found = f"is {text[:40]!r}" if text else "is missing"
            raise InputError(f"{self.path}: the field '{key}' {found}. Set it to a whole number above zero.")
        return int((text or "").split(".")[0])

    def texts(self, key: str) -> list[str]:
        text = self.fields.get(key)
        return [" ".join(item.split()) for item in text.split(",")] if text else []

    def numbers(self, key: str, count: int) -> np.ndarray | None:
        items = self.fields.get(key, "").replace(",", " ").split()
        try:
            values = np.array(items, dtype=np.float64)
        except ValueError:
            raise InputError(f"{self.path}: the field '{key}' holds something that is not a number. Mend it.") from None
        if items and len(items) != count:
            raise InputError(f"{self.path}: the field '{key}' has {len(items)} values, not {count}. Mend or remove it.")
        return values if items else None

    def number(self, key: str) -> float | None:
        values = self.numbers(key, 1)
        return None if values is None else float(values[0])

    def scale(self) -> float | None:
        factor = self.number("reflectance scale factor")
        return factor if factor and 0 < factor < np.inf else None

    def wavelengths(self, bands: int) -> Wavelengths:
        centres = self.numbers("wavelength", bands)
        if centres is None:
            return Wavelengths()
        return to_nanometres(self.path.name, centres, self.fields.get("wavelength units"), self.numbers("fwhm", bands))

    def check_data_size(self, data: Path, size: int, values: int) -> None:
        needed = self.count("header offset", default=0) + values * self.dtype.itemsize
        if size < needed:
            raise InputError(
                f"{data}: is truncated: it holds {size:,} bytes, and {self.path.name} describes {needed:,}. "
                "Copy the file again, or mend the header's sizes."
            )


def read_envi_header(path: Path) -> EnviHeader:
    text = "".join(line for line in read_lines(path) if not line.lstrip().startswith(";"))
    fields = {
        " ".join(key.lower().replace("_", " ").split()): value.strip("{} \t\n") for key, value in _FIELD.findall(text)
    }
    return EnviHeader(path, fields)


def find_envi_header(path: Path) -> EnviHeader | None:
    """The header that `path` is, or that stands beside it."""
    if path.suffix.lower() == ".hdr":
        return read_envi_header(path)
    plain = path.name.removesuffix(".gz")
    for stem in (path.name, plain, Path(plain).stem):
        for header in (path.with_name(stem + ".hdr"), path.with_name(stem + ".HDR")):
            if header.is_file() and b"ENVI" in first_bytes(header)[:64].replace(b"\0", b"").upper():
                return read_envi_header(header)
    return None


def find_envi_data(path: Path, header: EnviHeader) -> Path:
    if path != header.path:
        return path
    for suffix in (".sli", *_DATA_SUFFIXES) if header.is_library else _DATA_SUFFIXES:
        for ending in (suffix, suffix.upper(), suffix + ".gz"):
            if (data := path.with_name(path.stem + ending)).is_file():
                return data
    raise InputError(f"{path}: no data file stands beside this header. Put it there, or give its own path.")
