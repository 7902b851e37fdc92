"""EnMAP products, named by their image, their METADATA.XML or their folder."""

from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.dlr_products import Mission, find_product, read_product
from unmix.readers.cubes.request import Request

_ENMAP = Mission(
    "EnMAP",
    "specific/bandCharacterisation/bandID",
    ("wavelengthCenterOfBand", "FWHMOfBand", "GainOfBand", "OffsetOfBand"),
)


def recognises(request: Request) -> bool:
    return find_product(request) is not None


def read(request: Request) -> Cube:
    return read_product(request, _ENMAP)
