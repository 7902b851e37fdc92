"""Opens an image in an archive with the reader for files on disk, from a copy that each process makes once."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from unmix.errors import InputError
from unmix.readers.cubes.cube import Cube, Window
from unmix.readers.cubes.products.parts import ArchivedFile
from unmix.readers.cubes.request import Request

_SIDE_ENDINGS = (".hdr", ".aux.xml", ".tfw", ".prj")
_MASK_ENDING = "_data_mask"

Reader = Callable[[Request], Cube]


@dataclass(frozen=True)
class _UnpackedSource:
    request: Request
    image: ArchivedFile
    reader: Reader
    layer: str = "source"  # where in the copy's `Cube` the source is

    def __reduce__(self) -> tuple[Any, ...]:
        return _UnpackedSource, (replace(self.request), self.image, self.reader, self.layer)

    @cached_property
    def cube(self) -> Cube:
        with self._naming_members():
            return self.reader(self.request.for_part(self._copies[self.image]))

    def read(self, window: Window) -> np.ndarray:
        with self._naming_members():
            return attrgetter(self.layer)(self.cube).read(window)

    @cached_property
    def _copies(self) -> dict[ArchivedFile, Path]:
        """The copies of the image and its side files, which a reader finds by their names."""
        archive, place = self.image.archive, self.image.place
        sides = [
            member
            for member in archive.members
            if member.place.parent == place.parent
            and (
                (member.place.name.startswith(f"{place.stem}.") and member.name.lower().endswith(_SIDE_ENDINGS))
                or member.place == place.with_stem(place.stem + _MASK_ENDING)
            )
        ]
        # GDAL and ENVI images without side files need no name, but a product may be told by its own.
        keep_name = bool(sides) or self.reader is not read_image
        members = [*sides, self.image.member]
        return {ArchivedFile(archive, member): archive.unpacked(member, keep_name) for member in members}

    @contextmanager
    def _naming_members(self) -> Iterator[None]:
        """Put the members' names in place of their copies' in a message."""
        copies = self._copies
        try:
            yield
        except InputError as error:
            text = str(error)
            for member, copy in copies.items():
                text = text.replace(str(copy), str(member))
            raise InputError(text) from None


def read_image(request: Request) -> Cube:
    # The formats import this module, and a worker that unpickles a source imports it before them.
    from unmix.readers.cubes.formats import envi_image, gdal_raster

    return (envi_image if envi_image.recognises(request) else gdal_raster).read(request)


def read_archived_image(request: Request, image: ArchivedFile, reader: Reader = read_image) -> Cube:
    """Return the cube with sources that find their own process's copy."""
    source = _UnpackedSource(request, image, reader)
    quality, geolocation = source.cube.quality, source.cube.geolocation
    if quality:
        quality = replace(quality, source=replace(source, layer="quality.source"), files=())
    if geolocation and geolocation.coordinates:
        geolocation = replace(geolocation, coordinates=replace(source, layer="geolocation.coordinates"))
    return replace(source.cube, source=source, files=(image.file,), quality=quality, geolocation=geolocation)
