"""Cubes on web servers and S3, and the local files that point to them: STAC items and VRTs.

The other modules are imported only when such a cube is met, so that a local file costs nothing here.
"""

import re

from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.request import Request
from unmix.readers.text.encodings import reading

_REMOTE_SOURCE = re.compile(rb"<Source(Filename|Dataset)[^>]*>\s*(/vsicurl/|/vsis3/|https?://)")


def recognises(request: Request) -> bool:
    if request.address:
        return True
    if b"<VRTDataset" in request.head:
        return bool(_REMOTE_SOURCE.search(_content(request)))
    # The keys of a JSON object may be in any order, so its first bytes do not tell an item from other JSON.
    return _is_json(request.head) and bool(re.search(rb'"(stac_version|assets)"\s*:', _content(request)))


def read(request: Request) -> Cube:
    from unmix.readers.cubes.formats.remote import files, raster, stac

    if request.address is None:
        if _is_json(request.head):
            return stac.read_item(request, _content(request))
        return raster.read_local_vrt(request, _content(request))
    file = files.RemoteFile.at(request.address)
    return stac.read_item(request, file.content()) if _is_json(file.head) else raster.read_raster(file)


def _is_json(head: bytes) -> bool:
    return bool(re.match(rb'(\xef\xbb\xbf)?\s*\{\s*"', head))


def _content(request: Request) -> bytes:
    with reading(request.path):
        return request.path.read_bytes()
