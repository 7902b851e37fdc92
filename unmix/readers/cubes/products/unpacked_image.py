"""Opens an image in an archive with the reader for files on disk, from a copy that each process makes once."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from unmix.errors import InputError
from unmix.readers.cubes.cube import Cube, Window
from unmix.readers.cubes.products.parts import ArchivedFile
from unmix.readers.cubes.request import Request

_SIDE_ENDINGS = (".hdr", ".aux.xml", ".tfw", ".prj")


@dataclass(frozen=True)
class _UnpackedSource:
    request: Request
    image: ArchivedFile

    def __reduce__(self) -> tuple[Any, ...]:
        return _UnpackedSource, (replace(self.request), self.image)

    @cached_property
    def cube(self) -> Cube:
        with self._naming_members():
            return read_image(self.request.for_part(self._copies[self.image]))

    def read(self, window: Window) -> np.ndarray:
        with self._naming_members():
            return self.cube.source.read(window)

    @cached_property
    def _copies(self) -> dict[ArchivedFile, Path]:
        """The copies of the image and its side files, which a reader finds by their names."""
        archive, place = self.image.archive, self.image.place
        sides = [
            member
            for member in archive.members
            if member.place.parent == place.parent
            and member.place.name.startswith(f"{place.stem}.")
            and member.name.lower().endswith(_SIDE_ENDINGS)
        ]
        members = [*sides, self.image.member]
        return {ArchivedFile(archive, member): archive.unpacked(member, keep_name=bool(sides)) for member in members}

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


def read_archived_image(request: Request, image: ArchivedFile) -> Cube:
    source = _UnpackedSource(request, image)
    return replace(source.cube, source=source, files=(image.file,))
