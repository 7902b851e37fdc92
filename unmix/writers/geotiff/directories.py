"""Reads and writes the directories of tags in a little-endian TIFF or BigTIFF."""

import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8}  # by TIFF's type codes
_LONG, _LONG8 = 4, 16


class Tag(IntEnum):
    SUBFILE_TYPE = 254
    WIDTH = 256
    HEIGHT = 257
    TILE_OFFSETS = 324
    TILE_SIZES = 325


class Field(NamedTuple):
    kind: int
    length: int
    data: bytes


Directory = dict[int, Field]


def integers(values: int | np.ndarray, wide: bool = False) -> Field:
    """Return a field of unsigned integers, of 64 bits if `wide` and otherwise of 32."""
    array = np.asarray(values, dtype="<u8" if wide else "<u4")
    return Field(_LONG8 if wide else _LONG, array.size, array.tobytes())


def first_directory(tiff: bytes) -> Directory:
    """Return the fields of the first image in a classic TIFF."""
    (start,) = struct.unpack_from("<I", tiff, 4)
    directory = {}
    for entry in range(struct.unpack_from("<H", tiff, start)[0]):
        place = start + 2 + 12 * entry
        tag, kind, length, offset = struct.unpack_from("<HHII", tiff, place)
        size = length * _ITEM_BYTES[kind]
        offset = offset if size > 4 else place + 8
        directory[tag] = Field(kind, length, tiff[offset : offset + size])
    return directory


def file_header(directories: Sequence[Directory], big: bool, preamble: bytes = b"") -> bytes:
    """Return all of a file that comes before its tiles. Its length does not depend on the fields' values.

    The long lists of tiles come last, so that a reader finds every directory in the first bytes that it fetches.
    """
    pointer, counter = (struct.Struct(code) for code in (("<Q", "<Q") if big else ("<I", "<H")))
    header = bytearray(b"II+\0\x08\0\0\0" if big else b"II*\0")

    def reserve_pointer() -> int:
        header.extend(bytes(pointer.size))
        return len(header) - pointer.size

    def append(place: int, data: bytes) -> None:
        """Add data at an even offset, and write that offset to the pointer at `place`."""
        header.extend(bytes(len(header) % 2))
        pointer.pack_into(header, place, len(header))
        header.extend(data)

    link, tile_lists = reserve_pointer(), list[tuple[int, bytes]]()
    header += preamble
    for directory in directories:
        append(link, counter.pack(len(directory)))
        values: list[tuple[int, bytes]] = []
        for tag, (kind, length, data) in sorted(directory.items()):
            header += struct.pack("<HH", tag, kind) + pointer.pack(length)
            if len(data) <= pointer.size:
                header += data.ljust(pointer.size, b"\0")
            else:
                (tile_lists if tag in (Tag.TILE_OFFSETS, Tag.TILE_SIZES) else values).append((reserve_pointer(), data))
        link = reserve_pointer()
        for place, data in values:
            append(place, data)
    for place, data in tile_lists:
        append(place, data)
    return bytes(header)
