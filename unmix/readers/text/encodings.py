"""Opens text files in whatever encoding they were saved."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from unmix.errors import InputError
from unmix.readers.limits import check_text_size

LEGACY_ENCODINGS = ("cp1252", "latin-1")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PROBE_BYTES = 4096


@contextmanager
def reading(path: object) -> Iterator[None]:
    """Turns the system's refusals into messages."""
    try:
        yield
    except FileNotFoundError as error:
        raise InputError(f"{error.filename or path}: no such file. Check the path.") from None
    except OSError as error:
        cause = (error.strerror or str(error)).lower()
        raise InputError(f"{path}: cannot be read ({cause}). Check the file and its permissions.") from None


def first_bytes(path: Path) -> bytes:
    with reading(path), path.open("rb") as file:
        return file.read(_PROBE_BYTES)


def is_text(head: bytes) -> bool:
    if _wide_encoding(head) or b"\0" not in head:
        return True
    # Fixed-width exports pad names with NULs, but hold no other control codes.
    return 2 * head.count(0) < len(head) and not re.search(rb"[\x01-\x08\x0e-\x19]", head)


def encoding_of(path: Path) -> str:
    with reading(path):
        check_text_size(path, path.stat().st_size)
        if wide := _wide_encoding(first_bytes(path)):
            return wide
        return next(name for name in ("utf-8-sig", *LEGACY_ENCODINGS) if _decodes(path, name))


def read_lines(path: Path, encoding: str | None = None) -> Iterator[str]:
    """With any kind of line end turned into \\n."""
    try:
        with reading(path), path.open(encoding=encoding or encoding_of(path)) as file:
            yield from file
    except UnicodeError:
        raise InputError(f"{path}: its text is damaged or cut short. Save it again as UTF-8.") from None


def first_lines(path: Path) -> list[str]:
    """Those that are not blank, from the start of the file: enough to tell its format."""
    head = first_bytes(path)
    text = head.decode(_wide_encoding(head) or "utf-8-sig", errors="replace")
    return [line for line in text.splitlines() if line.strip()]


def _wide_encoding(head: bytes) -> str | None:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    # Without a mark, UTF-16 of mostly digits has a zero in every other byte, and printable ones between.
    for name, zeros, letters in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if zeros.count(0) > 0.7 * len(zeros) and sum(
            byte in b"\t\r\n" or 32 <= byte < 127 for byte in letters
        ) > 0.9 * len(letters):
            return name
    return None


def _decodes(path: Path, encoding: str) -> bool:
    try:
        with path.open(encoding=encoding) as file:
            while file.read(1 << 20):
                pass
    except UnicodeDecodeError:
        return False
    return True
