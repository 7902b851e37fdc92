"""Opens text files in whatever encoding they were saved."""

import codecs
import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from unmix.errors import InputError
from unmix.readers.limits import check_text_size
from unmix.readers.text.code_pages import guess_code_page

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PROBE_BYTES = 4096
_SAMPLE_BYTES = 200_000
_MIXED = "UTF-8 mixed with cp1252"  # as when a row is pasted in from an older program
_AS_WESTERN = "unmix.cp1252"


def _stray_as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_AS_WESTERN, _stray_as_western)


@contextmanager
def reading(path: object) -> Iterator[None]:
    """Turn an error from the operating system into a message that names the file."""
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
    """Return the Unicode encoding that the file is in, or else its likeliest code page."""
    with reading(path):
        check_text_size(path, path.stat().st_size)
        if wide := _wide_encoding(first_bytes(path)):
            return wide
        if _decodes(path, "utf-8-sig"):
            return "utf-8-sig"
        sample = _lines_beyond_ascii(path)
        if _is_mostly_utf8(sample):
            return _MIXED
        guess = guess_code_page(sample)
        return next(name for name in (guess, "cp1252", "latin-1") if _decodes(path, name))


def read_lines(path: Path, encoding: str | None = None) -> Iterator[str]:
    """Yield the file's lines, each ending in a line feed whatever the file uses."""
    with _opened(path, encoding) as file:
        yield from file


def read_text(path: Path) -> str:
    with _opened(path, None) as file:
        return file.read()


@contextmanager
def _opened(path: Path, encoding: str | None) -> Iterator[TextIO]:
    encoding = encoding or encoding_of(path)
    codec, errors = ("utf-8-sig", _AS_WESTERN) if encoding == _MIXED else (encoding, "strict")
    try:
        with reading(path), path.open(encoding=codec, errors=errors) as file:
            yield file
    except UnicodeError:
        raise InputError(f"{path}: its text is damaged or cut short. Save it again as UTF-8.") from None


def lines_in(head: bytes) -> list[str]:
    """Return the lines that are not blank in a file's first bytes, which are enough to tell its format."""
    text = head.decode(_wide_encoding(head) or "utf-8-sig", errors="replace")
    return list(filter(str.strip, text.splitlines()))


def _wide_encoding(head: bytes) -> str | None:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if b"\0" not in head:
        return None
    # Without a mark, UTF-16 of mostly digits has a zero in every other byte, and printable ones between.
    for name, zeros, letters in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if zeros.count(0) > 0.7 * len(zeros) and sum(
            byte in b"\t\r\n" or 32 <= byte < 127 for byte in letters
        ) > 0.9 * len(letters):
            return name
    return None


def _lines_beyond_ascii(path: Path) -> bytes:
    sample = bytearray()
    with path.open("rb") as file:
        for line in itertools.filterfalse(bytes.isascii, file):
            sample += re.sub(rb"[\x00-\x3f]+", b" ", line)
            if len(sample) > _SAMPLE_BYTES:
                break
    return bytes(sample)


def _is_mostly_utf8(sample: bytes) -> bool:
    """Say whether the bytes that are not UTF-8 are strays. In another code page they would come in runs."""
    text = sample.decode("utf-8", "surrogateescape")
    strays = re.findall("[\udc80-\udcff]+", text)
    valid = len(re.findall("[^\0-\x7f\udc80-\udcff]", text))
    return valid > 0 and (valid >= 4 * len("".join(strays)) or all(len(run) == 1 for run in strays))


def _decodes(path: Path, encoding: str) -> bool:
    try:
        with path.open(encoding=encoding) as file:
            while file.read(1 << 20):
                pass
    except UnicodeDecodeError:
        return False
    return True
