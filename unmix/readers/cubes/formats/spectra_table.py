"""Tables of spectra, read as a cube that is one pixel wide."""

from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.request import Request


def recognises(request: Request) -> bool:
    return False


def read(request: Request) -> Cube:
    raise NotImplementedError
