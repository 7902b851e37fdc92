"""Tells kinds of file apart by their first bytes."""

import os
import struct
from pathlib import Path

from unmix.readers.text.encodings import is_text, reading

ORDER = "Give the cube first and the library last: unmix CUBE LIBRARY."
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".xlsx", ".xlsm", ".xls", ".ods")
HDF5_SUFFIXES = (".he5", ".h5", ".hdf5", ".nc", ".nc4", ".mat")  # of files that may be HDF5
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# JPEG 2000, netCDF with 64-bit data, PNG, ERDAS Imagine and NITF.
_OTHER_RASTER_MARKS = (b"\0\0\0\x0cjP", b"CDF\x05", b"\x89PNG", b"EHFA_HEADER_TAG", b"NITF0")


def is_tiff(head: bytes) -> bool:
    return head.startswith(_TIFF_MARKS)


def has_several_images(tiff: Path) -> bool:
    """Return False if a TIFF's first directory is plainly its last. Any other holds a page, an overview or a mask."""
    with reading(tiff), tiff.open("rb") as file:
        header = file.read(16)
        order, is_big = "<" if header.startswith(b"II") else ">", b"+" in header[2:4]
        offset, count, entry_bytes = ("Q", "Q", 20) if is_big else ("I", "H", 12)
        try:
            file.seek(struct.unpack_from(order + offset, header, 8 if is_big else 4)[0])
            (entries,) = struct.unpack(order + count, file.read(struct.calcsize(order + count)))
            file.seek(entries * entry_bytes, os.SEEK_CUR)
            return any(file.read(struct.calcsize(order + offset)))
        except (struct.error, OSError, OverflowError, ValueError):
            return True


def is_matlab(head: bytes) -> bool:
    return head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI")


def is_hdf5(head: bytes) -> bool:
    return head.startswith(b"\x89HDF")


def is_classic_netcdf(head: bytes) -> bool:
    return head.startswith((b"CDF\x01", b"CDF\x02"))


def is_self_describing(head: bytes) -> bool:
    """Return whether the file is a raster with a structure of its own, which must never be read as plain values."""
    marked = head.startswith(_OTHER_RASTER_MARKS) or b"<VRTDataset" in head
    return marked or is_tiff(head) or is_hdf5(head) or is_classic_netcdf(head)


def is_library_table(path: Path, head: bytes) -> bool:
    suffix = path.suffix.lower()
    return suffix in TABLE_SUFFIXES and (is_text(head) or suffix.startswith((".x", ".o")))
