"""Defines `Library`, which every library reader returns."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.fill_values import LARGEST_MEASUREMENT
from unmix.readers.limits import check_library_size

_NAME_COLUMNS = (
    r"((spectr(a|um)|sample)[ _]?)?names?",
    r".*name",
    r"spectr(a|um)|endmember|material|label|sample",
    r"(?!(f|object_?|ogc_f)id$).*id",
)


@dataclass(frozen=True, eq=False, repr=False)
class Library:
    """Endmember spectra as stored: `spectra` is (n, bands), with NaN for a missing channel.

    Build one from arrays with `Library(spectra, names, classes=..., wavelength_nm=...)`.
    """

    spectra: np.ndarray
    names: Sequence[str] = ()
    _: KW_ONLY
    classes: Sequence[str] | None = None  # one per spectrum
    wavelength_nm: np.ndarray | None = None
    fwhm_nm: np.ndarray | None = None
    scale: float | None = None  # the stored value that means reflectance 1, where declared
    band_names: Sequence[str] | None = None  # such as "B8A" or "Red", where bands are named
    metadata: Mapping[str, Sequence[str]] = field(default_factory=dict)  # columns that may serve as class
    source: str = "library"  # as the user gave it, for messages
    files: tuple[Path, ...] = ()
    notes: tuple[Note, ...] = ()

    def __post_init__(self) -> None:
        spectra = self._numbers("spectra", self.spectra)
        if spectra.ndim != 2 or not spectra.size:
            raise InputError(f"{self.source}: holds no spectra. Give at least one, as (spectra, bands).")
        count, bands = spectra.shape
        check_library_size(self.source, count, bands)
        if (deleted := (spectra < -LARGEST_MEASUREMENT) | (spectra > LARGEST_MEASUREMENT)).any():
            spectra = np.where(deleted, np.nan, spectra)
        names = self._labels("names", self.names if len(self.names) else [""] * count, count)
        checked = {
            "spectra": spectra,
            "names": tuple(name or f"spectrum {number}" for number, name in enumerate(names, start=1)),
            "classes": None if self.classes is None else self._labels("classes", self.classes, count),
            "wavelength_nm": self._per_band("wavelength_nm", self.wavelength_nm, bands),
            "fwhm_nm": self._per_band("fwhm_nm", self.fwhm_nm, bands),
            "metadata": {key: self._labels(key, values, count) for key, values in self.metadata.items()},
        }
        if self.band_names is not None:
            if len(self.band_names) != bands:
                raise InputError(
                    f"{self.source}: has {bands} bands but {len(self.band_names)} band_names. Give one for each."
                )
            checked["band_names"] = tuple(map(_printable, self.band_names))
        if self.scale is not None and not 0 < self.scale < np.inf:
            raise InputError(f"{self.source}: its scale is {self.scale}. Give a number above zero.")
        vars(self).update(checked)

    def __repr__(self) -> str:
        classes = "" if self.classes is None else f" in {len(set(self.classes))} classes"
        return f"<Library {self.source!r}: {len(self.names)} spectra{classes}, {self.spectra.shape[1]} bands>"

    def _numbers(self, what: str, values: Any) -> np.ndarray:
        try:
            return np.asarray(values, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError(f"{self.source}: {what} must be a rectangular array of numbers.") from None

    def _labels(self, what: str, values: Sequence[str], count: int) -> tuple[str, ...]:
        if len(values) != count:
            raise InputError(f"{self.source}: has {count} spectra but {len(values)} {what}. Give one for each.")
        return tuple(map(_printable, values))

    def _per_band(self, what: str, values: Any, bands: int) -> np.ndarray | None:
        if values is None:
            return None
        values = self._numbers(what, values)
        if values.shape != (bands,) or not (np.isfinite(values) & (values > 0)).all():
            raise InputError(f"{self.source}: {what} must hold a number above zero for each of the {bands} bands.")
        return values


def name_column(titles: Collection[str]) -> str | None:
    """Return the title of the column that most likely names the spectra."""
    return next((title for form in _NAME_COLUMNS for title in titles if re.fullmatch(form, title, re.IGNORECASE)), None)


def folded(label: str) -> str:
    """Return the form in which labels that differ only in case, spacing or Unicode form are equal."""
    return " ".join(unicodedata.normalize("NFKC", _printable(label)).split()).casefold()


def _printable(label: object) -> str:
    """Return the label with its accents composed, and with spaces for control codes, which a terminal would obey."""
    text = unicodedata.normalize("NFC", str(label))
    if not text.isprintable():
        text = "".join(
            " " if letter.isspace() or letter < " " or "\x7f" <= letter <= "\x9f" else letter for letter in text
        )
    return text.strip()
