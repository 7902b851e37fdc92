"""DESIS products, whose files have the same endings as EnMAP's."""

from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.dlr_products import Mission, find_product, read_product
from unmix.readers.cubes.request import Request
from unmix.readers.text.encodings import reading

_WIDTH_FIELD = "wavelengthWidthOfBand"
_DESIS = Mission(
    "DESIS", ".//bandCharacterisation/band", ("wavelengthCenterOfBand", _WIDTH_FIELD, "gainOfBand", "offsetOfBand")
)


def recognises(request: Request) -> bool:
    if (product := find_product(request)) is None:
        return False
    if product.metadata is None:
        return any(image.name.upper().startswith("DESIS") for image in product.images)
    with reading(product.metadata):
        return (
            product.metadata.name.upper().startswith("DESIS") or _WIDTH_FIELD.encode() in product.metadata.read_bytes()
        )


def read(request: Request) -> Cube:
    return read_product(request, _DESIS)
