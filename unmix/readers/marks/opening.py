"""Opens what was given as the LIBRARY: a file of spectra, or one of marked places."""

import os
from dataclasses import replace
from pathlib import Path

from unmix.errors import InputError
from unmix.options import Options
from unmix.readers.cubes.opening import read_scene
from unmix.readers.libraries.library import Library
from unmix.readers.libraries.library_file import LibraryFile
from unmix.readers.libraries.loading import load_library
from unmix.readers.marks import vector
from unmix.readers.marks.marks import MarkedPlaces
from unmix.readers.signatures import is_matlab, is_self_describing

EndmemberSource = Library | MarkedPlaces | None


def open_endmember_source(given: str | os.PathLike[str] | Library | None, options: Options) -> EndmemberSource:
    """Return the library or the marked places, or None when all endmembers are to be extracted."""
    if given is None:
        if options.extract is None:
            raise InputError("There is no library. Give one, or find endmembers in the scene with --extract.")
        return None
    if not isinstance(given, Library) and Path(given).is_file():
        file = LibraryFile(os.fspath(given), Path(given))
        if vector.recognises(file):
            return vector.read(file, options.class_column)
        if _may_be_labels(file):
            from unmix.readers.marks import label_raster

            if label_raster.recognises(file):
                return label_raster.read(file, options.class_column)
    return load_library(given, options.class_column)


def _may_be_labels(file: LibraryFile) -> bool:
    if is_matlab(file.head) or is_self_describing(file.head):
        return True
    return bool(file.envi_header and not file.envi_header.is_library)


def is_image_of_several_bands(path: str, options: Options) -> bool:
    """Return whether a path opens as an image, and so is neither a library nor a raster of labels."""
    try:
        cube = read_scene(path, replace(options, bounds=None, wavelengths=None, sensor=None))
    except InputError:
        return False
    return cube.band_count > 1 and cube.sample_names is None
