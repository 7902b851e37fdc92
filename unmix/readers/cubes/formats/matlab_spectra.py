"""Reads a MATLAB file that holds only a library as a table of spectra. Any other MATLAB file is an image."""

import re

from unmix.readers.cubes.formats import matlab, spectra_table
from unmix.readers.cubes.request import Request
from unmix.readers.matlab import MatlabFile

_SPECTRA = re.compile(r"m|ee?|d|endmembers|datalib|library|lib\d*|spectra", re.IGNORECASE)

read = spectra_table.read


def recognises(request: Request) -> bool:
    if request.options.variable or not matlab.recognises(request):
        return False
    file = MatlabFile(request.name, request.path)
    arrays = {name: shape for name, shape in file.arrays.items() if sum(size > 1 for size in shape) > 1}
    arrays.pop("names", None)
    are_spectra = [len(shape) == 2 and _SPECTRA.fullmatch(name) for name, shape in arrays.items()]
    return bool(arrays) and all(are_spectra) and not file.flattening
