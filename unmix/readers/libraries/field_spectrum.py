"""Makes a library of one measurement by a field spectrometer."""

from collections.abc import Sequence

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.libraries.detectors import cut_overlaps, joins_column
from unmix.readers.libraries.library import Library
from unmix.readers.libraries.library_file import LibraryFile


def field_spectrum(
    file: LibraryFile,
    wavelength_nm: np.ndarray,
    reflectance: np.ndarray,
    joins_nm: Sequence[float] = (),
    notes: Sequence[Note] = (),
) -> Library:
    """Name the spectrum after its file, and cut any overlaps of its detectors."""
    if len(wavelength_nm) < 2 or not (np.isfinite(wavelength_nm) & (wavelength_nm > 0)).all():
        raise InputError(f"{file.source}: its wavelengths are missing or damaged. Copy it from the instrument again.")
    keep, cuts = cut_overlaps(wavelength_nm)
    if cuts:
        places = " and ".join(f"{cut:.0f}" for cut in cuts[:4])
        notes = [*notes, Note("library", f"{file.source}: overlapping detectors were cut at {places} nm.")]
    return Library(
        reflectance[np.newaxis, keep],
        [file.path.name if file.suffix[1:].isdigit() else file.path.stem],  # old ASD files are numbered by suffix
        wavelength_nm=wavelength_nm[keep],
        scale=1.0,
        metadata=joins_column(cuts or joins_nm),
        source=file.source,
        notes=tuple(notes),
    )


def over_reference(target: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return reflectance, with NaN where the white reference gave no signal."""
    with np.errstate(all="ignore"):
        return target / np.where(reference != 0, reference, np.nan)
