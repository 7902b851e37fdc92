"""What every library reader returns."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.limits import check_library_size

_DELETED_BEYOND = 1e30  # the USGS writes -1.23e34 for a deleted channel, whatever the header says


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
        if (deleted := (spectra < -_DELETED_BEYOND) | (spectra > _DELETED_BEYOND)).any():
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


def _printable(label: object) -> str:
    """Line breaks and control codes have no place in a band name, and a terminal would obey them."""
    text = str(label)
    if not text.isprintable():
        text = "".join(
            " " if letter.isspace() or letter < " " or "\x7f" <= letter <= "\x9f" else letter for letter in text
        )
    return text.strip()
