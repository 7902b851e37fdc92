"""Reads the true abundances of a MATLAB benchmark as an image of the cube's size."""

import numpy as np

from unmix.errors import InputError
from unmix.readers.cubes.cube import Window
from unmix.readers.cubes.formats.matlab import FlatSource
from unmix.readers.matlab import Flattening, MatlabFile

_TRUTH_NAMES = ("a", "xt", "abundances", "abundance", "a_true", "a_gt", "s_gt", "s", "x")
_CUBE_NAMES = ("y", "v")


def read_matlab_truth(file: MatlabFile, height: int, width: int) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return float32 (rows, cols, endmembers), and the names that the same file's spectra have as a library."""
    fitting = [
        name
        for name, shape in file.arrays.items()
        if name.lower() not in _CUBE_NAMES
        and (
            (len(shape) == 2 and height * width in shape)
            or (len(shape) == 3 and (height, width) in (shape[:2], shape[1:]))
        )
    ]
    chosen = [name for known in _TRUTH_NAMES for name in fitting if name.lower() == known][:1] or fitting
    if len(chosen) != 1:
        raise InputError(
            f"{file.name}: has {'several arrays that may be' if chosen else 'no'} abundances for the cube's {height} × "
            f"{width} pixels; it has {file.contents}. Save them as A, with a row for each endmember."
        )
    values = file.values(chosen[0]).astype(np.float32)
    if values.ndim == 2:
        order = Flattening(height, width, file.flattening is None or file.flattening.by_column)
        values = FlatSource(values, int(values.shape[1] == height * width), order).read(Window(0, 0, height, width))
    elif values.shape[:2] != (height, width):
        values = values.transpose(1, 2, 0)
    count = values.shape[2]
    names = file.member_names if len(file.member_names) == count else [""] * count
    return values, tuple(name or f"spectrum {number}" for number, name in enumerate(names, start=1))
