"""Reads EnMAP products, named by their image, their METADATA.XML, their folder or their zip file."""

from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.dlr_products import Mission, find_product, read_product
from unmix.readers.cubes.products.flag_rules import Rule
from unmix.readers.cubes.quality import Flag
from unmix.readers.cubes.request import Request

_ENMAP = Mission(
    "EnMAP",
    "specific/bandCharacterisation/bandID",
    ("wavelengthCenterOfBand", "FWHMOfBand", "GainOfBand", "OffsetOfBand"),
    (
        ("QL_QUALITY_CLOUD", 1, Rule(Flag.CLOUD, codes=(1,))),
        ("QL_QUALITY_CIRRUS", 1, Rule(Flag.CIRRUS, codes=(1, 2, 3))),  # thin, medium and thick
        ("QL_QUALITY_CLOUDSHADOW", 1, Rule(Flag.CLOUD_SHADOW, codes=(1,))),
        # Bits 4 and 5 are the saturation of the two detectors. A byte with all bits set is background.
        ("QL_QUALITY_TESTFLAGS", 1, Rule(Flag.SATURATED, codes=tuple(code for code in range(255) if code & 0b110000))),
    ),
    masks_by_default=False,
)


def recognises(request: Request) -> bool:
    return find_product(request) is not None


def read(request: Request) -> Cube:
    return read_product(request, _ENMAP)
