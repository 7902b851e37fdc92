"""ENVI headers, which describe both cubes and libraries."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.text.encodings import first_bytes, read_lines
from unmix.readers.text.units import Wavelengths, to_nanometres

_DTYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_LAYOUT_SUFFIXES = (".bsq", ".bil", ".bip")
_RARER_SUFFIXES = (".raw", ".bin", ".sli", ".lib", ".rfl", ".envi", ".flt")
_RASTER_SUFFIXES = (".tif", ".tiff", ".jp2")
_KEY_ALIASES = {"wavelengths": "wavelength", "wavelength unit": "wavelength units"}
_OTHER_SPACES = re.compile(r"[^\S\n]")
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
        """Return a whole number. A field without a default must be present and above zero."""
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
            raise InputError(f"{self.path}: the field '{key}' holds something that is not a number. Fix it.") from None
        if items and len(items) != count:
            raise InputError(f"{self.path}: the field '{key}' has {len(items)} values, not {count}. Fix or remove it.")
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

    def gain_and_offset(self, bands: int) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return each band's gain and offset, for reflectance = stored * gain + offset."""
        for kind in ("data reflectance", "data"):
            gain, offset = (self.numbers(f"{kind} {part} values", bands) for part in ("gain", "offset"))
            offset = offset if offset is not None and offset.any() else None
            # Gains and a scale factor say the same thing twice; only one is applied.
            if gain is not None and (gain != 1).any():
                return gain, offset
        if (scale := self.scale()) is None:
            return None, offset
        return np.full(bands, 1 / scale), None if offset is None else offset / scale

    def check_data_size(self, data: Path, size: int, values: int) -> tuple[Note, ...]:
        """Refuse a data file that is too short for this many values, and return a warning for one that is longer."""
        needed = self.count("header offset", default=0) + values * self.dtype.itemsize
        return check_file_size(data, self.path, size, needed)

    def find_data(self) -> Path | None:
        """Return the file beside this header that it describes."""
        says_tiff = "tif" in (self.fields.get("file type", "") + self.fields.get("interleave", "")).lower()
        first = (".sli",) if self.is_library else _RASTER_SUFFIXES if says_tiff else ()
        layout = "." + self.fields.get("interleave", self.fields.get("layout", "")).lower()
        # Where copies in several layouts share a stem, the header's own comes first.
        own = (layout,) if layout in _LAYOUT_SUFFIXES else ()
        usual = ("", ".img", ".dat", *own, *_LAYOUT_SUFFIXES, *_RARER_SUFFIXES)
        for suffix in (*first, *usual, *(() if self.is_library else _RASTER_SUFFIXES)):
            for ending in (suffix, suffix.upper(), suffix + ".gz"):
                if (data := self.path.with_name(self.path.stem + ending)).is_file():
                    return data
        return None


def check_file_size(data: Path, header: Path, size: int, needed: int) -> tuple[Note, ...]:
    """Refuse a data file that is shorter than its header says, and return a note for one that is longer."""
    sizes = f"it holds {size:,} bytes, and {header.name} describes {needed:,}"
    if size < needed:
        raise InputError(f"{data}: is truncated: {sizes}. Copy the file again, or correct the header's sizes.")
    text = (
        f"{data} is longer than its header says: {sizes}. The rest is not read; check the header's sizes, data type "
        "and offset."
    )
    return (Note("size", text, warning=True),) if size > needed else ()


def read_envi_header(path: Path) -> EnviHeader:
    text = "".join(line for line in read_lines(path) if not line.lstrip().startswith(";"))
    fields = {
        " ".join(key.lower().replace("_", " ").split()): _bare(value)
        for key, value in _FIELD.findall(_OTHER_SPACES.sub(" ", text))
    }
    aliased = {usual: fields[other] for other, usual in _KEY_ALIASES.items() if other in fields}
    return EnviHeader(path, aliased | fields)


def _bare(value: str) -> str:
    """Return a field's value without its braces, or without the quotes and trailing comment of a single value."""
    return value.strip("{} \n") if value.startswith("{") else re.sub(r" [;#].*", "", value).strip('} "')


def headers_beside(path: Path) -> list[Path]:
    """Return the .hdr files that may describe a file, the likeliest first. A header stands for itself."""
    if path.suffix.lower() == ".hdr":
        return [path]
    plain = path.name.removesuffix(".gz")
    names = (stem + suffix for stem in (path.name, plain, Path(plain).stem) for suffix in (".hdr", ".HDR"))
    return [header for name in dict.fromkeys(names) if (header := path.with_name(name)).is_file()]


def find_envi_header(path: Path) -> EnviHeader | None:
    """Return the ENVI header that `path` is, or that stands beside it."""
    for header in headers_beside(path):
        if header == path or b"ENVI" in first_bytes(header)[:64].replace(b"\0", b"").upper():
            return read_envi_header(header)
    return None


def find_envi_data(path: Path, header: EnviHeader) -> Path:
    """Return `path`, or the file that it describes if it is the header."""
    if data := path if path != header.path else header.find_data():
        return data
    raise InputError(f"{path}: no data file stands beside this header. Put it there, or give its own path.")
