"""Reads the endmembers of a MATLAB benchmark: a matrix with a column for each spectrum, or a matrix for each class."""

import re
from typing import TYPE_CHECKING

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note, listed
from unmix.readers.libraries.library import Library
from unmix.readers.libraries.library_file import LibraryFile
from unmix.readers.limits import check_library_size
from unmix.readers.signatures import ORDER, is_matlab
from unmix.readers.text.units import to_nanometres

if TYPE_CHECKING:
    from unmix.readers.matlab import MatlabFile

_LIBRARY_NAMES = ("m", "e", "ee", "endmembers", "datalib", "library", "lib", "spectra", "d")
_USGS_COLUMNS = 3  # the wavelength in micrometres, the width and the channel's number


def recognises(file: LibraryFile) -> bool:
    return is_matlab(file.head)


def read(file: LibraryFile) -> Library:
    from unmix.readers.matlab import MatlabFile

    matlab = MatlabFile(file.source, file.path)
    chosen, names = _choose(matlab), matlab.member_names
    for name in chosen:
        check_library_size(file.source, max(matlab.arrays[name]), min(matlab.arrays[name]))
    matrices, classes = [matlab.values(name).astype(np.float64) for name in chosen], None
    if len(chosen) > 1:
        labels = names if len(names) == len(chosen) else chosen
        classes = [label for label, matrix in zip(labels, matrices, strict=True) for _ in matrix.T]
        names = [
            f"{label} {n + 1}" for label, matrix in zip(labels, matrices, strict=True) for n in range(matrix.shape[1])
        ]
    columns = np.hstack(matrices)
    spectra = (
        columns
        if not classes and _has_a_row_for_each(columns, len(names), set(matlab.wavelength_vectors))
        else columns.T
    )
    if chosen == ["datalib"] and len(spectra) > _USGS_COLUMNS and spectra[2, 0] == 1:
        found = to_nanometres(file.source, spectra[0], "um", spectra[1])
        spectra, names = spectra[_USGS_COLUMNS:], names[_USGS_COLUMNS:]
    else:
        found = matlab.wavelengths(spectra.shape[1])
    text = f"{file.source}: read {listed(chosen)} as {len(spectra):,} spectra of {spectra.shape[1]:,} bands."
    return Library(
        spectra,
        names if len(names) == len(spectra) else (),
        classes=classes,
        wavelength_nm=found.centre_nm,
        fwhm_nm=found.fwhm_nm,
        source=file.source,
        notes=(Note("library", text), *found.notes),
    )


def _choose(file: "MatlabFile") -> list[str]:
    """Return the matrix of spectra, or the matrices lib1, lib2 and so on, which hold a class each."""
    matrices = [name for name, shape in file.arrays.items() if len(shape) == 2 and max(shape) > 1]
    if known := [
        name for usual in _LIBRARY_NAMES for name in matrices if name.lower() == usual and min(file.arrays[name]) > 1
    ]:
        return known[:1]
    classes = sorted((name for name in matrices if re.fullmatch(r"lib\d+", name)), key=lambda name: int(name[3:]))
    if len({file.arrays[name][0] for name in classes}) == 1:
        return classes
    if file.flattening or any(len(shape) > 2 for shape in file.arrays.values()):
        raise InputError(f"{file.name}: holds an image and no endmembers; it has {file.contents}. {ORDER}")
    matrices = [name for name in matrices if min(file.arrays[name]) > 1 and name.lower() != "names"]
    if len(matrices) != 1:
        raise InputError(
            f"{file.name}: it is unclear which variable holds the spectra; it has {file.contents}. Save them as M, "
            "with a column for each."
        )
    return matrices


def _has_a_row_for_each(matrix: np.ndarray, name_count: int, wavelength_counts: set[int]) -> bool:
    """Return whether the spectra are rows, against the custom: by the names, the wavelengths, or else smoothness."""
    rows, cols = matrix.shape
    if cols == name_count or rows in wavelength_counts:
        return False
    if rows == name_count or cols in wavelength_counts:
        return True
    if not 1 < rows < cols:
        return False
    with np.errstate(invalid="ignore", over="ignore"):
        down, across = (np.median(np.nan_to_num(np.abs(np.diff(matrix, axis=axis)))) for axis in (0, 1))
    return bool(across < down / 2)
