"""Tells kinds of file apart by their first bytes."""

from pathlib import Path

from unmix.readers.text.encodings import is_text

ORDER = "Give the cube first and the library last: unmix CUBE LIBRARY."
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".xlsx", ".xlsm", ".xls", ".ods")
HDF5_SUFFIXES = (".he5", ".h5", ".hdf5", ".nc", ".nc4", ".mat")  # of files that may be HDF5
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# JPEG 2000, netCDF with 64-bit data, PNG, ERDAS Imagine and NITF.
_OTHER_RASTER_MARKS = (b"\0\0\0\x0cjP", b"CDF\x05", b"\x89PNG", b"EHFA_HEADER_TAG", b"NITF0")


def is_tiff(head: bytes) -> bool:
    return head.startswith(_TIFF_MARKS)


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
