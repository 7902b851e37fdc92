"""Reads the binary files of ASD spectrometers: a header, the target's signal, then the white reference's."""

import re
import struct

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.libraries.field_spectrum import field_spectrum, over_reference
from unmix.readers.libraries.library import Library
from unmix.readers.libraries.library_file import LibraryFile, NoReflectanceError
from unmix.readers.text.encodings import reading

FOLDER_COLUMN = "class"
_SIGNATURE = re.compile(rb"ASD|as[d1-9]")
_HEADER_BYTES = 484
_QUANTITY_AT, _WAVELENGTHS_AT, _NUMBER_FORMAT_AT, _CHANNELS_AT, _JOINS_AT = 186, 191, 199, 204, 444
_NUMBER_FORMATS = {0: "<f4", 1: "<i4", 2: "<f8"}
_QUANTITIES = {0: "raw counts", 1: "reflectance", 2: "radiance", 4: "irradiance", 6: "transmittance", 8: "absorbance"}
_REFERENCE_HEADER = struct.Struct("<H16xH")  # whether one was taken, two times, and the length of a description
_MOST_BYTES = 2_000_000  # more than two spectra of 65,535 channels need


def recognises(file: LibraryFile) -> bool:
    return bool(_SIGNATURE.match(file.head)) and (not file.lines or b"\0" * 8 in file.head[:_HEADER_BYTES])


def read(file: LibraryFile) -> Library:
    with reading(file.path), file.path.open("rb") as stream:
        content = stream.read(_MOST_BYTES)
    try:
        first, step = struct.unpack_from("<2f", content, _WAVELENGTHS_AT)
        (channels,) = struct.unpack_from("<H", content, _CHANNELS_AT)
        joins = struct.unpack_from("<2f", content, _JOINS_AT)
        target = np.frombuffer(content, _NUMBER_FORMATS[content[_NUMBER_FORMAT_AT]], channels, _HEADER_BYTES)
        quantity = _QUANTITIES.get(content[_QUANTITY_AT], "values of an unknown kind")
        # The first version of the format ends here, with any division already done.
        reference = None if content.startswith(b"ASD") else _reference(content, target, quantity)
    except (struct.error, ValueError, KeyError):
        raise InputError(f"{file.source}: this ASD file is cut short or damaged. Copy it again.") from None

    notes = []
    if reference is not None and quantity in ("reflectance", "raw counts", "radiance"):
        reflectance = over_reference(target, reference)
        if quantity != "reflectance":
            notes.append(Note("library", f"{file.source}: saved as {quantity}; divided by its white reference."))
    elif quantity == "reflectance" and 2 * (target < 2).sum() > channels:
        reflectance = target
    else:
        held = "counts with no white reference" if quantity == "reflectance" else f"{quantity}, not reflectance"
        raise NoReflectanceError(f"{file.source}: holds {held}. Convert it to reflectance in the vendor's software.")
    with np.errstate(invalid="ignore"):
        wavelength_nm = np.round(first + step * np.arange(channels), 4)
    return field_spectrum(
        file, wavelength_nm, reflectance, [j for j in joins if first < j < first + step * channels], notes
    )


def _reference(content: bytes, target: np.ndarray, quantity: str) -> np.ndarray | None:
    """Return the white reference that follows the target, if one was taken."""
    start = _HEADER_BYTES + target.nbytes
    taken, description = _REFERENCE_HEADER.unpack_from(content, start)
    if not taken and quantity != "reflectance":
        return None
    reference = np.frombuffer(content, target.dtype, len(target), start + _REFERENCE_HEADER.size + description)
    return reference if 2 * (reference > 0).sum() > len(reference) else None
