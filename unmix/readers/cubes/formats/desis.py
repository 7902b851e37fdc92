"""Reads DESIS products, whose files have the same endings as EnMAP's."""

from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.dlr_products import Mission, find_product, read_product
from unmix.readers.cubes.products.flag_rules import Rule
from unmix.readers.cubes.quality import Flag
from unmix.readers.cubes.request import Request

_WIDTH_FIELD = "wavelengthWidthOfBand"
_DESIS = Mission(
    "DESIS",
    ".//bandCharacterisation/band",
    ("wavelengthCenterOfBand", _WIDTH_FIELD, "gainOfBand", "offsetOfBand"),
    (
        ("QL_QUALITY-2", 6, Rule(Flag.CLOUD, codes=(1,))),  # over land
        ("QL_QUALITY-2", 7, Rule(Flag.CLOUD, codes=(1,))),  # over water
        ("QL_QUALITY-2", 1, Rule(Flag.CLOUD_SHADOW, codes=(1,))),
    ),
    masks_by_default=True,
)


def recognises(request: Request) -> bool:
    if (product := find_product(request)) is None:
        return False
    if product.stem.name.upper().startswith("DESIS"):
        return True
    return product.metadata is not None and _WIDTH_FIELD.encode() in product.metadata.read_metadata()


def read(request: Request) -> Cube:
    return read_product(request, _DESIS)
