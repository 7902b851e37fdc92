"""Tells kinds of file apart by their first bytes."""

from pathlib import Path

from unmix.readers.text.encodings import is_text

ORDER = "Give the cube first and the library last: unmix CUBE LIBRARY."
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".xlsx", ".xlsm", ".xls", ".ods")
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_hdf5(head: bytes) -> bool:
    return head.startswith(b"\x89HDF")


def is_self_describing(head: bytes) -> bool:
    """A raster that a header of the same stem beside it does not describe."""
    return head.startswith((*_TIFF_MARKS, b"\0\0\0\x0cjP", b"CDF")) or is_hdf5(head) or b"<VRTDataset" in head


def is_library_table(path: Path, head: bytes) -> bool:
    suffix = path.suffix.lower()
    return suffix in TABLE_SUFFIXES and (is_text(head) or suffix.startswith((".x", ".o")))
