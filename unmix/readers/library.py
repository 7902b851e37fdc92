"""What every library reader returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from unmix.notes import Note


@dataclass(frozen=True, eq=False)
class Library:
    """Endmember spectra as stored: `spectra` is (n, bands) float64, with NaN for a missing channel."""

    spectra: np.ndarray
    names: tuple[str, ...]
    classes: tuple[str, ...] | None = None  # one per spectrum
    wavelength_nm: np.ndarray | None = None
    fwhm_nm: np.ndarray | None = None
    scale: float | None = None  # the stored value that means reflectance 1, where declared
    metadata: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # columns that may serve as class
    source: str = "library"  # as the user gave it, for messages
    files: tuple[Path, ...] = ()
    notes: tuple[Note, ...] = ()
